"""The words that start an MPI program on one seat's ranks, from inside a job or from none."""

import os
import shutil
import subprocess
import sys
from collections import Counter
from functools import cache

from ..errors import InputError
from . import launch
from .children import child_environment
from .probe import is_open_mpi
from .seats import Seat

ALLOCATION = ("SLURM_JOBID", "SLURM_JOB_ID", "SLURM_NODELIST", "SLURM_JOB_NODELIST")
"""From these an `mpiexec` would start its daemons on every node of the job, not just here."""


def launch_words(seat: Seat, devices: dict[str, str]) -> list[str]:
    """The launcher is told to bind nothing, since its numbers for cores are not the system's;
    `taskset` then keeps each rank to the seat's cores. `devices` are the variables to set."""
    outer, hosts = launch.launcher(), Counter(seat.hosts)
    words = _srun(hosts) if outer and outer.name == launch.SRUN else _mpiexec(hosts, outer)
    if len(hosts) == 1 and (taskset := shutil.which("taskset")):
        words += [taskset, "-c", ",".join(map(str, seat.cores))]
    if len(hosts) == 1 and devices:  # which srun would set afresh
        words += ["env", *(f"{name}={value}" for name, value in devices.items())]
    return words


def _srun(hosts: Counter[str]) -> list[str]:
    here = os.environ.get("SLURMD_NODENAME")  # which need not be its host name
    names = [here] if here and len(hosts) == 1 else [host.partition(".")[0] for host in hosts]
    words = ["srun", "--overlap", "--whole", "--cpu-bind=none", "--kill-on-bad-exit"]
    words += [f"--ntasks={hosts.total()}", f"--nodes={len(hosts)}", f"--nodelist={','.join(names)}"]
    words.append(f"--ntasks-per-node={max(hosts.values())}")
    offered = {"pmix": os.environ.get("PMIX_RANK"), "pmi2": os.environ.get("PMI_FD")}
    plugin = next((name for name, given in offered.items() if given), None)
    return words + [f"--mpi={plugin}"] * bool(plugin)


def _mpiexec(hosts: Counter[str], outer: launch.Launch | None) -> list[str]:
    path, open_mpi = _found()
    words = [path, "-n", str(hosts.total())]
    if open_mpi:
        words += ["--oversubscribe", "--bind-to", "none"]
        # A job that runs as root has been given consent already.
        words += ["--allow-run-as-root"] * bool(outer and os.geteuid() == 0)
    if len(hosts) > 1:
        listed = ",".join(f"{host}:{count}" for host, count in hosts.items())
        return [*words, "--host" if open_mpi else "-hosts", listed]
    unset = [f"--unset={name}" for name in ALLOCATION if name in os.environ]
    return ["env", *unset] * bool(unset) + words


@cache
def _found() -> tuple[str, bool]:
    """The `mpiexec` that a shell would run, and whether it is Open MPI's."""
    beside = os.pathsep.join([os.environ.get("PATH", ""), os.path.dirname(sys.executable)])
    if not (path := shutil.which("mpiexec", path=beside)):
        raise InputError("{launch} needs mpiexec, which is not on the PATH")
    asked = subprocess.run([path, "--version"], capture_output=True, env=child_environment())
    return path, is_open_mpi(asked.stdout.decode(errors="replace"))
