"""A problem ready to evaluate, and `build`, which makes one from its plain description."""

import math
import os
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..errors import InputError, ObjectiveError, unknown
from ..evaluations import INF, NAN, OK, Evaluations, Margins, Task
from . import checks, digest, specs
from .constraints import Constraint, as_args, margins, read_constraints
from .failure import Failure, Failures, Floats
from .functions.builtin import Builtin
from .functions.function import Function
from .functions.loader import load
from .functions.named import Dicts
from .functions.returns import BadReturn, as_table, filled_in
from .outputs import Measured, Outputs, picked
from .space.polytope import MOST_VARIABLES, Polytope

if TYPE_CHECKING:
    from .programs.command import Command

Objective = Callable[[Floats, Callable[[], None]], tuple[Floats | Measured, Failures]]
"""Gives a row for each point: the value or the residuals, then any constraints' values."""
Values = TypeVar("Values", float, Floats)


def signed(values: Values, maximize: bool) -> Values:
    """The user's values as fitnesses, which are minimised; or fitnesses as the user's values."""
    return -values if maximize else values


def build(spec: Mapping[str, Any], environment: Mapping[str, str] | None = None) -> "Problem":
    """Check `spec` and load what it names. Child programs get `environment`."""
    return Problem(specs.checked(spec), environment)


