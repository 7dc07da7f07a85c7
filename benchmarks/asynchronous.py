"""The asynchronous driver on real ranks: how busy they stay, and what rank 0 can deal with.

    python benchmarks/asynchronous.py busy [--ranks 32] [--evals 960] [--median 0.3] [--lock-step]
    python benchmarks/asynchronous.py rate [--ranks 72] [--evals 14400] [--median 0.015]

The objective sleeps for a log-normal time (σ = 1) that a hash of the point decides, so the ranks
need not have a core each. The objective itself notes when it starts and ends. `busy` is its share
of the ranks' time from the first start to the last start. `rate` offers more results than can be
dealt with, and gives the evaluations for each CPU second of the rank that uses most.

Propulate needs NumPy 1, so it gets a virtualenv of its own: `--propulate VENV/bin/python`.
"""

import argparse
import json
import math
import random
import statistics
import sys
import tempfile
import time
import zlib
from collections.abc import Callable

import numpy as np

from jobs import report, start

DIM = 10
DEFAULTS = {"busy": (32, 960, 0.3), "rate": (72, 14_400, 0.015)}  # ranks, evaluations, median
Objective = Callable[[np.ndarray], float]


def ours(objective: Objective, options: argparse.Namespace) -> None:
    import mpiswarm

    run = {"method": options.inside, "max_evals": options.evals, "seed": 1}
    mpiswarm.minimize(objective, [(-1, 1)] * DIM, asynchronous=not options.lock_step, **run)


def propulate(objective: Objective, options: argparse.Namespace) -> None:
    """One island with its default propagator. Each rank makes the same number of evaluations."""
    from mpi4py import MPI
    from propulate import Propulator, get_default_propagator

    limits, rng = {f"x{i}": (-1.0, 1.0) for i in range(DIM)}, random.Random(MPI.COMM_WORLD.rank)
    with tempfile.TemporaryDirectory() as folder:
        Propulator(
            lambda point: objective(np.array([point[name] for name in limits])),
            get_default_propagator(2 * options.ranks, limits, rng=rng),
            rng,
            generations=options.evals // options.ranks,
            checkpoint_path=MPI.COMM_WORLD.bcast(folder),
        ).propulate()


def measure(options: argparse.Namespace) -> None:
    """One run, on every rank of a job. Rank 0 prints its figures."""
    from mpi4py import MPI

    spans = []

    def objective(x: np.ndarray) -> float:
        began, share = time.time(), (zlib.crc32(x.tobytes()) + 0.5) / 2**32
        time.sleep(options.median * math.exp(statistics.NormalDist().inv_cdf(share)))
        spans.append((began, time.time()))
        return float(np.sum((x - 0.3) ** 2 - 0.1 * np.cos(9 * x)))

    peer = options.inside == "propulate"
    __import__("propulate" if peer else "mpiswarm.api")  # which is no part of the load
    world = MPI.COMM_WORLD
    world.Barrier()
    cpu = time.process_time()
    (propulate if peer else ours)(objective, options)
    gathered = world.gather((spans, time.process_time() - cpu))
    if world.rank == 0:
        began, ended = np.array([span for own, _ in gathered for span in own]).T
        worked = (np.minimum(ended, began.max()) - began).sum()
        figures = {"busy": worked / (world.size * np.ptp(began)), "evaluations": len(began)}
        figures |= {"seconds": ended.max() - began.min(), "cpu": max(cpu for _, cpu in gathered)}
        print(json.dumps(figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figure", choices=DEFAULTS)
    parser.add_argument("--ranks", type=int)
    parser.add_argument("--evals", type=int)
    parser.add_argument("--median", type=float, help="of an evaluation's seconds")
    parser.add_argument("--method", nargs="*", default=["auto", "ilp", "sa", "mpso"])
    parser.add_argument("--lock-step", action="store_true", help="measure that driver instead")
    parser.add_argument("--propulate", metavar="PYTHON", help="also measure Propulate")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name, value in zip(("ranks", "evals", "median"), DEFAULTS[options.figure], strict=True):
        setattr(options, name, getattr(options, name) or value)
    if options.inside:
        measure(options)
        return
    print("method     evaluations  seconds    busy  a CPU second  fills 1,000 ranks from")
    pythons = dict.fromkeys(options.method, sys.executable)
    for name, python in (pythons | {"propulate": options.propulate}).items():
        if python:
            row = report(start(options.ranks, *sys.argv, "--inside", name, python=python))
            rate = row["evaluations"] / row["cpu"]
            limit = f"{rate:12,.0f}  {1000 / rate:20.2f} s" * (options.figure == "rate")
            print(
                f"{name:9}  {row['evaluations']:11}  {row['seconds']:7.1f}  {row['busy']:6.1%}  "
                + limit,
                flush=True,
            )


if __name__ == "__main__":
    main()
