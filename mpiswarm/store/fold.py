"""Putting a history in order, a batch at a time, however long it is and on however many ranks."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..evaluations import Evaluations
from ..swarm.layout import Array
from .log import Source, merged

BATCH_NUMBERS = 1 << 18  # 2 MB, of which a merge holds several copies; less would cost time
PIECE_NUMBERS = 1 << 10  # the least that is read at once, since each read opens a journal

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
        index = self._index(numbers)
        firsts = np.append(index[:, 0] + 1j * index[:, 1], math.inf)
        order, waiting, fresh = firsts.argsort(kind="stable"), {}, 0
        for i, following in pairwise(order):
            source, start = self._sources[int(index[i, 2])], int(index[i, 3])
            waiting[i] = source.read(slice(start, start + source.rows_in(numbers)))
            fresh += len(waiting[i]) * self.blank.width
            if 2 * fresh >= BATCH_NUMBERS or following == len(index):
                fresh = 0
                yield self._merged(_take_before(firsts[following], waiting))

    def _index(self, numbers: int) -> Array:
        """A row for each piece: its earliest step and number, its source, and its start there."""
        index = array("d")
        for k, source in enumerate(self._sources):
            for i, piece in enumerate(source.pieces(numbers)):
                if piece:
                    first = _places(piece).min()
                    index.extend((first.real, first.imag, k, i * source.rows_in(numbers)))
        return np.frombuffer(index).reshape(-1, 4)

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
