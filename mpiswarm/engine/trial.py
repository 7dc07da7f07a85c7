"""One evaluation by itself, with all that a person needs to check a set-up."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, placed, unknown
from ..evaluations import Evaluations, Task
from ..problems.problem import Problem
from ..problems.programs import scratch
from ..problems.space.spelling import spell
from ..swarm.layout import Array
from .result import read_result

if TYPE_CHECKING:
    from ..problems.programs.command import Ran


@dataclass
class Trial:
    """What a program's evaluation shows beyond its record."""

    commands: list[list[str]] = field(default_factory=list)
    origins: dict[str, str] = field(default_factory=dict)  # by output; "" stands for the value
    faults: list[str] = field(default_factory=list)  # of outputs that the value does not need
    hints: list[str] = field(default_factory=list)  # the nearest lines, for patterns that miss


def chosen_point(problem: Problem, at: Sequence[str], best: str | None) -> Array:
    """x0 or the box's centre; or a run's best point; with the values of NAME=VALUE words."""
    space = problem.space
    u = problem.starts[:1] if len(problem.starts) else (space.low + space.high)[None] / 2
    values = space.label(space.decode(problem.polytope.project(u) if problem.polytope else u)[0])
    if best:
        values |= _best(best, problem)
    for word in at:
        name, equals, text = word.partition("=")
        if not equals:
            raise InputError(f"--at takes NAME=VALUE, not {word!r}")
        if (name := name.strip()) not in values:
            raise InputError(f"--at: {unknown('variable', name, space.names)}")
        choices = space.variables.choices.get(space.names.index(name), ())
        values[name] = _choice(text.strip(), choices)
    return space.rounded(space.rows([values], "the value"))


def _best(path: str, problem: Problem) -> Mapping[str, Any]:
    result, space = read_result(path), problem.space
    with placed(f"{path} "):
        if result.violation == np.inf:
            raise InputError("has no best point, since no evaluation has succeeded")
        searched = [space.names[i] for i in space.free]
        if missing := [name for name in searched if name not in result.variables]:
            raise InputError(f"has no variable {missing[0]!r}")
    return {name: result.variables[name] for name in searched}


def _choice(text: str, choices: Sequence[Any]) -> Any:
    for same in (str, str.casefold):
        for choice in choices:
            if same(spell(choice)) == same(text):
                return choice
    try:
        return float(text)
    except ValueError:
        return text


def evaluate(problem: Problem, x: Array, keep: str | None) -> tuple[Evaluations, Trial]:
    """A program's directory is moved to `keep`, which must be new or empty."""
    trial = Trial()

    def watch(ran: "Ran") -> None:
        assert problem.command is not None
        trial.commands, trial.faults = ran.commands, list(ran.found.faults.values())
        trial.origins, trial.hints = problem.command.results.explained(ran.printed, ran.found)
        if keep:
            scratch.move(ran.printed.folder, keep, ran.extras())

    if problem.command:
        problem.command.watcher = watch
    if keep:
        _make_empty(keep, problem)
    return problem.evaluate(Task(x, np.zeros(1, int), np.zeros(1, int), 1)), trial


def _make_empty(folder: str, problem: Problem) -> None:
    if not problem.command:
        raise InputError("--keep is for a command, which runs in a directory of its own")
    try:
        os.makedirs(folder, exist_ok=True)
        if os.listdir(folder):
            raise InputError(f"{folder} is not empty; give --keep a new directory")
    except OSError as error:
        raise InputError(f"cannot make the directory {folder}: {error.strerror}") from None