class Problem:
    """Variables, an objective and constraints. It alone knows of signs, scales and tolerances."""

    def __init__(self, spec: dict[str, Any], environment: Mapping[str, str] | None) -> None:
        self.spec = spec
        self.space = space = specs.space_of(spec)
        self.outputs = Outputs(spec, space)
        self.maximize = self.outputs.goals[0].maximize
        self.front = self.outputs.front  # the outputs that hold the goals, if there are several
        self._signs = np.array([signed(1.0, goal.maximize) for goal in self.outputs.goals])
        self.batch = checks.flag(spec.get("batch"), "batch")
        self.noisy = checks.flag(spec.get("noisy"), "noisy")
        self.residuals = checks.flag(spec.get("residuals"), "residuals")
        if self.residuals and (self.maximize or "function" in spec or "command" in spec):
            raise InputError(
                "residuals is for a Python objective, and cannot go with maximize: "
                "the sum of the squares of what it returns is minimised (for a program, see [fit])"
            )
        self.residuals |= "fit" in spec
        if self.residuals and (self.maximize or self.outputs.named or self.front):
            raise InputError("the goal of a fit is the least sum of squares; give no other")
        for key in ("function", "noisy", "keep_best") if self.front else ():
            if spec.get(key):
                raise InputError(f"{key} is for a problem with one goal, and this has several")
        self._skip = spec.get("on_error") == "skip"
        self.constraints = read_constraints(
            spec.get("constraints"),
            space,
            base=spec["base"],
            tolerance=spec.get("tolerance"),
            skip=self._skip,
            hold=spec.get("project", True),
        )
        self.constrained = bool(self.constraints)
        self._reported = self._read_in_order(spec)
        self._trailing = sum(len(each.low) for each in self._reported.values())  # after the value
        self._width = None if self.residuals else len(self.outputs.goals) + self._trailing
        sourceless = [each.name for each in self.constraints if each.sourceless]
        self._dicts = Dicts(self.outputs, sourceless, self.residuals)
        self.own = "function" not in spec  # the user's, and no built-in
        self.timeout = checks.number(spec.get("timeout", math.inf), "timeout", finite=False)
        if self.timeout <= 0:
            raise InputError(f"timeout must be above 0 seconds, not {self.timeout}")
        self.function: Function | None = None
        self.command: Command | None = None
        self.remarks: dict[str, str] = {}  # that evaluations have given cause for, by topic
        self.builtin: Builtin | None = None  # only if the kernel can do the whole evaluation
        self.arrays: dict[str, Floats] = {}
        self.notes: list[str] = []  # what is legal but probably not meant, to tell the user once
        self.title = "values told from outside"
        self._objective: Objective | None = None
        self._identity: Callable[[], dict[str, str]] = dict
        if "function" in spec:
            self._use_builtin(spec)
        elif "command" in spec:
            self._use_command(spec, environment)
        elif "objective" in spec:
            self._use_function(spec)
        self.starts = space.starts(spec["x0"]) if "x0" in spec else np.empty((0, space.dim))
        self.earlier: Evaluations | None = None  # that the run starts from, the best first
        self.polytope = self._polytope()
        self.equalities = any(
            ((each.low == each.high) & ~np.array(each.held)).any() for each in self.constraints
        )

    def _read_in_order(self, spec: dict[str, Any]) -> dict[int, Constraint]:
        """The constraints whose values come with the objective's, and not under a name."""
        declared, reported = self.outputs.declared, {}
        for place, each in enumerate(self.constraints):
            if each.measure or (each.sourceless and each.name in declared):
                continue
            if each.pattern and "command" not in spec:
                raise InputError(f"{each.who} has a pattern, but there is no command to read")
            if "function" in spec:
                raise InputError(f"{each.who} needs a function or coefficients")
            if each.sourceless and "command" in spec and (declared or "fit" in spec):
                error = unknown("output", each.name, declared) if declared else "add [outputs]"
                raise InputError(f"{each.who} has no source, so it must name an output: {error}")
            reported[place] = each
        return reported

    def _polytope(self) -> Polytope | None:
        """Where the linear constraints that are held by construction hold."""
        held = [each.linear() for each in self.constraints if np.any(each.held)]
        if not held:
            return None
        used = np.count_nonzero(sum(np.abs(each.limits.rows).sum(axis=0) for each in held))
        if used > MOST_VARIABLES:
            self.notes.append(
                f"linear constraints on more than {MOST_VARIABLES} variables are not held at every "
                "point: the objective will get points that miss them"
            )
            for each in self.constraints:
                each.held = False
            return None
        polytope = Polytope(self.space, held)
        if not polytope.holds(self.starts).all():
            self.notes.append(
                "x0 misses a linear constraint, so the nearest point that meets it is tried"
            )
        return polytope

    def _use_builtin(self, spec: dict[str, Any]) -> None:
        space, name = self.space, spec["function"]
        if space.wordy:
            raise InputError(f"{name} takes numbers, but some variables are not numbers")
        shift, rotate = (
            checks.whole(spec[key], f"{key} (a seed)", 0) if key in spec else None
            for key in ("shift", "rotate")
        )
        builtin = Builtin(name, space.variables.low, space.variables.high, shift, rotate)

        def objective(points: Floats, poll: Callable[[], None]) -> tuple[Floats, Failures]:
            with np.errstate(all="ignore"):
                return builtin(space.numbers(points)).reshape(-1, 1), {}

        extras = self.maximize or self.constrained or self.noisy or self.outputs.declared
        if space.plain and not extras:
            self.builtin = builtin
        self.arrays, self.batch, self._objective = builtin.arrays, True, objective
        changes = ["shifted"] * (shift is not None) + ["rotated"] * (rotate is not None)
        self.title = " ".join([*changes, name])
        self._identity = lambda: {"the function": f"{name}, shift {shift}, rotate {rotate}"}

    def _use_function(self, spec: dict[str, Any]) -> None:
        loaded = load(spec["objective"], spec.get("origin", spec["base"]), "the objective")
        args = as_args(spec.get("args"))
        self._objective = self.function = Function(
            loaded.function,
            self.space,
            args=args,
            batch=self.batch,
            width=self._width,
            skip=self._skip,
            dicts=self._dicts,
        )
        self.title = loaded.title
        self._identity = lambda: {**loaded.fingerprint(), "args": digest.of_value(args)}

    def _use_command(self, spec: dict[str, Any], environment: Mapping[str, str] | None) -> None:
        from .programs.command import Command  # most runs need no subprocess machinery
        from .programs.results import Results

        limited = [each.name for each in self.constraints if each.sourceless]
        chosen = self.outputs.named or self.front or self.residuals or "pattern" in spec
        if self.outputs.declared and not chosen:
            self.outputs.choose_goal(limited)
        wanted = {place: (each.pattern, len(each.low)) for place, each in self._reported.items()}
        self.command = command = Command(
            spec,
            self.space,
            Results(spec, self.outputs, wanted, limited),
            self.timeout,
            os.environ if environment is None else environment,
        )
        self.remarks, self._identity = command.remarks, command.fingerprint
        self.title = command.title
        self.notes = command.notes + self.space.round_for(command.formats)

    def signed(self, values: Values) -> Values:
        """`signed`, for this problem."""
        return signed(values, self.maximize)

    def skip_errors(self, always: bool) -> None:
        """Have an exception fail its point whatever `on_error` says; or go by that again."""
        for each in (self.function, *(constraint.measure for constraint in self.constraints)):
            if isinstance(each, Function):
                each.skip = always or self._skip

    def evaluate(
        self, task: Task, poll: Callable[[], None] = lambda: None, rank: int = 0
    ) -> Evaluations:
        """Run the objective and the constraints on a task's points, which stay as they are.

        `poll` is called often while a program runs, and may raise to end it.
        """
        began = rank, time.time(), time.perf_counter()
        if self._objective:
            return self._judge(task, *self._objective(task.x, poll), poll, began)
        if self.command is None:
            raise InputError("this problem has no objective: its values are told from outside")
        with self.command.holding() as keep:
            return keep(self._judge(task, *self.command(task, poll), poll, began))

    def lost(self, task: Task, failure: Failure, origin: tuple[int, float, float]) -> Evaluations:
        """The record of a point whose process has gone, with its rank, start and seconds."""
        none, text = np.full(1, np.inf), f"{failure.reason} at {self.space.show(task.x[0])}"
        outcome = failure.status, self.signed(none), none, none
        return Evaluations.of(task, origin, outcome, failure=text)

    def score(self, task: Task, values: Any) -> Evaluations:
        """As `evaluate`, with values that the user computed. None marks a failed point."""
        given: Floats | Measured
        try:
            values = list(values) if hasattr(values, "__next__") else values
            if self._dicts.holds_batch(values):
                given = self._dicts.batch(values, len(task))
            else:
                given = as_table(filled_in(values, self._width), len(task), self._width)
        except BadReturn as error:
            raise InputError(f"tell() was given {error}") from None
        return self.judge(task, given)

    def judge(self, task: Task, given: Floats | Measured) -> Evaluations:
        """As `evaluate`, with what is known already. A constraint that is not is measured."""
        return self._judge(task, given, {}, lambda: None, (0, time.time(), time.perf_counter()))

    def _judge(
        self,
        task: Task,
        given: Floats | Measured,
        failures: Failures,
        poll: Callable[[], None],
        began: tuple[int, float, float],
    ) -> Evaluations:
        f, residuals, known, outputs = given if isinstance(given, Measured) else self._split(given)
        count, goal = len(task.x), self.front[0] if self.front else self.outputs.goals[0].name
        if self.outputs.expressions:
            outputs = self.outputs.completed(outputs, task.x)
        if f is None:
            f = (
                picked(outputs, goal or "", count)[:, 0]
                if residuals is None
                else _squared(residuals)
            )
        if np.count_nonzero(finite := np.isfinite(f)) < count:
            who = f"the output {goal}" if goal else "the objective's value"
            for i in np.flatnonzero(~finite).tolist():
                value = f.item(i)
                kind = (NAN, "NaN (or masked, or complex)") if value != value else (INF, value)
                failures.setdefault(i, Failure(kind[0], f"{who} is {kind[1]}"))
        for name in self.front[1:]:
            for i in np.flatnonzero(~np.isfinite(values := picked(outputs, name, count))).tolist():
                status = NAN if np.isnan(values[i]) else INF
                failures.setdefault(i, Failure(status, f"the output {name} is {values.item(i)}"))
        measured, violation = [], np.zeros(count)
        for place, constraint in enumerate(self.constraints):
            if place in known:
                own = known[place]
            elif constraint.measure is None:
                own = picked(outputs, constraint.name, count)
            else:
                own, more = constraint.measure(task.x, poll)
                failures = more | failures
            measured.append(own)
            with np.errstate(over="ignore"):
                total = violation + constraint.excess(own, failures)
            violation = np.minimum(total, np.finfo(float).max)
        origin = began[0], began[1], (time.perf_counter() - began[2]) / (count or 1)
        fitness = signed(f, self.maximize)
        if not failures:
            sound = OK, f, fitness, violation
            return Evaluations.of(task, origin, sound, measured, None, residuals, outputs)
        codes = np.full(count, OK)
        codes[list(failures)] = [failure.status for failure in failures.values()]
        fitness, violation = (np.where(codes, np.inf, each) for each in (fitness, violation))
        headline, newline, detail = failures[first := min(failures)].reason.partition("\n")
        text = f"{headline} at {self.space.show(task.x[first])}{newline}{detail}"
        outcome = codes, self.signed(fitness), fitness, violation
        return Evaluations.of(task, origin, outcome, measured, text, residuals, outputs)

    def _split(self, values: Floats) -> tuple[Any, ...]:
        """An objective's rows, as the fields of `Measured`."""
        if self._width == 1:
            return values[:, 0], None, {}, {}
        if values.shape[1] <= self._trailing:
            if not (values.size and np.isnan(values).all()):
                wanted = f" and then {self._trailing} for the constraints" * bool(self._trailing)
                raise ObjectiveError(
                    f"the objective returned {values.shape[1]} numbers, not residuals{wanted}"
                )
            values = np.full((len(values), 1 + self._trailing), np.nan)
        stop, known = values.shape[1] - self._trailing, {}
        head = np.ascontiguousarray(values[:, :stop])
        for place, each in self._reported.items():
            known[place] = values[:, stop : (stop := stop + len(each.low))]
        goals = dict(zip(self.front, head.T, strict=False))
        return (None, head, known, {}) if self.residuals else (head[:, 0], None, known, goals)

    def fitnesses(self, evaluations: Evaluations) -> Floats:
        """With several goals, a column for each, to be minimised. All are inf for a failure."""
        outputs, count = evaluations.outputs, len(evaluations)
        values = np.hstack([picked(outputs, name, count) for name in self.front]) * self._signs
        sound = np.isfinite(values).all(axis=1) & (evaluations.fitness < np.inf)
        return np.where(sound[:, None], values, np.inf)

    def margins(self, evaluations: Evaluations) -> Margins:
        """How far inside each limit of each constraint some evaluated points are."""
        return margins(self.constraints, evaluations)

    def describe(self) -> dict[str, Any]:
        """Plain data from which `build` makes this problem again, if it holds no Python object."""
        return specs.stored(self.spec, self.space)

    def fingerprint(self) -> dict[str, str]:
        """What must not change between a run and its resumption, by a name fit for a message."""
        limits = [(each.low, each.high, each.tolerance, each.pattern) for each in self.constraints]
        parts = {
            "the variables": digest.of_value(self.space.describe()),
            "maximize": str(self.maximize).lower(),
            "the constraints": digest.of_value(limits),
            **self._identity(),
            **{key: "true" for key in ("residuals", "noisy") if getattr(self, key)},
            **{f"output {n}": digest.of_value(t) for n, t in self.outputs.declared.items()},
        }
        if self.outputs.named or self.outputs.declared or self.front:
            read = [each.name for each in self.constraints if each.sourceless]
            parts["the goals"] = digest.of_value([self.outputs.goals, read])
        if self.polytope:
            parts["keep_feasible"] = digest.of_value([np.array(c.held) for c in self.constraints])
        for constraint in self.constraints:
            parts |= constraint.fingerprint()
        return parts


def _squared(residuals: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.square(residuals).sum(axis=1)
