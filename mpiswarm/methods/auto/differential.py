"""A swarm moved along differences between its members' bests: Tanabe and Fukunaga's L-SHADE."""

import math

import numpy as np

from ..saved import Saved
from .searcher import HUGE, LARGEST, RESOLVED, TINY, Array, Context, Searcher, whole_steps

MEMORY = 5  # generations whose successful coefficients are remembered
ELITE = 0.15  # the share of members that attract the others
FEWEST = 12  # members
MEMBERS_A_VARIABLE, GENERATIONS = 18, 200  # the paper's first size, if the budget leaves so many
ALLOWANCE, DOUBLINGS = 5000.0, 20  # evaluations a variable for the first episode; later ones double
FIRST_MEMORY = (0.5, 0.8)  # step length and crossover rate, as in Brest and others' jSO
LENGTH_SPREAD, RATE_SPREAD = 0.1, 0.35  # the paper's Cauchy scale, and a width with its deviation
LEVEL_DECAY, LEVEL_SHARE = 50, 0.7
"""E-folds over the allowance; the most members that it may excuse."""
STALL, STALL_A_VARIABLE = 50, 2  # generations with no success that end an episode
SETTLED, ALIKE = 0.01, 1e-9  # the spread of values, against the lag; and that of violations


class Differential(Searcher):
    """Each member tries a step towards a good member, in some of its coordinates.

    The step length and the share of coordinates are drawn around values that lately worked.
    """

    pool: Saved[Array]  # the members, then as many former members
    values: Saved[Array]
    excess: Saved[Array]  # the members' violations
    memory: Saved[Array]  # step length, crossover rate
    tried: Saved[Array]
    movers: Saved[Array]
    names: Saved[Array]  # the members' first places, since they change places
    turn: Saved[int]  # trials that were drawn singly
    generation: Saved[int]
    founders: Saved[int]  # members at the start
    allowance: Saved[float]  # evaluations over which the swarm shrinks
    spent: Saved[int]
    successes: Saved[int]
    waited: Saved[int]
    level: Saved[float]  # violations up to here count as none

    waits = False

    def __init__(self, context: Context, number: int, portion: float) -> None:
        super().__init__(context, number, portion)
        self.pool = np.empty((0, context.dim))
        self.values = np.empty(0)
        self.excess = np.empty(0)
        self.memory = np.empty((MEMORY, 2))
        self.tried = np.empty((0, 2))
        self.movers = self.names = np.empty(0, dtype=np.int64)
        self.turn = 0
        self.generation = 0
        self.founders = 0
        self.allowance = 0.0
        self.spent = 0
        self.successes = 0
        self.waited = 0
        self.level = 0.0

    def begin(self, count: int) -> None:
        context = self._context
        self.allowance = max(
            1.0, min(self.prospect(), ALLOWANCE * context.dim * 2 ** min(self.episodes, DOUBLINGS))
        )
        size = min(
            self.allowance / GENERATIONS, MEMBERS_A_VARIABLE * context.dim, LARGEST / context.dim
        )
        members = self.anywhere(whole_steps(max(size, FEWEST), count))
        self.founders, self.spent = len(members), 0
        self.pool, self.names = np.concatenate((members, members)), np.arange(len(members))
        self.values = np.full(len(members), math.inf)
        self.excess = np.full(len(members), math.inf)
        self.memory[:] = FIRST_MEMORY
        self.generation = self.successes = self.waited = 0
        self.level = 0.0

    def propose(self, count: int) -> int:
        members = len(self.values)
        if self.generation == 0:
            self.points = self.pool[:members].copy()
        else:
            first = int(self.movers[-1]) + 1 if len(self.movers) else 0
            self.vary(np.arange(first, first + whole_steps(members, count)) % members)
        return len(self.points)

    def draw(self) -> tuple[Array, Array]:
        """The note has the name of the member whose turn it is, and the trial's coefficients."""
        self.turn += 1
        mover = self.names.argsort()[[self.turn % len(self.names)]]
        if self.generation == 0:
            return self.anywhere(1)[0], np.append(self.names[mover], FIRST_MEMORY)
        self.vary(mover)
        return self.points[0], np.append(self.names[mover], self.tried[0])

    def wanted(self, count: int) -> int:
        return len(self.values)

    def assemble(self, points: Array, notes: Array) -> Array:
        """Of two trials for one member, the better comes last and so stays. A trial whose member
        has been dropped competes with the worst one."""
        self.points, self.tried = points[::-1].copy(), notes[::-1, 1:].copy()
        if self.generation == 0:
            self.pool = np.concatenate((self.points, self.points))
        places = np.full(self.founders, self.order()[-1])
        places[self.names] = np.arange(len(self.names))
        self.movers = places[notes[::-1, 0].astype(int)]
        return np.arange(len(points))[::-1]

    def vary(self, movers: Array) -> None:
        """Make a trial for each of these members."""
        context, members, size = self._context, len(self.values), len(movers)
        self.movers = movers
        u = self.uniform(7, size)
        self.tried = self.memory[(u[0] * MEMORY).astype(int)]
        length, rate = self.tried.T
        cut = np.arctan(
            -1 / LENGTH_SPREAD * length
        )  # a Cauchy draw, on condition that it is positive
        length[:] = np.minimum(length + LENGTH_SPREAD * np.tan(cut + (math.pi / 2 - cut) * u[1]), 1)
        rate[:] = np.minimum(np.maximum(rate + RATE_SPREAD * (u[2] - 0.5), 0), 1)

        order = self.order()
        x = self.pool[self.movers]
        step = self.pool[order[(u[3] * max(2, ELITE * members)).astype(int)]] - x
        step += self.pool[(self.movers + 1 + (u[4] * (members - 1)).astype(int)) % members]
        step -= self.pool[(u[5] * len(self.pool)).astype(int)]
        changed = self.uniform(size, context.dim) < rate[:, None]
        changed[np.arange(size), (u[6] * context.dim).astype(int)] = True
        step *= changed * length[:, None]
        step += x
        inside = context.clip(step.copy())
        self.points = np.where(inside == step, inside, x + (inside - x) / 2)

    def learn(self, f: Array, violation: Array) -> bool:
        self.generation += 1
        if self.generation == 1:
            self.values, self.excess = f.copy(), violation.copy()
            self.movers = self.movers[:0]
            self.level = float(np.nan_to_num(np.sort(violation)[len(f) // 5], posinf=0))
            return True
        members = len(self.values)
        for start in range(0, len(f), members):  # a large step gives a member several tries
            self.select(slice(start, start + members), f, violation)
        if self.level > 0:  # Takahama and Sakai's falling epsilon level
            self.level *= math.exp(-LEVEL_DECAY * len(f) / self.allowance)
            self.level = min(self.level, float(np.sort(self.excess)[int(LEVEL_SHARE * members)]))
        self.spent += len(f)
        self.shrink()
        self.waited += 1
        if self.waited > STALL + STALL_A_VARIABLE * self._context.dim:
            return False
        top = float(self.values.min())
        spread = float(self.values.max()) - top
        settled = spread <= max(RESOLVED * abs(top), SETTLED * self.behind())
        return not (settled and self.excess.max() <= self.excess.min() * (1 + ALIKE))

    def shrink(self) -> None:
        """Drop the worst members, so that the swarm's size falls evenly over its allowance."""
        members = len(self.values)
        wanted = max(round(self.founders * (1 - self.spent / self.allowance)), FEWEST)
        if wanted < members:
            kept = self.order()[:wanted]
            self.pool = self.pool[np.concatenate((kept, kept + members))]
            self.values, self.excess = self.values[kept], self.excess[kept]
            self.names = self.names[kept]

    def order(self) -> Array:
        return np.lexsort((self.values, np.maximum(self.excess, self.level)))

    def select(self, part: slice, f: Array, violation: Array) -> None:
        """Let trials that are no worse replace their members, and remember what worked."""
        movers = self.movers[part]
        gain = self.values[movers] - f[part]
        if self._context.constrained:
            relief = np.maximum(self.excess[movers], self.level)
            relief -= np.maximum(violation[part], self.level)
            gain = np.where(relief == 0, gain, relief)
        kept = np.flatnonzero(gain >= 0)
        winners = movers[kept]
        self.pool[winners + len(self.values)] = self.pool[winners]
        self.pool[winners] = self.points[part][kept]
        self.values[winners] = f[part][kept]
        self.excess[winners] = violation[part][kept]
        weights = np.minimum(gain[kept], HUGE)
        if len(kept) and (most := weights.max()) > 0:
            weights /= most
            length, rate = self.tried[part][kept].T
            pull = weights * length
            learnt = pull.dot(length) / (pull.sum() + TINY), weights.dot(rate) / weights.sum()
            self.memory[self.successes % MEMORY] = learnt
            self.successes += 1
            self.waited = 0
