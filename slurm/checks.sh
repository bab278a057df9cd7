# What check-templates.sh and check-faults.sh share. They work in a temporary folder.
# PYTHON names the interpreter; the default is the checkout's .venv.
set -Eeuo pipefail
here=$(cd "$(dirname "$0")" && pwd)
python=${PYTHON:-$here/../.venv/bin/python}
folder=$(mktemp -d --tmpdir="${PRIVATE_CLUSTER:-}") # the hosts share no other temporary folder
cd "$folder"
trap 'tail -n 20 slurm-*.out >&2; echo "FAILED at line $LINENO of ${BASH_SOURCE[0]}" >&2' ERR
trap 'rm -rf "$folder"' EXIT

# Two ranks on each host of a test cluster, so that they share memory and cross the network.
ranks=2
[[ -z ${PRIVATE_CLUSTER:-} ]] || ranks=$((2 * $(grep -c ' node' "$PRIVATE_CLUSTER/hosts")))

# Its node values are many enough to bypass rank 0.
wide=(rbc200 --set model.parameters.countries=30 --set grid.level=2 --set errors.points=24
    --set errors.draws=50)

nlceq() { "$python" -m nlceq_hpc "$@"; }

# fill NAME TEMPLATE JOB...: write NAME.sbatch, for a run into the folder NAME.
fill() { nlceq slurm "$2" --ranks "$ranks" --time 10 --out "$1" "${@:3}" >"$1.sbatch"; }

# same FIRST SECOND RANKS: the second run had that many ranks, and the first one's results.
same() {
    "$python" - "$@" <<'PYTHON'
import sys
import numpy as np
import nlceq_hpc

first, second = map(nlceq_hpc.load, sys.argv[1:3])
assert second.summary["ranks"] == int(sys.argv[3]), second.summary["ranks"]
ours, theirs = (solution.policy.to_arrays() for solution in (first, second))
gaps = [np.abs(1.0 * ours[k] - theirs[k]).max(initial=0) for k in ours if ours[k].dtype.kind in "fiub"]
ours, theirs = (solution.summary["errors"]["global"] for solution in (first, second))
gap = np.max([*gaps, *(abs(ours[k] - theirs[k]) for k in ("max", "mean"))])
assert gap <= 1e-10, gap
print(f"ok: {sys.argv[2]}, within {gap:.0e} of one process")
PYTHON
}

wait_until() {
    for _ in {1..3000}; do
        "$@" && return
        sleep 0.1
    done
    false
}
has_left_queue() { [[ -z $(squeue --noheader --states=PD,CF,R,CG --jobs="$1" 2>/dev/null) ]]; }
