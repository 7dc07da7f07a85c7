"""A person's table of designs, to start from."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, clipped, placed
from ..evaluations import CACHED, STATUS
from ..problems.earlier import Rows
from ..problems.outputs import parts_of
from ..problems.problem import Problem
from ..problems.space.space import Space
from ..problems.space.spelling import spell
from ..tables import cells, columns
from .past import OWN_COLUMNS, heading

VALUE_HEADINGS = ("f", "value", "fun", "objective")  # of a goal that has no name
IGNORED = ("evaluation", "step", "swarm")  # in the table of `show --csv`
_FAILURE = re.compile(r"(?i)nan|fail(ed|ure)?|error|crash(ed)?|#(div/0|num|value)!")  # as a value
LONGEST_VECTOR = 1000  # of an output whose parts are sought in a table


def rows_of(path: str, problem: Problem) -> tuple[Rows, list[str]]:
    """The columns that this problem can use, and remarks for the user."""
    space, goals = problem.space, problem.front or problem.outputs.named
    read = [*goals, *problem.outputs.declared]
    read += problem.outputs.given(problem.outputs.expressions)
    read += [each.name for each in problem.constraints]
    table, remarks = columns.from_file(path, space.names)
    if not table.header:
        names = clipped(", ".join(space.names))
        raise InputError(f"cannot start from {path}: no line of it names the variables, {names}")
    variables, taken = _columns(table, space.names, "variable", path, set())
    outputs, taken = _columns(table, _with_parts(read, table.header), "output", path, taken)
    values = *VALUE_HEADINGS, problem.title.rpartition(":")[2]  # or the function's name
    own, taken = _columns(table, (*values, *OWN_COLUMNS, *IGNORED), "", path, taken)
    scores = {"f": next((own[key] for key in values if key in own), None)}
    scores["violation"] = own.get("violation")
    outputs = {heading(name, "output", scores): at for name, at in outputs.items()}
    outputs |= {name: at for name, at in scores.items() if at is not None}
    if unused := [name for at, name in enumerate(table.header) if name and at not in taken]:
        remarks.append(f"columns not used: {clipped(', '.join(unused))}")
        if lacking := [name for name in goals or ["f"] if name not in outputs]:
            remarks.append(f"no column is headed {' or '.join(lacking)}, which would hold the goal")
    with placed(f"cannot start from {path}: "):
        return _rows(table, space, variables, outputs, own.get("status")), remarks


def _with_parts(names: Sequence[str], header: Sequence[str]) -> list[str]:
    """The names, and those of their parts if they may be vectors."""
    count = min(sum("[" in each for each in header), LONGEST_VECTOR)
    return [part for name in names for part in ([*parts_of(name, count)] * (count > 1) + [name])]


def _columns(
    table: columns.Table, names: Sequence[str], kind: str, path: str, taken: set[int]
) -> tuple[dict[str, int], set[int]]:
    """The places of those that are there, and all places that are then taken."""
    header = ["" if at in taken else name for at, name in enumerate(table.header)]
    clashing = {f"{kind} {name}": name for name in names} if kind else {}
    named = columns.matched(header, [*clashing, *names])
    named |= {name: named[key] for key, name in clashing.items() if key in named}
    with placed(f"cannot start from {path}: "):
        found = {name: table._replace(named=named).place(name) for name in names if name in named}
    return found, taken | set(found.values())


def _rows(
    table: columns.Table,
    space: Space,
    variables: dict[str, int],
    outputs: dict[str, int],
    status: int | None,
) -> Rows:
    places = [*variables.values(), *outputs.values(), *([status] if status is not None else [])]
    wordy = {space.names[i] for i in space.wordy}
    if not (body := table.body(places, [at for name, at in variables.items() if name in wordy])):
        raise InputError("it has no rows below its header")
    numeric = [name not in wordy for name in variables] + [True] * len(outputs)
    numbers = [(n, [c for c, keep in zip(row, numeric, strict=False) if keep]) for n, row in body]
    mark, lines = table.decimal_mark(numbers), [line for line, _ in body]
    texts = iter(zip(*(row for _, row in body), strict=True))
    given: dict[str, Sequence[Any]] = {}
    for name in variables:
        if name in wordy:
            choices = space.variables.choices[space.names.index(name)]
            given[name] = _chosen(next(texts), choices, mark)
        else:
            given[name] = _numbers(next(texts), lines, name, mark)
    raw = {name: next(texts) for name in outputs}
    words = [word.lower() for word in next(texts, [""] * len(body))]
    failed = np.array([word in (*STATUS[CACHED + 1 :], "failed", "error") for word in words])
    for column in raw.values():
        failed |= [bool(_FAILURE.fullmatch(cell)) for cell in column]
    blank = np.ones(len(body), bool)
    values = {}
    for name, column in raw.items():
        sound = ["" if bad else cell for cell, bad in zip(column, failed, strict=True)]
        values[name] = np.array(_numbers(sound, lines, name, mark))
        blank &= np.isnan(values[name])
    return Rows(given, values, None, failed, blank)


def _numbers(column: Sequence[str], lines: Sequence[int], name: str, mark: str) -> list[float]:
    numbers = []
    for cell, line in zip(column, lines, strict=True):
        if (value := cells.number(cell, mark)) is None and cell.lower() not in cells.MISSING:
            raise columns.not_a_number(cell, line, name)
        numbers.append(np.nan if value is None else value)
    return numbers


def _chosen(column: Sequence[str], choices: Sequence[Any], mark: str) -> list[Any]:
    """Each cell as the choice that it spells, in any letter case; or as it is."""
    known = {spell(each).casefold(): each for each in choices} | {spell(c): c for c in choices}
    known |= {"": None} if None in choices else {}

    def read(cell: str) -> Any:
        for text in (cell, cell.removeprefix("'"), cell.casefold()):
            if text in known:
                return known[text]
        return cell if (value := cells.number(cell, mark)) is None else value

    return list(map(read, column))
