#!/usr/bin/env bash
# Install on each Python that pyproject.toml declares, and run a part of the tests there.
# Arguments choose among 3.11, 3.12, 3.13, 3.14 and oldest; the default is all five.
# "oldest" is Python 3.11 with the least version that is declared of every dependency.
# Each needs pythonX.Y on PATH. TESTS replaces the tests to run: TESTS=tests runs them all.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export NLCEQ_CACHE=$scratch/cache OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
cd "$root"
[ $# -gt 0 ] || set -- $(sed -n 's/.*Python :: \(3\.[0-9]*\).*/\1/p' pyproject.toml) oldest
# Between them, these use every dependency.
: "${TESTS:=tests/release tests/paths/test_reference.py tests/approximation/test_grids.py
    tests/cli/test_doctor.py tests/report/test_exports.py
    tests/test_docs.py::test_examples_run[docs/gallery/portfolio.md]}"

least_versions() {
    "$1" - <<'PY'
import re
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["mpich"] + extras["ipopt"]:
    print("{}=={}".format(*re.match(r"([\w-]+)>=([\w.]+)", requirement).groups()))
PY
}

for case in "$@"; do
    echo "== $case"
    python=python${case/oldest/3.11}
    "$python" -m venv "$scratch/$case" || { echo "$python must be on PATH" >&2; exit 1; }
    (
        PATH=$scratch/$case/bin:$PATH
        pins=
        [ "$case" != oldest ] || pins=$(least_versions python)
        pip install --quiet --editable ".[mpich,ipopt]" pytest pytest-mpi $pins
        pip freeze | grep -iE '^(numpy|scipy|h5py|mpi|tasmanian|cyipopt|threadpool|matplotlib)' | xargs
        mpirun -n 2 python -m pytest -q --only-mpi -p no:cacheprovider tests/methods/test_on_ranks.py
        python -m pytest -q -m "not slow and not mpi" -p no:cacheprovider $TESTS
    )
done
echo "Every case passes: $*"
