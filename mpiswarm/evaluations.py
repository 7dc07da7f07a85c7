"""Points on their way to be evaluated, and the one record of what they gave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise, zip_longest
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from .swarm.layout import Array

# Result files store these numbers: add to the end only.
STATUS = ("ok", "cached", "nan", "inf", "exception", "crashed", "timeout", "unreadable")
OK, CACHED, NAN, INF, EXCEPTION, CRASHED, TIMEOUT, UNREADABLE = range(len(STATUS))
SKIPPED = -1
"""The status of a point for which the budget or the time ran out. Only a method ever sees it."""

COLUMNS = (
    *("step", "number", "swarm", "retried", "rank", "start", "seconds"),
    *("status", "f", "fitness", "violation"),
)
"""The columns of one number a point, in the table's order. x, the residuals, the
constraints and the outputs follow."""
_X, _SECONDS = len(COLUMNS), COLUMNS.index("seconds")

Rows = slice | Array


@dataclass(slots=True)
class Task:
    """Some of a step's points, to be evaluated."""

    x: Array  # in the user's units, a row a point
    number: Array  # of each, counting from 0 through the run in (step, swarm, particle) order
    swarm: Array
    step: int
    checkpoint: int = 0  # the step of the last one, by which journals are named

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Rows) -> "Task":
        return Task(self.x[rows], self.number[rows], self.swarm[rows], self.step, self.checkpoint)

    def packed(self) -> list[Any]:
        """As a message holds it, and as `Task(*...)` takes it."""
        return [self.x, self.number, self.swarm, self.step, self.checkpoint]


def _column(name: str, whole: bool = False) -> Any:
    index = (slice(None), COLUMNS.index(name))
    if whole:
        return property(lambda self: self.table[index].astype(np.int64))
    return property(lambda self: self.table[index])


class _Loose(NamedTuple):
    """A table that is yet to be laid out."""

    columns: tuple[Any, ...]  # `COLUMNS`: each an array, or one number for all rows
    blocks: list[Array]


def _laid_out(parts: Sequence[_Loose]) -> Array:
    """Of parts with the same widths. Many take little longer than one."""
    counts = [len(part.blocks[0]) for part in parts]
    table = np.empty((sum(counts), _X + sum(block.shape[1] for block in parts[0].blocks)))
    if len(parts) == 1:
        for i, column in enumerate(parts[0].columns):
            table[:, i] = column
        np.concatenate(parts[0].blocks, axis=1, out=table[:, _X:])
        return table
    for i, pieces in enumerate(zip(*(part.columns for part in parts), strict=True)):
        if np.ndarray not in (kinds := set(map(type, pieces))):
            table[:, i] = np.repeat(pieces, counts)
        else:
            whole = pieces if len(kinds) == 1 else list(map(np.full, counts, pieces))
            table[:, i] = np.concatenate(whole)
    start = _X
    for blocks in zip(*(part.blocks for part in parts), strict=True):
        np.concatenate(blocks, out=table[:, start : (start := start + blocks[0].shape[1])])
    return table


