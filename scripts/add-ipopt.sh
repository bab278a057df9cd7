#!/usr/bin/env bash
# Build cyipopt against the system's IPOPT, in the environment of the given Python.
set -euo pipefail
cd "$(dirname "$0")/.."
pip() { "$python" -m pip --quiet "$@"; }
python=$1

echo "Building cyipopt, which takes about half a minute."
if pip show cyipopt-wheels > /dev/null 2>&1; then
    # The fork and cyipopt own the same files, so the fork goes first, but only once its
    # replacement is known to build.
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    pip wheel --no-deps --wheel-dir "$scratch" cyipopt
    pip uninstall --yes cyipopt-wheels cyipopt
fi
pip install --editable ".[ipopt]"
