"""A model that is itself parallel: heat in a rod, whose cells are divided among the ranks.

A heater of some width and power sits somewhere on the rod, whose ends are held at 0. Which heater
gives the temperatures that are wanted? Run by itself, this file is a program:

    mpirun -n 2 python3 rod.py PLACE WIDTH POWER
"""

import sys

import numpy as np
from mpi4py import MPI

CELLS = 2000


def temperatures(place, width, power, comm):
    """At this rank's cells. The equation -T'' = q is integrated twice, across the ranks."""
    x = np.array_split((np.arange(CELLS) + 0.5) / CELLS, comm.size)[comm.rank]
    heat = power * np.exp(-(((x - place) / width) ** 2)) / CELLS

    def running_sum(values):
        return values.cumsum() + (comm.exscan(values.sum()) or 0.0) - values / 2

    bend = running_sum(running_sum(heat) / CELLS)
    return x * comm.allreduce((heat * (1 - x)).sum()) - bend


def misfit(v, comm):
    wanted = temperatures(0.3, 0.1, 50, comm)
    found = temperatures(v["place"], v["width"], v["power"], comm)
    return comm.allreduce(((found - wanted) ** 2).sum()) / CELLS


if __name__ == "__main__":
    given = dict(zip(("place", "width", "power"), map(float, sys.argv[1:]), strict=True))
    value = misfit(given, MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print("misfit =", value)
