#!/bin/bash
# A long job on MPI ranks. Near its time limit it saves its work and goes back into the queue.
#SBATCH --job-name={{name}}
#SBATCH --ntasks={{ranks}}
#SBATCH --cpus-per-task=1
#SBATCH --time={{time}}
#SBATCH --signal=USR1@{{warning}}
#SBATCH --requeue
#SBATCH --open-mode=append

cd {{directory}} || exit
{{mpi}}
most_restarts=50

{{srun}} \
    {{run}} --out {{out}} --resume
status=$?

# 75 means stopped and resumable. Any other failure would only happen again.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
