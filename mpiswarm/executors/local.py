"""Evaluating in this process."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Generic

from ..evaluations import Evaluations, Task
from ..parallel.attendant import Cancelled
from ..parallel.post import Post
from ..parallel.signals import Signals
from ..problems.problem import Problem
from ..store.history import History
from .base import Done, Work, Worker
from .scheduler import CHUNK_SECONDS, Assign, Instructions, Scheduler

JOURNAL_FROM_SECONDS = 1e-4
"""Cheaper evaluations need not be journalled at once: after a kill they are simply run again."""
PATIENCE_SECONDS = 0.06
"""How long a stop signal waits for the step to end, well within what mpirun allows for saving."""
REPORT_FROM_SECONDS = 1e-3  # a quicker chunk is the whole of its step, which soon meets a barrier
COST_DECAY = 0.7
"""The expected cost rises at once, and falls by this factor, so that it errs high."""


class Local(Generic[Work, Done]):
    """An `Executor` that does a chunk whenever it is asked for a finished one."""

    def __init__(self, worker: Worker[Work, Done], scheduler: Scheduler) -> None:
        self._worker, self._scheduler = worker, scheduler
        self._own: Work | None = None  # this rank's next chunk
        self._deadline = math.inf

    def submit(
        self, work: Work, step: int = 0, loads: Sequence[int] = (), deadline: float = math.inf
    ) -> None:
        self._work, self._deadline = work, deadline
        timeless = deadline == math.inf  # else a chunk that waits could start too late
        self._count = len(work) if timeless or step == 1 or time.perf_counter() < deadline else 0
        self._obey(self._scheduler.submitted(self._count, step, loads, self._worker.cost, timeless))

    def finished(self) -> Done | None:
        chunk, self._own = self._own, None
        if chunk is None:
            return None
        done = self._worker.run(chunk)
        self._answered(self._scheduler.rank)
        return done

    def cancel(self) -> None:
        self._scheduler.cancelled()

    def _answered(self, rank: int) -> None:
        self._mind_deadline()
        if instructions := self._scheduler.answered(rank, self._worker.cost):
            self._obey(instructions)

    def _mind_deadline(self) -> None:
        if self._deadline < math.inf and time.perf_counter() > self._deadline:
            self._scheduler.cancelled()

    def _obey(self, instructions: Instructions) -> None:
        for each in instructions:
            if type(each) is Assign and each.rank == self._scheduler.rank:
                whole = each.stop - each.start == self._count
                self._own = self._work if whole else self._work[each.start : each.stop]


class Evaluator:
    """The `Worker` of a run. Every rank has one, whether it hosts swarms or not.

    `urgent` says that this rank hears of no checkpoint, so it may hold no evaluation back.
    """

    def __init__(
        self,
        problem: Problem,
        history: History,
        post: Post,
        signals: Signals,
        report: Callable[[Evaluations, int, float], None],
        urgent: bool,
    ) -> None:
        self._problem, self._history, self._report = problem, history, report
        self._post, self._signals, self._urgent = post, signals, urgent
        self.cost = 0.0 if problem.builtin else CHUNK_SECONDS
        self.cancelled = False  # for good: the run has ended
        self._slow = problem.builtin is None  # so a step is worth journalling, and abandoning
        post.expect(self.cost)

    def run(self, task: Task) -> Evaluations:
        """Evaluate a task, and add it to the history."""
        signals, count, start = self._signals, len(task.x), time.perf_counter()
        signals.break_from(start + PATIENCE_SECONDS * (self.cost * count <= PATIENCE_SECONDS))
        try:
            evaluations = self._problem.evaluate(task, self._poll, self._post.rank)
        finally:
            signals.break_from(math.inf)
        seconds = time.perf_counter() - start
        if evaluations.failure and signals.caught:  # it may have hit the user's program too
            raise signals.interruption()
        self.cost = max(seconds / count, 0 if self._problem.batch else COST_DECAY * self.cost)
        self._slow = seconds > PATIENCE_SECONDS or seconds > JOURNAL_FROM_SECONDS * count
        dear = self._slow and self.cost > JOURNAL_FROM_SECONDS
        self._history.append(evaluations, task, dear, self._urgent)
        if evaluations.failure or seconds > REPORT_FROM_SECONDS:
            self._report(evaluations, task.step, start)
        self._post.expect(self.cost)
        return evaluations

    def attend(self) -> None:
        """Attend to other ranks and to signals, between chunks."""
        self._post.attend()
        self.heed_signal()

    def _poll(self) -> None:
        resumed = self._signals.break_from(math.inf)
        self.attend()
        if self.cancelled:
            raise Cancelled
        self._signals.break_from(resumed)

    def heed_signal(self) -> None:
        """Abandon a slow step on a signal. What it has finished is in the journals."""
        if self._slow:
            self._signals.heed(after=PATIENCE_SECONDS * (self.cost <= PATIENCE_SECONDS))
