#!/usr/bin/env bash
# Install outside the checkout, and use the result as a newcomer would:
# first without IPOPT, then with the extra `ipopt`, which needs the system's library.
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

install() {
    source="nlceq-hpc[$1] @ git+file://localhost$root"
    [ "${case#*-}" = git ] || source="$(echo "$scratch"/dist/*.whl)[$1]"
    if [ "${case%-*}" = uv ]; then
        tools/bin/uv pip install --quiet --python "$case/bin/python" "$source"
    else
        "$case/bin/pip" install --quiet "$source"
    fi
}

for case in "$@"; do
    echo "== $case"
    if [ "${case%-*}" = uv ]; then
        tools/bin/pip install --quiet uv
        tools/bin/uv venv --quiet --python tools/bin/python "$case"
    else
        tools/bin/python -m venv "$case"
    fi
    # With pkg-config blinded, no package could build against an IPOPT that the machine has.
    PKG_CONFIG_LIBDIR=/nonexistent install mpich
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
        nlceq doctor | grep "^note *IPOPT"
        nlceq init
        by_ipopt="nlceq run model.py --set grid.kind=chebyshev --solver ipopt --set grid.degree=2 --overwrite"
        if $by_ipopt 2> refusal; then exit 1; fi
        grep "pip install cyipopt" refusal
        (cd "$scratch" && install ipopt)
        $by_ipopt > /dev/null
        nlceq report results/model
        nlceq slurm many-machines rbc200 | grep "^#SBATCH --ntasks"
    )
done
echo "Every case works: $*"
