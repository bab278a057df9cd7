#!/bin/bash
# Run every template at small size, and compare its errors with those of a run without SLURM:
#     slurm/private-cluster.sh slurm/check-templates.sh
# PYTHON names the interpreter; the default is the checkout's .venv.
set -euo pipefail
python=${PYTHON:-$(cd "$(dirname "$0")/.." && pwd)/.venv/bin/python}
folder=$(mktemp -d)
cd "$folder"
trap 'tail -n 20 slurm-*.out >&2; echo "FAILED; the files are in $folder" >&2' ERR
set -E

small=(rbc200 --set model.parameters.countries=10 --set errors.points=200)
# IPOPT makes the run slow enough to be stopped part of the way through.
slow=(rbc200 --set model.parameters.countries=40 --set errors.points=200 --solver ipopt)

fill() { "$python" -m nlceq_hpc slurm "$@" --ranks 2 --time 10 --out "$1" >"$1.sbatch"; }

same_errors() {
    "$python" - "$@" <<'PYTHON'
import json, math, sys
first, second = (json.load(open(f"{folder}/summary.json")) for folder in sys.argv[1:])
assert second["ranks"] == 2, second["ranks"]
errors = first["errors"]["global"], second["errors"]["global"]
assert all(math.isclose(errors[0][key], errors[1][key], rel_tol=1e-8) for key in ("max", "mean")), errors
print(f"ok: {sys.argv[2]}")
PYTHON
}

wait_until() {
    for _ in {1..3000}; do
        "$@" && return
        sleep 0.1
    done
    false
}
has_left_queue() { [[ -z $(squeue --noheader --jobs="$1") ]]; }

"$python" -m nlceq_hpc run "${small[@]}" --out plain &>plain.log
for template in one-machine many-machines; do
    fill "$template" "${small[@]}"
    sbatch --quiet --wait "$template.sbatch"
    same_errors plain "$template"
done

fill sweep "${small[@]}" --vary model.parameters.countries=3,10
sbatch --quiet --wait sweep.sbatch
test -f sweep/1/solution.h5
same_errors plain sweep/2

fill scaling "${small[@]}"
sbatch --quiet --wait scaling.sbatch
test "$(wc -l <scaling/scaling.csv)" = 5
same_errors plain scaling/strong-2

# scancel sends the signal that SLURM itself sends near the time limit.
"$python" -m nlceq_hpc run "${slow[@]}" --out plain-slow &>plain-slow.log
fill requeue "${slow[@]}"
job=$(sbatch --parsable requeue.sbatch)
wait_until test -s requeue/checkpoint.journal
scancel --signal=USR1 "$job"
wait_until has_left_queue "$job"
grep "stopped by SIGUSR1" "slurm-$job.out"
grep "batches were saved" "slurm-$job.out"
same_errors plain-slow requeue

rm -r "$folder"
echo "Every template ran."
