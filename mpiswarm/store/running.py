"""Which point a rank is evaluating, in a file that is left behind only if the rank dies.

It is mapped into memory, so noting a point costs no system call. It holds doubles: the row that is
running or -1, the number of variables, and the first rows of the present task.
"""

import mmap
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..swarm.layout import Array

ROWS, NUMBERS = 1024, 1 << 14  # that are noted of a task; one with more is cheap to run again
HEAD = 2


def _folder(path: Path) -> Path:
    return path.with_name(path.name + ".running")


class Running:
    """One rank's file. Write a row's place to `place[0]` as it starts. May raise OSError."""

    def __init__(self, path: Path, run: str, rank: int, variables: int) -> None:
        (folder := _folder(path)).mkdir(exist_ok=True)
        self._path, self._most = (
            folder / f"{run}-{rank}",
            min(ROWS, NUMBERS // variables + 1),
        )
        blank = np.zeros(HEAD + self._most * variables)
        blank[:HEAD] = -1, variables
        with open(self._path, "w+b") as file:
            file.write(blank.tobytes())  # all of it, since a full disk would fault the mapping
            file.flush()
            mapped = mmap.mmap(file.fileno(), 0)
        self.place = memoryview(mapped).cast("d")
        self._points = np.frombuffer(mapped)[HEAD:].reshape(-1, variables)

    def begin(self, points: Array) -> None:
        """Note a task's points."""
        self._points[: len(points)] = points[: self._most]

    def close(self) -> None:
        """Remove the file."""
        with suppress(OSError):
            os.remove(self._path)
            self._path.parent.rmdir()  # if this is the last rank


def left_behind(path: Path, run: str) -> list[Array]:
    """The points that ranks were evaluating as they died. Their files are removed."""
    points = []
    for file in sorted(_folder(path).glob(f"{run}-*")):
        with suppress(OSError, ValueError, IndexError, OverflowError):
            numbers = np.frombuffer(file.read_bytes())
            file.unlink()
            if numbers[0] >= 0:
                points.append(numbers[HEAD:].reshape(-1, int(numbers[1]))[int(numbers[0])])
    with suppress(OSError):
        _folder(path).rmdir()
    return points
