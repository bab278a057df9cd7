#!/bin/bash
# Time a job on several numbers of ranks, and write scaling.csv in the output folder.
# Strong scaling keeps the job as it is. Weak scaling gives each rank the same number of error
# points, so there only the seconds of the errors should stay level.
#SBATCH --job-name={{name}}
#SBATCH --ntasks={{ranks}}
#SBATCH --cpus-per-task=1
#SBATCH --time={{time}}

set -e
cd {{directory}}
{{mpi}}
out={{out}}
rank_counts=({{rank_counts}})
points_a_rank=1000
phases=(setup solve fit errors total)

measure() {
    local kind=$1 ranks=$2
    shift 2
    {{srun}} --ntasks="$ranks" \
        {{run}} "$@" --out "$out/$kind-$ranks" --overwrite
    {{python}} - "$out/$kind-$ranks/summary.json" "$kind" "${phases[@]}" >>"$out/scaling.csv" <<'PYTHON'
import json, sys
_, path, kind, *phases = sys.argv
summary = json.load(open(path))
print(kind, summary["ranks"], *(summary["seconds"][phase] for phase in phases), sep=",")
PYTHON
}

mkdir -p "$out"
(IFS=,; echo "scaling,ranks,${phases[*]}") >"$out/scaling.csv"
for ranks in "${rank_counts[@]}"; do
    measure strong "$ranks"
    measure weak "$ranks" --set "errors.points=$((points_a_rank * ranks))"
done
cat "$out/scaling.csv"
