"""The swarms' states on their way between the hosts and rank 0, which holds only a few blocks."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from ..parallel.post import Post, Tag
from ..store.checkpoint import Block, as_block, grouped, numbers_in, packed, unpacked
from ..swarm.state import Arrays

AHEAD_NUMBERS = 1 << 20
"""So much may be on its way to rank 0, or one block if that is more. It hides the hosts' delay in
answering, and spares a small run from being asked at all."""


def offer(post: Post, hosts: int, swarms: list[Arrays], note: Any = None) -> deque[list[Arrays]]:
    """On another host than rank 0: send the swarms as `collect` asks for them, and a note at once.
    They must not change, nor the phase end, until what is returned is empty."""
    groups = deque(grouped(swarms))
    sizes = [sum(map(numbers_in, group)) for group in groups]

    def send(*request: Any) -> None:
        post.send(0, Tag.STATE, as_block(groups.popleft()))

    unasked = sum(sizes) <= AHEAD_NUMBERS // hosts
    with post.lock:
        post.handle(Tag.STATE, send)
        post.send(0, Tag.STATE, [note, sizes, unasked])
        while unasked and groups:
            send()
    return groups


def hand_over(post: Post, hosts: int, swarms: list[Arrays], note: Any = None) -> None:
    """`offer`, and wait until rank 0 has them."""
    left = offer(post, hosts, swarms, note)
    post.wait(lambda: not left)
    post.flush()


def collect(post: Post, hosts: int, own: list[Arrays]) -> tuple[list[Any], Iterator[Block]]:
    """On rank 0: the other hosts' notes, and everyone's blocks, which must be read to their end."""
    offers = [post.receive(rank, Tag.STATE, chores=False) for rank in range(1, hosts)]
    due = [(k, size, sent) for k, (_, sizes, sent) in enumerate(offers, 1) for size in sizes]
    return [note for note, _, _ in offers], _blocks(post, own, due)


def _blocks(post: Post, own: list[Arrays], due: list[tuple[int, int, bool]]) -> Iterator[Block]:
    yield from packed(own)
    to_ask, ahead = deque((rank, size) for rank, size, sent in due if not sent), 0
    for rank, size, sent in due:
        while to_ask and (not ahead or ahead + to_ask[0][1] <= AHEAD_NUMBERS):
            asked, more = to_ask.popleft()
            post.send(asked, Tag.STATE, None)
            ahead += more
        # This may be within a chore, or on the second thread, so it must start no other.
        yield Block(*post.receive(rank, Tag.STATE, chores=False))
        ahead -= 0 if sent else size


def deal(post: Post, rank: int, swarms: Iterable[Arrays]) -> None:
    """On rank 0: send a host its swarms, a block at a time."""
    for block in packed(swarms):
        post.send(rank, Tag.STATE, block)
        post.flush()


def dealt(post: Post, count: int) -> list[Arrays]:
    """So many swarms, from `deal`."""
    swarms: list[Arrays] = []
    while len(swarms) < count:
        swarms += unpacked([Block(*post.receive(0, Tag.STATE))])
    return swarms
