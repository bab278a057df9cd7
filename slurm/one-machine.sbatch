#!/bin/bash
# One job on the cores of one machine. It needs no MPI library.
# If the time runs out, submit this file again: the run continues where it stopped.
#SBATCH --job-name={{name}}
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task={{ranks}}
#SBATCH --time={{time}}
#SBATCH --signal=B:USR1@{{warning}}

cd {{directory}} || exit

# exec, so that the warning signal reaches the run and not this shell.
exec {{run}} --out {{out}} --resume --workers "$SLURM_CPUS_PER_TASK"
