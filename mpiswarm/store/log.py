"""The log: the evaluations that a run keeps for good. A rank's part of it, and /evaluations."""

import math
from collections.abc import Callable, Iterable

import h5py
import numpy as np

from ..evaluations import COLUMNS, Evaluations, Task
from . import migrations
from .files import arrays, put, put_scale, version_of

LOOSE_PARTS = 256  # that are laid out together, which costs far less than one by one


def room(mebibytes: float, width: int) -> float:
    """How many evaluations of so many numbers a log of this size holds."""
    return mebibytes if mebibytes == math.inf else int(mebibytes * 2**20) // (8 * width)


class Log:
    """One rank's part of the first evaluations, as many as fit into `mebibytes`.

    Past that it keeps only the rank's best, for the outputs of the result, and `full` hears of it
    once, in words for the user. Rows stay in memory until they are flushed to `write`.
    """

    def __init__(
        self,
        mebibytes: float,
        write: Callable[[Evaluations], None] | None = None,
        full: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.mebibytes = mebibytes
        self._write, self._full = write, full if mebibytes else None
        self._held: list[Evaluations] = []
        self._waiting: list[Evaluations] = []  # to be laid out
        self._best: Evaluations | None = None  # until it is written
        self._standing = (math.inf, math.inf, -1)  # its score and its swarm, as a tracker ranks

    def add(self, evaluations: Evaluations, task: Task, urgent: bool) -> Evaluations | None:
        """Take a task's results, to be written at once if `urgent`. Returns what did not fit."""
        most, rest = room(self.mebibytes, evaluations.width), None
        if task.number.item(-1) < most:
            self._waiting.append(evaluations)
        else:
            rest = evaluations
            if fitting := int(task.number.searchsorted(most)):
                self._waiting.append(evaluations[:fitting])
                rest = evaluations[fitting:]
            if full := self._full:
                self._full = None
                full(
                    f"only the first {most:,} evaluations are kept, which fill log_limit "
                    f"({self.mebibytes:g} MiB); raise that option to keep more"
                )
            if rest.names or len(rest.widths) > 2:
                self._note_best(rest, task.swarm[fitting:])
        if urgent and self._write:
            self.flush()
        elif len(self._waiting) >= LOOSE_PARTS:
            self._lay_out()
        return rest

    def _note_best(self, rows: Evaluations, swarms: np.ndarray) -> None:
        i = rows.best()
        standing = rows.violation.item(i), rows.fitness.item(i), swarms.item(i)
        if standing < self._standing:
            self._standing, self._best = standing, rows[np.array([i])]

    def _lay_out(self) -> None:
        if self._waiting:
            self._held.append(Evaluations.joined(self._waiting))
            self._waiting = []

    def flush(self) -> None:
        """Write what is in memory, if there is somewhere to."""
        if self._write:
            for part in self.held():
                self._write(part)
            self._held, self._best = [], None

    def held(self) -> list[Evaluations]:
        """The rows in memory."""
        self._lay_out()
        return [*self._held, *filter(None, [self._best])]


def merged(parts: Iterable[Evaluations], variables: int) -> Evaluations:
    """Parts, oldest first, as one in order. Of an evaluation that was made twice, the last."""
    none = Evaluations(np.empty((0, len(COLUMNS) + variables)), [variables, 0])
    whole = Evaluations.joined([part for part in parts if len(part)] or [none])
    step, number = whole.step, whole.number
    if (np.diff(number) > 0).all():
        return whole
    tries = np.where(whole.retried, whole.retried, math.inf)  # the one that counts comes last
    order = np.lexsort((tries, number, step))
    keys = np.column_stack((step, number, whole.retried))[order]
    last = np.append((keys[1:] != keys[:-1]).any(axis=1), True)
    return whole[order[last]]


def within(log: Evaluations, mebibytes: float) -> Evaluations:
    """A `merged` history without the rows that are past a log's limit."""
    fitting = log.number < room(mebibytes, log.width)
    return log if fitting.all() else log[fitting]


def write(file: h5py.File, log: Evaluations, name: str = "evaluations") -> None:
    """Add it to a new file, as a group of this name."""
    group = file.create_group(name)
    evaluation = put_scale(group, "evaluation", np.arange(len(log)))
    for key in COLUMNS:
        column = getattr(log, key)
        put(group, key, column.astype(np.uint8) if key == "status" else column, evaluation)
    put(group, "x", log.x, evaluation, put_scale(group, "variable", np.arange(log.widths[0])))
    if log.widths[1]:
        residual = put_scale(group, "residual", np.arange(log.widths[1]))
        put(group, "residuals", log.residuals, evaluation, residual)
    if owners := [number for number, width in enumerate(log.widths[2:]) for _ in range(width)]:
        constraint = put_scale(group, "constraint", owners)
        put(group, "constraints", np.hstack(log.constraints), evaluation, constraint)
    if log.names:
        put(group, "outputs", log.table[:, -len(log.names) :], evaluation, names(group, log.names))


def names(group: h5py.Group, outputs: Iterable[str]) -> h5py.Dataset:
    """Write the scale of a group's outputs."""
    return put_scale(group, "output", np.array([name.encode() for name in outputs]))


def read(file: h5py.File, maximize: bool, name: str = "evaluations") -> list[Evaluations]:
    """What `write` wrote, if it did."""
    if name not in file:
        return []
    if version_of(file) == 1:
        return [migrations.log(file[name], maximize)]
    log = arrays(file[name])
    log.setdefault("retried", 0 * log["step"])
    blocks = [key for key in (*COLUMNS, "x", "residuals", "constraints", "outputs") if key in log]
    widths = [log["x"].shape[1], len(log.get("residual", []))]
    widths += np.bincount(log.get("constraint", np.empty(0, int))).tolist()
    outputs = [each.decode() for each in log.get("output", [])]
    return [Evaluations(np.column_stack([log[key] for key in blocks]), widths, outputs)]
