"""For a noisy objective: any method, with some steps spent on races among its likeliest answers."""

import math
from dataclasses import replace

import numpy as np

from ..evaluations import SKIPPED, Evaluations
from ..swarm.layout import Array
from ..swarm.state import State
from .base import Mailbox, Method, Plan, stacked
from .race import LAST_SHARE, LATE, MOST, PREFIX, RACE_SHARE, Race, race_size, race_steps
from .saved import Saved, restore, save


class Replication(Method):
    """A step belongs to the search or to a race."""

    searched: Saved[int]  # steps that the method has taken
    began: Saved[int]  # the first step of the race that is under way, or 0
    ends: Saved[int]  # its last step

    def __init__(self, rule: type[Method], plan: Plan, mail: Mailbox) -> None:
        super().__init__(plan, mail)
        self._total, dim = plan.swarms * plan.particles, len(plan.low)
        limits = plan.steps, plan.max_evals and -(-plan.max_evals // self._total)
        self._steps = min(filter(None, limits), default=None)
        self._last = self._searches = None
        if self._steps:
            self._last = min(self._length(LAST_SHARE * self._steps), self._steps // 3)
            self._searches = self._steps - self._last
            self._searches -= sum(
                self._length(RACE_SHARE * step) for step in race_steps(self._total, self._steps)
            )
        self._method = rule(replace(plan, steps=self._searches, max_evals=None), mail)
        self._even = np.full(plan.swarms, plan.particles)
        self._points = np.empty((0, dim))
        self._controls = np.zeros((len(mail.mine), len(rule.controls)))
        self._race = Race(plan, mail)
        self.searched = self.began = self.ends = 0
        self.standard_error = math.nan

    @classmethod
    def sizes(
        cls, dim: int, budget: int | None, ranks: int, swarms: int | None, particles: int | None
    ) -> tuple[int, int]:
        raise NotImplementedError("the sizes are those of the method that it is given")

    @classmethod
    def footprint(cls, dim: int, particles: int) -> int:
        raise NotImplementedError("the footprint is that of the method that it is given")

    def _length(self, steps: float) -> int:
        """Of a race that should take about so many."""
        return math.ceil(race_size(round(steps) * self._total) / self._total)

    def counts(self, step: int) -> Array:
        return self._even if self.began else self._method.counts(self.searched + 1)

    def ask(self, step: int, progress: float) -> Array:
        self._progress = progress
        if self.began:
            mine, size = self.mail.mine, self.plan.particles
            return self._race.candidates[self._turns(step)[mine.start * size : mine.stop * size]]
        share = self.searched / self._searches if self._searches else progress / LATE
        self._points = self._method.ask(self.searched + 1, min(share, 1.0))
        return self._points

    def _turns(self, step: int) -> Array:
        """The candidate that each of a step's points repeats."""
        return (np.arange(self._total) + step * self._total) % len(self._race.candidates)

    def tell(self, step: int, evaluations: Evaluations) -> None:
        if self.began:
            own = np.column_stack((evaluations.violation, evaluations.fitness))
            own[evaluations.status == SKIPPED] = math.nan
            scores = self.mail.combine(own, stacked).tolist()
            for turn, score in zip(self._turns(step), scores, strict=True):
                self._race.count(turn, *score)
            if 2 * step >= self.began + self.ends - 1:
                self._race.decide()
            self.standard_error = self._race.standard_error
            return
        self._watch(evaluations)
        self.searched += 1
        self._method.tell(self.searched, evaluations)
        self._controls = self._method.control_values().copy()

    def _watch(self, evaluations: Evaluations) -> None:
        counts, mine = self.counts(0), self.mail.mine
        stops = counts[mine.start : mine.stop].cumsum().tolist()
        self._race.age(self.searched)
        for k, part in enumerate(map(slice, [0, *stops], stops)):
            scores = np.array((evaluations.violation[part], evaluations.fitness[part]))
            self._race.watch(k, self._points[part], scores)

    def exchange(self, step: int) -> None:
        if self.began:
            if step == self.ends:
                self.began = 0
                self._race.forget_draws()
            return
        self._method.exchange(self.searched)
        if self._steps:
            last = (
                bool(self._last) and self._steps - step <= (self._last or 0) and step < self._steps
            )
            length = self._steps - step
        else:
            last, length = self._progress >= LATE, self._length(MOST)
        if (last or self.searched in race_steps(self._total, self._steps)) and self._race.open():
            length = length if last else self._length(RACE_SHARE * self.searched)
            self.began, self.ends = step + 1, step + length

    def gbests(self) -> Array:
        return self._race.gbests()

    def control_values(self) -> Array:
        return self._controls

    def tallies(self) -> Array:
        return self._method.tallies()

    def save(self) -> State:
        state = self._race.added_to(self._method.save())
        own = zip(state.swarms, self._controls, strict=True)
        swarms = [swarm | {PREFIX + "controls": controls} for swarm, controls in own]
        return State(state.version, state.shared | save(self, PREFIX), swarms)

    def restore(self, state: State) -> None:
        restore(self, state.shared, PREFIX)
        self._race.restore(state)
        self.standard_error = self._race.standard_error
        self._controls = np.array([swarm[PREFIX + "controls"] for swarm in state.swarms])
        self._method.restore(state)
