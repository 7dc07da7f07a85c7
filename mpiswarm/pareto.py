"""Dominance, hypervolume and spacing, for rows of values that are all to be minimised."""

from typing import Any

import numpy as np

from .swarm.layout import Array

MARGIN = 0.1  # of each goal's range on a front: so far past its worst value lies a reference point
HUGE = 1e300  # which keeps a range finite


def _moocore() -> Any:
    import moocore  # a run with one goal need not wait for it

    return moocore


def nondominated(f: Array) -> Array:
    """Which rows no other dominates; of equal ones, the first."""
    kept = np.zeros(len(f), bool)
    order = np.lexsort(f.T[::-1])
    order = order[np.append(True, (f[order[1:]] != f[order[:-1]]).any(axis=1))[: len(f)]]
    kept[order] = _moocore().is_nondominated(f[order]) if len(order) > 1 else True
    return kept


def hypervolume(f: Array, reference: Array | float) -> float:
    """Of the region that the rows dominate, up to the reference point."""
    return float(_moocore().hypervolume(f, ref=np.full(f.shape[1], reference))) if len(f) else 0.0


def contributions(f: Array, reference: float) -> Array:
    """The hypervolume that each row alone dominates."""
    return np.asarray(_moocore().hv_contributions(f, ref=np.full(f.shape[1], reference)))


def extent(f: Array) -> tuple[Array, Array]:
    """Each goal's least value, and its range; or where that is 0, its size, or 1."""
    least = f.min(axis=0)
    span = f.max(axis=0).clip(-HUGE, HUGE) - least.clip(-HUGE, HUGE)
    return least, np.where(span > 0, span, np.where(least != 0, np.abs(least), 1.0))


def scaled(f: Array) -> Array:
    """With each goal from 0 to 1."""
    least, span = extent(f)
    return f / span - least / span


def thinned(f: Array, count: int) -> Array:
    """The places of at most so many rows, in order: each goal's best, and then again and again the
    row that is furthest from those."""
    if len(f) <= count:
        return np.arange(len(f))
    columns, chosen = np.ascontiguousarray(scaled(f).T), list(dict.fromkeys(f.argmin(axis=0)))
    gaps = np.full(len(f), np.inf)
    for turn in range(count):
        if turn == len(chosen):
            chosen.append(gaps.argmax())
        row = chosen[turn]
        np.minimum(gaps, np.square(columns - columns[:, row, None]).sum(axis=0), out=gaps)
        gaps[row] = -1
    return np.sort(chosen[:count])


def compromise(f: Array) -> int:
    """The row that is nearest to the best of every goal, with each scaled to its range."""
    return int(np.square(scaled(f)).sum(axis=1).argmin())
