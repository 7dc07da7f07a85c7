#!/bin/bash
# A model that is itself parallel. The first argument is the ranks of one evaluation, and the rest
# are those of `mpiswarm run`:
#
#     sbatch jobs/parallel-model.sbatch 2 examples/rod/program.toml -o result.h5
#
# Let the tasks of a node be a multiple of that number, so that no evaluation spans two nodes.
#SBATCH --job-name=mpiswarm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --time=01:00:00
set -eu

# For an MPI of the MPICH family, LAUNCH="srun --mpi=pmi2". LAUNCH=mpirun works too.
read -ra launch <<< "${LAUNCH:-srun --mpi=pmix --kill-on-bad-exit}"

# In a command, {launch} becomes a step of its own on the cores of the group that runs it.
"${launch[@]}" mpiswarm run --ranks-per-eval "$@"
