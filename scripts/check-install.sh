#!/usr/bin/env bash
# Install outside the checkout, and use the result as a newcomer would.
# Arguments choose among pip-wheel, pip-git, uv-wheel and uv-git; the default is all four.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export NLCEQ_CACHE=$scratch/cache
[ $# -gt 0 ] || set -- pip-wheel pip-git uv-wheel uv-git

"${PYTHON:-python3}" -m venv tools
tools/bin/pip wheel --quiet --no-deps --wheel-dir dist "$root"

for case in "$@"; do
    echo "== $case"
    source="nlceq-hpc[mpich] @ git+file://localhost$root"
    [ "${case#*-}" = git ] || source="$(echo "$scratch"/dist/*.whl)[mpich]"
    if [ "${case%-*}" = uv ]; then
        tools/bin/pip install --quiet uv
        tools/bin/uv venv --quiet --python tools/bin/python "$case"
        tools/bin/uv pip install --quiet --python "$case/bin/python" "$source"
    else
        tools/bin/python -m venv "$case"
        "$case/bin/pip" install --quiet "$source"
    fi
    (
        PATH=$scratch/$case/bin:$PATH
        mkdir "$case/work" && cd "$case/work"
        nlceq list | grep rbc200_accurate
        mpirun -n 2 python -m nlceq_hpc run
        python - <<'PY'
import json

summary = json.load(open("results/rbc200/summary.json"))
assert (summary["nodes"], summary["ranks"]) == (801, 2), summary
assert summary["errors"]["equations"]["euler"]["max"] <= 2e-3, summary
assert summary["errors"]["global"]["max"] <= 2e-2, summary
PY
        nlceq run world --set errors.points=50 > /dev/null
        nlceq init && nlceq run job.toml --solver ipopt --set grid.degree=2 > /dev/null
        nlceq report results/job
        nlceq slurm many-machines rbc200 | grep "^#SBATCH --ntasks"
    )
done
echo "Every case works: $*"
