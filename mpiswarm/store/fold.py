"""Putting a history in order, a batch at a time, however long it is and on however many ranks."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..evaluations import Evaluations
from ..swarm.layout import Array
from .log import Source, merged

BATCH_NUMBERS = 1 << 18  # 2 MB, of which a merge holds several copies; less would cost time
PIECE_NUMBERS = 1 << 11  # the least that is read at once, since each read opens a journal
MERGE_SHARE = 0.25  # of a piece from each source, between merges; a merge looks at every piece

Choice = Callable[[Evaluations], Evaluations]  # some of a piece's rows


def everything(piece: Evaluations) -> Evaluations:
    """The `Choice` of all rows."""
    return piece


def _places(part: Evaluations) -> Array:
    """Of each row in the order. NumPy orders complex numbers as pairs."""
    return part.step + 1j * part.number


class Fold:
    """What `merged` gives for some sources, oldest first, without holding them."""

    def __init__(self, sources: Iterable[Source], variables: int) -> None:
        self._sources, self._variables = [each for each in sources if each.rows], variables
        self.rows = sum(each.rows for each in self._sources)  # before repeats are dropped
        blanks = [each.blank for each in self._sources]
        self.blank = Evaluations.joined(blanks or [merged([], variables)])

    def where(self, choose: Choice) -> Evaluations:
        """The rows that `choose` takes from each piece, in order."""
        pieces = (piece for each in self._sources for piece in each.pieces(BATCH_NUMBERS))
        return self._merged(list(filter(None, map(choose, pieces))))

    def batches(self) -> Iterator[Evaluations]:
        """All the rows, in order.

        The pieces are read in the order of their earliest rows, so that whatever stands before the
        next piece is complete. A rank journals nearly in order, so about a piece of each source is
        left waiting.
        """
        if self.rows * self.blank.width <= BATCH_NUMBERS:
            yield self.where(everything)
            return
        numbers = max(PIECE_NUMBERS, BATCH_NUMBERS // len(self._sources))
        firsts, owners, starts = self._index(numbers)
        firsts = np.append(firsts, math.inf)
        order, waiting, fresh = firsts.argsort(kind="stable"), {}, 0
        for i, following in pairwise(order):
            source, start = self._sources[owners[i]], int(starts[i])
            waiting[i] = source.read(slice(start, start + source.rows_in(numbers)))
            fresh += len(waiting[i]) * self.blank.width
            if fresh >= MERGE_SHARE * numbers * len(self._sources) or following == len(starts):
                fresh = 0
                yield self._merged(_take_before(firsts[following], waiting))

    def _index(self, numbers: int) -> list[Array]:
        """For each piece: a place that none of its rows precedes, its source, and its start."""
        found = []
        for k, source in enumerate(self._sources):
            size = source.rows_in(numbers)
            stride = size * max(1, BATCH_NUMBERS // numbers)
            for start in range(0, source.rows, stride):
                stop = min(start + stride, source.rows)
                places, starts = (
                    _places(source.read(slice(start, stop))),
                    np.arange(start, stop, size),
                )
                if len(places) == stop - start:
                    firsts = np.minimum.reduceat(places, starts - start)
                else:  # damaged rows were left out, from any of the pieces
                    firsts = np.full(len(starts), places.min() if len(places) else 0j)
                found.append((firsts, np.full(len(starts), k), starts))
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def _merged(self, parts: Sequence[Evaluations]) -> Evaluations:
        """With the columns of all the sources."""
        return merged(parts, self._variables).like(self.blank)


def _take_before(place: complex, waiting: dict[int, Evaluations]) -> list[Evaluations]:
    """Move the rows before a place out of some pieces. They are returned oldest first."""
    taken = []
    for i in sorted(waiting):
        if (before := _places(piece := waiting[i]) < place).all():
            taken.append(waiting.pop(i))
        elif before.any():
            taken.append(piece[before])
            waiting[i] = piece[~before]
    return taken
