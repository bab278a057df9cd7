#!/bin/bash
# A parameter sweep: one array task, and one numbered folder, for each setting.
# Submitting this file again finishes only what is unfinished.
#SBATCH --job-name={{name}}
#SBATCH --array=1-{{count}}
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task={{ranks}}
#SBATCH --time={{time}}
#SBATCH --signal=B:USR1@{{warning}}

cd {{directory}} || exit
settings=(
    {{settings}}
)

exec {{run}} --set "${settings[SLURM_ARRAY_TASK_ID - 1]}" \
    --out {{out}}/"$SLURM_ARRAY_TASK_ID" --resume --workers "$SLURM_CPUS_PER_TASK"
