"""Where the hosts meet: each reports up a tree, and rank 0 answers whether to stop, whether to
checkpoint, and at which step they meet next. That follows the clock, and never moves the result."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..methods.base import Method
from ..parallel.post import Post, Tag
from ..parallel.signals import Signals
from ..parallel.tree import Tree
from ..store.checkpoint import Counters
from ..swarm.layout import VALUE, Array, standing
from .referee import Referee
from .run import Run
from .stopping import End
from .tracker import Snapshot

BARRIER_SECONDS = 0.1  # between barriers: prompt for a signal, and long beside a barrier's cost
MOST_STEPS = 2048  # between barriers, which bounds the tables of one kernel call
GROWTH = 8  # of those steps from one barrier to the next, in case the first were unusually quick
IDLE_SHARE = 1 / 3  # of the ranks' time, from which the other driver is worth its lost bits
IDLE_AFTER_SECONDS = 1.0  # so that a slow first call does not count as idleness
IDLE_FROM_SECONDS = 5e-3  # of an evaluation; below it messages take the time, in either driver
FAILURES, SKIPPED, BUSY, SIGNAL, WARNED, SWARM, BEST = range(7)  # a report


class Verdict(NamedTuple):
    """Rank 0's answer."""

    end: End
    until: int  # the step of the next barrier
    saves: bool
    skipped: int  # evaluations of the last step, on all hosts, for which time ran out
    clock: float  # the share of `max_time` that is used


def _join_reports(earlier: Array, later: Array) -> Array:
    joined = min(earlier, later, key=lambda report: standing(report[BEST:])).copy()
    joined[:SIGNAL] = earlier[:SIGNAL] + later[:SIGNAL]
    joined[SIGNAL:SWARM] = np.maximum(earlier[SIGNAL:SWARM], later[SIGNAL:SWARM])
    return joined


class Barrier(Referee):
    """One host's side. It counts and judges on rank 0 only."""

    def __init__(self, run: Run, post: Post, hosts: int, signals: Signals, method: Method) -> None:
        super().__init__(run, signals, lambda: method.standard_error)
        self._rank, self._method = post.rank, method
        self.tree = Tree(post, hosts, Tag.BARRIER)

    def restore(self, counters: Counters) -> None:
        super().restore(counters)
        self._last = (counters.step, counters.seconds, 1)  # a barrier's step, time and interval
        self._first = counters  # of this job

    def opening(self) -> Verdict:
        """The verdict before any barrier."""
        return Verdict(End.NOT_YET, self.counters.step + 1, False, 0, self.clock)

    def saved(self) -> None:
        """Leave the time of a checkpoint out of the pace of the steps."""
        self._last = (self._last[0], self.seconds, self._last[2])

    def meet(
        self,
        step: int,
        nfev: int,
        news: tuple[int, int, float],
        best: Snapshot,
        due: Callable[[], bool],
    ) -> Verdict:
        """Report, with this host's failed and skipped evaluations and its busy seconds since the
        last barrier."""
        head = (*news, self._signals.pending(), self._signals.warned(), best.swarm)
        report = self.tree.gather(np.concatenate([head, best.best]), _join_reports)
        verdict = None if self._rank else np.array(self._decide(step, nfev, report, due), float)
        end, until, saves, skipped, clock = self.tree.spread(verdict).tolist()
        return Verdict(End(int(end)), int(until), bool(saves), int(skipped), clock)

    def _decide(self, step: int, nfev: int, report: Array, due: Callable[[], bool]) -> Verdict:
        failures, skipped, _, signal, warned, swarm = map(int, report[:BEST].tolist())
        self.count(step, nfev - skipped, failures, report.item(BUSY))
        best, exhausted = report[BEST:], self._method.exhausted
        otherwise = End.TIME if skipped else End.EXHAUSTED if exhausted else End.NOT_YET
        end = self.judge(Snapshot(swarm, best), otherwise, signal)
        if self._run.ranks > 1 and not end:
            self._mind_idleness()
        # Until there is a success, every step may be the last.
        steps = 1 if self._run.callback or best[VALUE] == math.inf else self._interval(step)
        saves = not end and bool(warned or due())
        return Verdict(end, step + steps, saves, skipped, self.clock)

    def _interval(self, step: int) -> int:
        (then, began, planned), seconds = self._last, self.counters.seconds
        pace = max(seconds - began, 1e-9) / max(1, step - then)
        steps = max(1, min(int(BARRIER_SECONDS / pace), GROWTH * planned, MOST_STEPS))
        self._last = (step, seconds, steps)
        every = self._rules.every
        return min(steps, every - step % every) if every else steps

    def _mind_idleness(self) -> None:
        now, first, run = self.counters, self._first, self._run
        busy, seconds = now.busy - first.busy, now.seconds - first.seconds
        idle = 1 - busy / (run.ranks * seconds)
        slow = busy > IDLE_FROM_SECONDS * (now.nfev - first.nfev)
        if self._relay and slow and seconds > IDLE_AFTER_SECONDS and idle > IDLE_SHARE:
            method = "" if run.settings.asynchronous_form else "another method and "
            self._relay.note(
                "idle",
                f"the ranks have been idle {100 * idle:.0f} % of the time, since each step waits "
                f"for its slowest evaluation; {method}--asynchronous (asynchronous=True) would "
                "keep them busy" + ", and resume takes it too" * (not method),
            )
