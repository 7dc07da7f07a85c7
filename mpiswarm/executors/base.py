"""What a driver asks of an executor, and what an executor asks of a worker."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

from ..evaluations import Evaluations, Task


class Divisible(Protocol):
    """Items that can be dealt out in chunks: a step's points, or a study's runs."""

    def __len__(self) -> int: ...

    def __getitem__(self, chunk: slice, /) -> Self: ...


Work = TypeVar("Work", bound=Divisible, contravariant=True)
Done = TypeVar("Done", covariant=True)


class Executor(Protocol[Work, Done]):
    """Takes work, and gives it back done, in chunks and in any order."""

    def submit(
        self, work: Work, step: int = 0, loads: Sequence[int] = (), deadline: float = math.inf
    ) -> None:
        """Start on this host's part of a step, of which `loads` has every swarm's size.

        Nothing starts after `deadline`, by the executor's clock, but for the very first chunk.
        """

    def finished(self) -> Done | None:
        """The next chunk that is done, waiting for it if need be; None once there is no more."""

    def cancel(self) -> None:
        """Start no more of the work. What is under way still comes back from `finished`."""


class Reply(NamedTuple):
    """A rank is free again."""

    rank: int
    evaluations: Evaluations | None  # None if its task was cancelled
    seconds: float


class Pool(Protocol):
    """The asynchronous driver's executor: rank 0 gives each rank one task at a time."""

    size: int

    @property
    def deaf(self) -> bool:
        """Whether a rank that evaluates has been found to answer no messages meanwhile."""

    def submit(self, rank: int, task: Task) -> None:
        """Start a task on a free rank."""

    def finished(self) -> Reply | None:
        """The next reply that has come. It never waits."""

    def cancel(self) -> None:
        """Break off every task. Each still gets its reply."""

    def serve(self, duty: Callable[[], None], over: Callable[[], bool]) -> None:
        """Do this rank's tasks, and call `duty` whenever there may be news, until `over`."""


class Worker(Protocol[Work, Done]):
    """Does a chunk, in this process."""

    @property
    def cost(self) -> float:
        """The seconds that an item is expected to take."""

    def run(self, chunk: Work) -> Done:
        """Do it."""
