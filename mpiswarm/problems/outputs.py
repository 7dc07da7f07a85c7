"""Named outputs: which of them is the goal, and those that are worked out from others."""

import graphlib
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, placed, unknown
from . import checks
from .checks import brief, is_list
from .expression import CONSTANTS, Expression
from .failure import Floats
from .space.space import Space

MOST_OUTPUTS = 1000  # in a problem file
SENSES = {"min": False, "minimize": False, "minimise": False}
SENSES |= {"max": True, "maximize": True, "maximise": True}

Columns = dict[str, Floats]  # a number for each point, by name


class Measured(NamedTuple):
    """What is known of some points before they are judged."""

    f: Floats | None  # None if the residuals or an output give it
    residuals: Floats | None
    constraints: Mapping[int, Floats]  # the values of some, by their places
    outputs: Columns


def parts_of(name: str, count: int) -> list[str]:
    """The names under which so many numbers are kept."""
    return [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]


def parts_in(name: str, names: Collection[str]) -> list[str]:
    """Those of `names` that hold the numbers of this one."""
    parts = [name] * (name in names)
    while name not in names and f"{name}[{len(parts)}]" in names:
        parts.append(f"{name}[{len(parts)}]")
    return parts


def picked(outputs: Columns, name: str, count: int) -> Floats:
    """An output's numbers, a row for each of so many points. NaN if there is no such output."""
    parts = [outputs[part] for part in parts_in(name, outputs)]
    return np.column_stack(parts) if parts else np.full((count, 1), np.nan)


def _goal(given: Any) -> tuple[str | None, bool | None]:
    """The goal's name if it has one, and whether it is maximised, if that is said."""
    if given is None:
        return None, None
    if isinstance(given, str) and given.lower() not in SENSES:
        return checks.text(given, "goals"), None
    senses = [given] if isinstance(given, str) else given
    if not (isinstance(senses, Mapping) or is_list(senses)) or not len(senses):
        raise InputError(f'goals must be a table such as {{mass = "min"}}, not {brief(given)}')
    if len(senses) > 1:
        raise InputError(f"there are {len(senses)} goals; give one, and constrain the others")
    name, sense = next(iter(senses.items())) if isinstance(senses, Mapping) else (None, senses[0])
    if str(sense).strip().lower() not in SENSES:
        form = "" if name else f' (to name an output, write {{{sense} = "min"}})'
        raise InputError(f"goals: {unknown('sense', sense, ('min', 'max'))}{form}")
    named = None if name is None else checks.text(name, "a goal's name")
    return named, SENSES[str(sense).strip().lower()]


class Outputs:
    """A problem's `goals` and its table of `outputs`."""

    def __init__(self, spec: Mapping[str, Any], space: Space) -> None:
        self._space = space
        self.goal, seeks_most = _goal(spec.get("goals"))
        self.maximize = checks.flag(spec.get("maximize"), "maximize")
        if self.maximize and seeks_most is False:
            raise InputError("maximize is set, but goals asks for the minimum; give only goals")
        self.maximize |= bool(seeks_most)
        self.declared = _declared(spec.get("outputs", {}), space)
        self.expressions: dict[str, Expression] = {}
        self.sources: dict[str, Mapping[str, Any]] = {}  # the others, which a program gives
        for name, table in self.declared.items():
            with placed(f"outputs.{name}: "):
                if "expression" in table:
                    checks.known_keys(table, ("expression",))
                    text = checks.text(table["expression"], "expression")
                    self.expressions[name] = Expression(text)
                elif "command" in spec:
                    self.sources[name] = table
                else:
                    raise InputError("only a command's output can be read; give an expression")
        self._sort(complete="objective" not in spec and not spec.get("external"))

    def _sort(self, complete: bool) -> None:
        """Put each expression after those that it uses. If `complete`, no others can come."""
        space, expressions = self._space, self.expressions
        known = [*self.declared, *space.names, *CONSTANTS] if expressions else []
        for name, expression in expressions.items():
            for used in expression.names:
                if complete and used not in known:
                    raise InputError(f"outputs.{name}: {unknown('name', used, known)}")
                if used in space.names and space.names.index(used) in space.wordy:
                    raise InputError(f"outputs.{name}: the variable {used} is not a number")
        if complete and self.goal is not None and self.goal not in self.declared:
            if not self.declared:
                raise InputError(f"goals names {self.goal!r}, but there is no table of outputs")
            raise InputError(f"goals: {unknown('output', self.goal, self.declared)}")
        try:
            uses = {name: each.names for name, each in expressions.items()}
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            raise InputError(
                f"outputs depend on themselves: {' -> '.join(error.args[1])}"
            ) from None
        self.expressions = {name: expressions[name] for name in order if name in expressions}

    def choose_goal(self, limited: Collection[str]) -> None:
        """Take the one output that neither a constraint nor an expression uses."""
        used = {*limited, *(name for each in self.expressions.values() for name in each.names)}
        others = [name for name in self.declared if name not in used]
        if len(others) != 1:
            example = f'goals = {{ {(others or list(self.declared))[0]} = "min" }}'
            raise InputError(f"say which of the outputs to optimise, as in {example}")
        self.goal = others[0]

    def given(self, names: Iterable[str]) -> list[str]:
        """The outputs that the objective itself must give, for these to be known."""
        found: dict[str, None] = dict.fromkeys(names)
        for name, expression in reversed(self.expressions.items()):
            if name in found:
                others = (each for each in expression.names if each not in self._space.names)
                found |= dict.fromkeys(
                    n for n in others if n in self.declared or n not in CONSTANTS
                )
        return [name for name in found if name not in self.expressions]

    def completed(self, outputs: Columns, points: Floats) -> Columns:
        """With the expressions' values. One that cannot be worked out keeps any that it has."""
        numbers, count = self._space.numbers(points), len(points)
        known = {name: np.full(count, value) for name, value in CONSTANTS.items()}
        known |= outputs | dict(zip(self._space.names, numbers.T, strict=True))
        for name, expression in self.expressions.items():
            if all(used in known for used in expression.names):
                columns = [known[used].tolist() for used in expression.names]
                rows = zip(*columns, strict=True) if columns else [()] * count
                known[name] = np.array([expression(*row) for row in rows], float)
            else:
                known[name] = outputs.get(name, np.full(count, math.nan))
        return outputs | {name: known[name] for name in self.declared if name in self.expressions}


def _declared(given: Any, space: Space) -> dict[str, Mapping[str, Any]]:
    if not isinstance(given, Mapping):
        raise InputError(f"outputs must be a table of names, not {brief(given)}")
    if len(given) > MOST_OUTPUTS:
        raise InputError(f"there are {len(given):,} outputs; the limit is {MOST_OUTPUTS:,}")
    for name, table in given.items():
        if not checks.text(name, "an output's name").isprintable():
            raise InputError(f"the output name {name!r} holds a control character")
        if name in space.names:
            raise InputError(f"outputs.{name}: a variable has that name too")
        if not isinstance(table, Mapping):
            raise InputError(
                f"outputs.{name} must be a table, such as {{ pattern = ... }} or "
                f"{{ expression = ... }}, not {brief(table)}"
            )
    return dict(given)