class Evaluations:
    """Read-only columns with a row for each point. `Problem` makes them.

    Together they are one table of floats, which messages and journals carry as it is. A cheap
    step reads only the fitness and the violation, so the table is laid out when first needed.
    """

    __slots__ = ("_failure", "_fitness", "_names", "_table", "_violation", "_widths")

    def __init__(
        self,
        table: Array | _Loose,
        widths: Sequence[int],
        names: Sequence[str] = (),
        failure: str | None = None,
    ) -> None:
        self._table, self._widths, self._names, self._failure = table, widths, names, failure
        scores = table.columns[-2:] if isinstance(table, _Loose) else table.T[_X - 2 : _X]
        self._fitness, self._violation = scores
        self._fitness.setflags(write=False)
        self._violation.setflags(write=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluations, tuple(self.packed())

    step = _column("step", whole=True)
    number = _column("number", whole=True)
    swarm = _column("swarm", whole=True)
    retried = _column("retried", whole=True)  # 0; or 1, 2, ... for failed tries that were repeated
    rank = _column("rank", whole=True)  # that evaluated it
    start = _column("start")  # of the call that evaluated it, in seconds since 1970
    seconds = _column("seconds")  # a call's time is split evenly among its points
    status = _column("status", whole=True)  # indexes STATUS
    f = _column("f")  # the objective's value, in the user's sign
    fitness = property(attrgetter("_fitness"))  # the same, to be minimised; inf if there is none
    violation = property(attrgetter("_violation"))  # 0 where feasible; inf if there is no value
    widths = property(attrgetter("_widths"))  # of x, of the residuals, and of each constraint
    names = property(attrgetter("_names"))  # of the outputs
    failure = property(attrgetter("_failure"))  # describes the first, where it was evaluated

    @property
    def table(self) -> Array:
        """`COLUMNS`, x, the residuals, the constraints' values and the outputs, side by side."""
        if isinstance(table := self._table, _Loose):
            table = self._table = _laid_out([table])
        table.setflags(write=False)
        return table

    @classmethod
    def of(
        cls,
        task: Task,
        origin: tuple[int, float, Any],
        outcome: tuple[Any, Any, Array, Array],
        constraints: Sequence[Array] = (),
        failure: str | None = None,
        residuals: Array | None = None,
        outputs: Mapping[str, Array] | None = None,
    ) -> "Evaluations":
        """From a task, its (rank, start, seconds) and its (status, f, fitness, violation).

        The arrays are not copied, so they must not change afterwards.
        """
        blocks = [task.x, *constraints] if residuals is None else [task.x, residuals, *constraints]
        widths = [task.x.shape[1], 0 if residuals is None else residuals.shape[1]]
        for values in constraints:
            widths.append(values.shape[1])
        if outputs:
            blocks.append(np.column_stack(list(outputs.values())))
        columns = task.step, task.number, task.swarm, 0, *origin, *outcome
        return cls(_Loose(columns, blocks), widths, tuple(outputs or ()), failure)

    @classmethod
    def joined(cls, parts: Sequence["Evaluations"]) -> "Evaluations":
        """The rows of all the parts. Columns that some lack are NaN there."""
        if len(parts) == 1:
            return parts[0]
        shapes = dict.fromkeys([(tuple(part._widths), tuple(part._names)) for part in parts])
        widths = tuple(map(max, zip_longest(*(shape[0] for shape in shapes), fillvalue=0)))
        names = tuple(dict.fromkeys(chain.from_iterable(shape[1] for shape in shapes)))
        loose = [table for part in parts if isinstance(table := part._table, _Loose)]
        if len(shapes) == 1 and len(loose) == len(parts):
            return cls(_laid_out(loose), widths, names)
        return cls(np.concatenate([part._widened(widths, names) for part in parts]), widths, names)

    def __len__(self) -> int:
        return len(self._fitness)

    def __getitem__(self, rows: Rows) -> "Evaluations":
        return Evaluations(self.table[rows], self._widths, self._names)

    @property
    def x(self) -> Array:
        """The points, in the user's units, with categories as indices."""
        return self.table[:, _X : _X + self.widths[0]]

    @property
    def residuals(self) -> Array:
        """What a least-squares objective returned, a row a point; no columns for any other."""
        return self._blocks()[1]

    @property
    def constraints(self) -> list[Array]:
        """Each constraint's values as they were measured, a row a point."""
        return self._blocks()[2:]

    @property
    def outputs(self) -> dict[str, Array]:
        """The named outputs. NaN stands for one that a point did not give."""
        return dict(zip(self._names, self.table.T[_X + sum(self._widths) :], strict=True))

    @property
    def width(self) -> int:
        """The numbers in a row of the table."""
        return _X + sum(self._widths) + len(self._names)

    def with_outputs(self, names: Sequence[str] = ()) -> "Evaluations":
        """With just these, as a checkpoint holds them."""
        return Evaluations(self._widened(tuple(self._widths), tuple(names)), self._widths, names)

    def like(self, other: "Evaluations") -> "Evaluations":
        """With the columns of `other`, which has all of these."""
        table = self._widened(tuple(other._widths), tuple(other._names))
        return Evaluations(table, other._widths, other._names)

    def _blocks(self) -> list[Array]:
        return [self.table[:, a:b] for a, b in pairwise(accumulate(self.widths, initial=_X))]

    def failures(self) -> int:
        """How many of them failed."""
        fitness = self._fitness
        some = len(fitness) and fitness.item(fitness.argmax()) == np.inf  # which needs no table
        return int(np.count_nonzero(self.status > CACHED)) if some else 0

    def duration(self) -> float:
        """The seconds that they took together."""
        loose = self._table
        each = loose.columns[_SECONDS] if isinstance(loose, _Loose) else None
        return each * len(self) if type(each) is float else float(self.seconds.sum())

    def best(self) -> int:
        """The row of the best, feasibility first; of equals, the earliest."""
        return int(np.lexsort((self.fitness, self.violation))[0])

    def in_order(self) -> "Evaluations":
        """Sorted by number."""
        return self[self.number.argsort(kind="stable")]

    def replace(self, **columns: Any) -> "Evaluations":
        """A copy with other values in some of the `COLUMNS`, or in `x`."""
        table = self.table.copy()
        for name, values in columns.items():
            place = slice(_X, _X + self.widths[0]) if name == "x" else COLUMNS.index(name)
            table[:, place] = values
        return Evaluations(table, self._widths, self._names)

    def told(self, failure: str | None) -> "Evaluations":
        """The same, with this description of the first failure."""
        return Evaluations(self._table, self._widths, self._names, failure)

    def packed(self) -> list[Any]:
        """As a message holds it, and as `Evaluations(*...)` takes it."""
        return [self.table, self._widths, self._names]

    def _widened(self, widths: tuple[int, ...], names: tuple[str, ...]) -> Array:
        if tuple(self._widths) == widths and tuple(self._names) == names:
            return self.table
        table = np.full((len(self), _X + sum(widths) + len(names)), np.nan)
        outputs = self.outputs
        for place, name in enumerate(names, _X + sum(widths)):
            table[:, place] = outputs.get(name, np.nan)
        table[:, :_X] = self.table[:, :_X]
        for start, block in zip(accumulate(widths, initial=_X), self._blocks(), strict=False):
            table[:, start : start + block.shape[1]] = block
        return table


class Margins(NamedTuple):
    """The constraints as a method may model them, with a column for each finite limit."""

    values: Array  # a row a point: 0 on the limit, and above 0 inside it; NaN where unknown
    equality: Array  # by column, whether the value must be 0


def completed(task: Task, parts: Sequence[Evaluations]) -> Evaluations:
    """A row for each of a task's points, in order. Those that no part has are `SKIPPED`."""
    if len(parts) == 1 and len(parts[0].fitness) == len(task.x):
        return parts[0]
    if not parts or sum(map(len, parts)) < len(task):
        left = without(task, parts) if parts else task
        none = np.full(len(left), np.inf)
        parts = [*parts, Evaluations.of(left, (-1, np.nan, 0.0), (SKIPPED, np.nan, none, none))]
    return Evaluations.joined(parts).in_order() if len(parts) > 1 else parts[0]


def without(task: Task, parts: Sequence[Evaluations]) -> Task:
    """The points of a task that none of these parts of it has."""
    left = np.ones(len(task), bool)
    for part in parts:
        left[task.number.searchsorted(part.number)] = False
    return task[left]
