#!/bin/bash
# One job on MPI ranks across many machines.
# If the time runs out, submit this file again: the run continues where it stopped.
#SBATCH --job-name={{name}}
#SBATCH --ntasks={{ranks}}
#SBATCH --cpus-per-task=1
#SBATCH --time={{time}}
#SBATCH --signal=USR1@{{warning}}

cd {{directory}} || exit
{{mpi}}

{{srun}} \
    {{run}} --out {{out}} --resume
