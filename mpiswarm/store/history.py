"""The history: a run's evaluations, which are only ever added to.

Each rank appends to a journal. With `log_evaluations`, the end of the run moves the journals into
the file's /evaluations. The replay after a kill, the cache and the log are views of it.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from itertools import compress, groupby, repeat

import h5py
import numpy as np

from ..evaluations import CACHED, COLUMNS, Evaluations, Task, without
from ..swarm.layout import Array
from . import migrations
from .files import arrays, put, put_scale, version_of
from .journal import Journal

CACHED_NUMBERS = 1 << 20
"""The cache holds about this many numbers, and forgets the least recently used points."""

_Entry = tuple[Sequence[int], bytes]  # one evaluation's widths and row


class History:
    """One rank's use of the history.

    `replay` is what an interrupted run had finished beyond its checkpoint, in order. `logs` says
    that every evaluation is to be kept, and `caches` that a point need not be evaluated twice.
    """

    def __init__(
        self,
        journal: Journal | None = None,
        replay: Evaluations | None = None,
        logs: bool = False,
        caches: bool = False,
        warn: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.logs, self.caches = logs, caches
        self._journal, self._warn = journal, warn
        self._lock = threading.Lock()  # a host may add a repeat while its main thread evaluates
        self._replay = (replay.step, replay) if replay else None
        self._cache: OrderedDict[bytes, _Entry] | None = OrderedDict() if caches else None

    def append(self, evaluations: Evaluations, checkpoint: int) -> None:
        """Journal evaluations that follow that step's checkpoint. A full disk costs only this."""
        if self._journal is not None:
            try:
                # A log is never pruned, so it needs no new file at each checkpoint.
                with self._lock:
                    self._journal.append(evaluations, 0 if self.logs else checkpoint)
            except OSError as error:
                self._warn(f"cannot write the journal of evaluations: {error.strerror}")

    def close(self) -> None:
        """Let go of the journal."""
        if self._journal is not None:
            self._journal.close()

    def recall(self, task: Task) -> tuple[list[Evaluations], Task]:
        """What is replayed of a task, and the points to evaluate. The rest are `repeats`."""
        known = []
        if self._replay is not None:
            known.append(self._replayed(*self._replay, task))
            task = without(task, known)
        if (cache := self._cache) is not None:
            first: dict[bytes, int] = {}
            again = {
                row: key
                for row, key in enumerate(_keys(task.x))
                if key in cache or first.setdefault(key, row) != row
            }
            self._again = task, again
            task = task[np.fromiter(first.values(), np.intp)] if again else task
        return known, task

    def _replayed(self, steps: Array, replay: Evaluations, task: Task) -> Evaluations:
        if task.step >= steps[-1]:
            self._replay = None
        found = replay[slice(*steps.searchsorted([task.step, task.step + 1]))]
        found = found[np.isin(found.number, task.number)]
        return found[(found.x == task.x[task.number.searchsorted(found.number)]).all(axis=1)]

    def repeats(self, parts: list[Evaluations]) -> list[Evaluations]:
        """The points that `recall` held back, given what has been evaluated of the others."""
        if (cache := self._cache) is None:
            return []
        seen: dict[bytes, _Entry] = {}  # a failure may pass, so only its own step repeats it
        for part in parts:
            seen.update(self._store(cache, part))
        (task, again), rows, repeated = self._again, [], []
        for place, key in again.items():
            if key in cache:
                cache.move_to_end(key)
            if entry := cache.get(key) or seen.get(key):
                rows.append(place)
                repeated.append(entry)
        self._trim(cache, max([task.x.shape[1], *(sum(part.widths) for part in parts)]))
        return [self._repeated(task[np.array(rows)], repeated)] if repeated else []

    def remember(self, part: Evaluations) -> None:
        """Put evaluations into the cache, outside any step."""
        if (cache := self._cache) is not None:
            self._store(cache, part)
            self._trim(cache, sum(part.widths))

    def cached(self, task: Task) -> Evaluations | None:
        """A task of one point as the cache answers it, if it can."""
        if self._cache is None or (key := task.x.tobytes()) not in self._cache:
            return None
        self._cache.move_to_end(key)
        return self._repeated(task, [self._cache[key]])

    @staticmethod
    def _store(cache: dict[bytes, _Entry], part: Evaluations) -> list[tuple[bytes, _Entry]]:
        """Cache the successes. Returns all the entries if there are failures too."""
        entries = list(zip(_keys(part.x), zip(repeat(part.widths), _keys(part.table)), strict=True))
        failed = part.failures()
        cache.update(compress(entries, part.status <= CACHED) if failed else entries)
        return entries if failed else []

    @staticmethod
    def _trim(cache: OrderedDict[bytes, _Entry], width: int) -> None:
        for _ in range(len(cache) - CACHED_NUMBERS // (width + len(COLUMNS))):
            cache.popitem(last=False)

    def _repeated(self, task: Task, entries: list[_Entry]) -> Evaluations:
        found, now = _evaluations(entries), {"number": task.number, "swarm": task.swarm}
        found = found.replace(
            **now, step=task.step, seconds=0.0, status=np.maximum(found.status, CACHED)
        )
        if self.logs:
            self.append(found, task.checkpoint)
        return found


def _keys(rows: Array) -> list[bytes]:
    """The bytes of each row."""
    return np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel().tolist()


def _evaluations(entries: list[_Entry]) -> Evaluations:
    parts = []
    for widths, alike in groupby(entries, lambda entry: entry[0]):
        table = np.frombuffer(b"".join([row for _, row in alike]))
        parts.append(Evaluations(table.reshape(-1, len(COLUMNS) + sum(widths)), widths))
    return Evaluations.joined(parts)


def merged(parts: Iterable[Evaluations], variables: int) -> Evaluations:
    """Parts, oldest first, as one in order. Of an evaluation that was made twice, the last."""
    none = Evaluations(np.empty((0, len(COLUMNS) + variables)), [variables, 0])
    whole = Evaluations.joined([none, *parts])
    order = np.lexsort((whole.number, whole.step))
    last = np.ones(len(whole), bool)
    last[:-1] = (np.diff(whole.step[order]) != 0) | (np.diff(whole.number[order]) != 0)
    return whole[order[last]]


def write_log(file: h5py.File, log: Evaluations) -> None:
    """Add /evaluations to a new file."""
    group = file.create_group("evaluations")
    evaluation = put_scale(group, "evaluation", np.arange(len(log)))
    for name in COLUMNS:
        column = getattr(log, name)
        put(group, name, column.astype(np.uint8) if name == "status" else column, evaluation)
    put(group, "x", log.x, evaluation, put_scale(group, "variable", np.arange(log.widths[0])))
    if log.widths[1]:
        residual = put_scale(group, "residual", np.arange(log.widths[1]))
        put(group, "residuals", log.residuals, evaluation, residual)
    if owners := [number for number, width in enumerate(log.widths[2:]) for _ in range(width)]:
        constraint = put_scale(group, "constraint", owners)
        put(group, "constraints", np.hstack(log.constraints), evaluation, constraint)


def read_log(file: h5py.File, maximize: bool) -> list[Evaluations]:
    """A file's /evaluations, if it has them."""
    if "evaluations" not in file:
        return []
    if version_of(file) == 1:
        return [migrations.log(file["evaluations"], maximize)]
    log = arrays(file["evaluations"])
    columns = [log[name] for name in (*COLUMNS, "x", "residuals", "constraints") if name in log]
    widths = [log["x"].shape[1], len(log.get("residual", []))]
    widths += np.bincount(log.get("constraint", np.empty(0, int))).tolist()
    return [Evaluations(np.column_stack(columns), widths)]
