"""Where each evaluation runs: with which ranks, on which cores, and with which devices."""

import os
import socket
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError

UPPER_DEVICES, LOWER_DEVICES = (
    ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"),
    "ROCR_VISIBLE_DEVICES",
)
"""On AMD the first two index into the last, so only the uppermost that are set may be narrowed."""


class Rank(NamedTuple):
    """What a process has been given."""

    host: str
    cores: list[int]  # those that share a physical core stand side by side
    devices: list[str]


class Seat(NamedTuple):
    """One of the places at which evaluations run, one after another."""

    number: int
    local: int  # its place among those that are led from its node
    members: list[int]  # ranks, the leader first
    hosts: list[str]  # by member
    cores: list[int]  # on the leader's node
    devices: dict[str, list[str]]  # by host; none unless they are shared out


def device_variables() -> list[str]:
    """Those that say which devices this process may use."""
    upper = [name for name in UPPER_DEVICES if name in os.environ]
    return upper or [LOWER_DEVICES] * (LOWER_DEVICES in os.environ)


def this_rank() -> Rank:
    """Of this process."""
    cores = range(os.cpu_count() or 1)
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else cores
    listed = next((os.environ[name] for name in reversed(device_variables())), "").split(",")
    devices = [each.strip() for each in listed if each.strip() not in ("", "-1", "NoDevFiles")]
    return Rank(socket.gethostname(), sorted(allowed, key=_physical), devices)


def _physical(core: int) -> tuple[int, int]:
    with suppress(OSError, ValueError):
        siblings = Path(f"/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list")
        return int(siblings.read_text().replace("-", ",").split(",")[0]), core
    return core, core


def check_divides(ranks: int, size: int) -> None:
    """Refuse a job that does not fall into groups of this size."""
    if ranks % size:
        counts = [n for n in (ranks - ranks % size, ranks - ranks % size + size) if n]
        sizes = [n for n in range(1, ranks + 1) if ranks % n == 0]
        raise InputError(
            f"{ranks} rank{'s' * (ranks > 1)} cannot be divided into groups of {size}: start "
            f"{' or '.join(map(str, counts))} ranks (as with mpirun -n {counts[-1]}), or set "
            f"ranks_per_eval to {' or '.join(map(str, sizes))}"
        )


def groups(hosts: Sequence[str], size: int) -> list[list[int]]:
    """Of the ranks on these hosts: within a node as far as they fit, then of those left over."""
    nodes, found, left = defaultdict(list), [], []
    for rank, host in enumerate(hosts):
        nodes[host].append(rank)
    for ranks in nodes.values():
        whole = len(ranks) - len(ranks) % size
        found += [ranks[at : at + size] for at in range(0, whole, size)]
        left += ranks[whole:]
    return sorted(found + [sorted(left[at : at + size]) for at in range(0, len(left), size)])


def seats(ranks: Sequence[Rank], size: int, gpus: int) -> list[Seat]:
    """A seat for each group of `size` ranks, with so many devices of its own."""
    shares, found = _shares(ranks), []
    led: defaultdict[str, int] = defaultdict(int)
    taken: defaultdict[str, set[str]] = defaultdict(set)
    for number, members in enumerate(groups([each.host for each in ranks], size)):
        hosts = [ranks[member].host for member in members]
        devices = {}
        for host in dict.fromkeys(hosts):
            there = [ranks[member] for member in members if ranks[member].host == host]
            devices[host] = _devices(there, -(-gpus * len(there) // size), taken[host])
        own = [core for m in members if ranks[m].host == hosts[0] for core in shares[m]]
        found.append(Seat(number, led[hosts[0]], members, hosts, sorted(set(own)), devices))
        led[hosts[0]] += 1
    return found


def _shares(ranks: Sequence[Rank]) -> dict[int, list[int]]:
    """Ranks that may run on the same cores divide them."""
    alike, shares = defaultdict(list), {}
    for number, rank in enumerate(ranks):
        alike[rank.host, tuple(rank.cores)].append(number)
    for (_, cores), numbers in alike.items():
        for k, number in enumerate(numbers):
            start, stop = (i * len(cores) // len(numbers) for i in (k, k + 1))
            shares[number] = list(cores[start : max(stop, start + 1)])
    return shares


def _devices(ranks: Sequence[Rank], count: int, taken: set[str]) -> list[str]:
    seen = list(dict.fromkeys(device for rank in ranks for device in rank.devices))
    if count and not seen:
        raise InputError(
            f"gpus_per_eval shares out the devices in {UPPER_DEVICES[0]} (or {LOWER_DEVICES}), but "
            f"on {ranks[0].host} there are none; set it, as in {UPPER_DEVICES[0]}=0,1"
        )
    if len(free := [device for device in seen if device not in taken][:count]) < count:
        there = len(taken | set(seen))
        raise InputError(
            f"the {there} devices on {ranks[0].host} are too few for gpus_per_eval: they allow "
            f"{there // count} evaluations at a time there"
        )
    taken.update(free)
    return free
