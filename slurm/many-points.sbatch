#!/bin/bash
# A sweep on MPI ranks, which take its points as they come free.
# If the time runs out, submit this file again: only the missing points are solved.
#SBATCH --job-name={{name}}
#SBATCH --ntasks={{ranks}}
#SBATCH --cpus-per-task=1
#SBATCH --time={{time}}
#SBATCH --signal=USR1@{{warning}}

cd {{directory}} || exit
{{mpi}}

{{srun}} \
    {{run}} --out {{out}} --resume
