"""Earlier work as named columns, judged by the problem as it is now."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, clipped
from ..evaluations import OK, Evaluations, Task
from .failure import Floats
from .outputs import Columns, Measured, parts_in, picked
from .problem import Problem

ROUNDING = 1e-9  # of a range: a point that a program's format moves further is another point


class Rows(NamedTuple):
    """What a file holds. NaN is a missing number."""

    variables: Mapping[str, Sequence[Any]]  # a category as its value
    outputs: Columns  # with the constraints' values, and `f` and `violation` as they were
    residuals: Floats | None
    failed: np.ndarray
    unevaluated: np.ndarray  # rows with no values
    outdated: bool = False  # `f` tells only which of them was the best


class Judged(NamedTuple):
    """`account` says what was used and what was left out."""

    evaluations: Evaluations | None
    starts: Floats  # in the user's units
    account: str


class _Sieve:
    """The rows that are still in, and why the others are not."""

    def __init__(self, count: int) -> None:
        self.kept, self.reasons = np.ones(count, bool), Counter[str]()

    def drop(self, rows: Any, reason: str) -> None:
        self.reasons[reason] += int(np.count_nonzero(self.kept & rows))
        self.kept &= ~rows


def judged(problem: Problem, rows: Rows) -> Judged:
    """Only a constraint function whose values are not there is called."""
    sieve = _Sieve(len(rows.failed))
    sieve.drop(rows.failed, "failed")
    x = _points(problem, rows.variables, sieve)
    starts, placed = x[sieve.kept & rows.unevaluated], sieve.kept & ~rows.unevaluated
    sieve.kept &= placed
    space, remark = problem.space, ""
    written = space.decode(space.origins(x))
    moved = np.abs(written - x) > ROUNDING * (space.variables.high - space.variables.low)
    sieve.drop(moved[:, space.free].any(axis=1), "with more digits than the program is given")
    sieve.drop(np.array(rows.outdated), "whose values no longer hold")
    found = _evaluations(problem, rows, written, sieve)
    if not found and placed.any() and "f" in rows.outputs:
        scores = [rows.outputs.get(key, np.zeros(len(x)))[placed] for key in ("f", "violation")]
        best = np.lexsort((problem.signed(scores[0]), scores[1]))[:1]
        starts, remark = np.vstack([x[placed][best], starts]), " (its best is run again)"
    used = f"{len(found or ()):,} evaluations used"
    used += f", and {len(starts):,} starting points{remark}" * bool(len(starts))
    left = "; ".join(f"{count:,} {reason}" for reason, count in sieve.reasons.items() if count)
    return Judged(found, starts, used + f"; left out: {left}" * bool(left))


def _points(problem: Problem, given: Mapping[str, Sequence[Any]], sieve: _Sieve) -> Floats:
    space, variables = problem.space, problem.space.variables
    if missing := [space.names[i] for i in space.free if space.names[i] not in given]:
        raise InputError(
            f"it has no column for the variable {clipped(', '.join(missing))}; every variable that "
            "is searched needs one"
        )
    x = np.tile(variables.low, (len(sieve.kept), 1))
    for i, name in enumerate(space.names):
        if name not in given:
            continue
        if choices := variables.choices.get(i):
            known = {v: k % len(choices) for k, v in enumerate(choices + space.choices[i])}
            places = np.array([known.get(value, -1) for value in given[name]], int)
            sieve.drop(places < 0, f"with another {name}")
            x[:, i] = places if len(choices) > 1 else variables.low[i]
            continue
        values = np.array([v if isinstance(v, int | float) else np.nan for v in given[name]], float)
        sieve.drop(np.isnan(values), f"with no number for {name}")
        outside = (values < variables.low[i]) | (values > variables.high[i])
        sieve.drop(outside, f"outside the bounds of {name}")
        if variables.integer[i]:
            sieve.drop(values != np.rint(values), f"with a fraction for {name}")
        x[:, i] = values
    x[~sieve.kept] = variables.low
    return x


def _evaluations(problem: Problem, rows: Rows, x: Floats, sieve: _Sieve) -> Evaluations | None:
    goal, *others = problem.front or [problem.outputs.goals[0].name or ""]
    count = len(x)
    outputs = {k: v for k, v in rows.outputs.items() if k not in ("f", "violation")}
    outputs = {k.removeprefix("output "): v for k, v in outputs.items()}
    outputs = problem.outputs.completed(outputs, x)
    f = picked(outputs, goal, count) if goal else picked(rows.outputs, "f", count)
    sieve.drop(~np.isfinite(f[:, 0]), f"with no value for {goal or 'f'}")
    for name in others:
        sieve.drop(~np.isfinite(picked(outputs, name, count)[:, 0]), f"with no value for {name}")
    known, residuals = {}, rows.residuals if problem.residuals else None
    for place, each in enumerate(problem.constraints):
        name = next(filter(lambda n: parts_in(n, outputs), _names(each.name, each.sourceless)), "")
        if each.matrix is None and (name or each.measure is None):
            known[place] = values = picked(outputs, name, count)
            unfit = len(each.low) not in (1, values.shape[1])
            sieve.drop(np.isnan(values).any(axis=1) | unfit, f"with no value for {each.name}")
        if not each.sourceless:  # its values are no output
            outputs = {k: v for k, v in outputs.items() if k not in parts_in(name, outputs)}
    if not (kept := sieve.kept).any():
        return None
    given = Measured(
        f[kept, 0],
        None if residuals is None else residuals[kept],
        {place: values[kept] for place, values in known.items()},
        {name: column[kept] for name, column in outputs.items()},
    )
    numbers = np.arange(np.count_nonzero(kept))
    found = problem.judge(Task(x[kept], numbers, 0 * numbers, 0), given)
    sieve.reasons["for which a constraint gives no value"] += found.failures()
    return found[found.status == OK].replace(rank=-1, start=np.nan, seconds=0.0)


def _names(name: str, sourceless: bool) -> list[str]:
    """Under which a constraint's values may stand, the likeliest first."""
    return [name] if sourceless else [f"constraint {name}", name]
