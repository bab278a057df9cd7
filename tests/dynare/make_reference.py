"""Run Dynare under Octave on the test models, and store its numbers in reference/.

Usage: python tests/dynare/make_reference.py [NAME ...]
"""

import functools
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.io import loadmat

HERE = Path(__file__).parent
LIBRARY = HERE.parents[1] / "nlceq_hpc" / "library"
STORED_PERIODS = 40

# Dynare's default tolerances, near 1e-5, are too loose for a comparison at 1e-7.
PREAMBLE = b"""options_.solve_tolf = 1e-13; options_.solve_tolx = 1e-14;
options_.dynatol.f = 1e-11; options_.dynatol.x = 1e-11;
options_.lmmcp.TolFun = 1e-12; options_.nograph = 1; options_.nomoments = 1;
"""
# The bundled files hold no commands: (text before, text after).
BUNDLED = {
    "medium_nk": (b"", b"stoch_simul(order=2, irf=0);\n"),
    "world": (b"@#define N = 2\n", b"stoch_simul(order=2, irf=0);\n"),
}
ENDOGENOUS_LAG, SHOCK_LAG = 1, 3  # types in M_.aux_vars


def run_dynare(name):
    """Return Dynare's `M_` and `oo_` for a model."""
    before, after = BUNDLED.get(name, (b"", b""))
    source = (LIBRARY if name in BUNDLED else HERE / "models") / f"{name}.mod"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(HERE / "models" / "region.inc", folder)
        # A fixed name, since Octave cannot run a file named after one of its functions.
        Path(folder, "subject.mod").write_bytes(PREAMBLE + before + source.read_bytes() + after)
        script = "dynare subject; save('-v7', 'out.mat', 'M_', 'oo_')"
        done = subprocess.run(
            ["octave-cli", "--eval", script], cwd=folder, capture_output=True, timeout=120
        )
        if done.returncode:
            raise RuntimeError(f"{name}:\n{(done.stdout + done.stderr).decode('latin-1')[-1500:]}")
        stored = loadmat(Path(folder, "out.mat"), simplify_cells=True)
    return stored["M_"], stored["oo_"]


def names(cell):
    return [str(name) for name in np.atleast_1d(cell)]


def state_name(model, index):
    """Name the lag of variable `index`, seeing through Dynare's auxiliary lags."""
    auxiliaries = model["aux_vars"]
    for auxiliary in [auxiliaries] if isinstance(auxiliaries, dict) else auxiliaries:
        if auxiliary["endo_index"] == index + 1 and auxiliary["type"] in (
            ENDOGENOUS_LAG,
            SHOCK_LAG,
        ):
            origin = model["endo_names" if auxiliary["type"] == ENDOGENOUS_LAG else "exo_names"]
            name = names(origin)[int(auxiliary["orig_index"]) - 1]
            return f"{name}({int(auxiliary['orig_lead_lag']) - 1})"
    return f"{names(model['endo_names'])[index]}(-1)"


def rules(model, found):
    order = np.atleast_1d(found["order_var"]).astype(int) - 1
    rows = np.argsort(order)[: int(model["orig_endo_nbr"])]
    states = order[int(model["nstatic"]) :][: int(model["nspred"])]
    # A planner's multiplier that never leaves zero is left out.
    moves = np.abs(np.c_[found["ghu"], found["ys"][order]]).max(axis=1)[np.argsort(order)]
    labels = [state_name(model, index) for index in states]
    kept = np.array([moves[k] > 1e-10 or "MULT_" not in s for k, s in zip(states, labels)], bool)
    by = {"x": kept, "u": np.ones(int(model["exo_nbr"]), bool)}
    result = {"states": [label for label, keep in zip(labels, kept) if keep]}
    for key in ("ghx", "ghu", "ghxx", "ghxu", "ghuu", "ghs2"):
        if key in found:
            matrix = np.reshape(found[key], (len(order), -1))[rows]
            columns = 0 if key == "ghs2" else functools.reduce(np.kron, map(by.get, key[2:]))
            result[key] = matrix[:, columns].tolist()
    return result


def summarise(model, results):
    count, shocks = int(model["orig_endo_nbr"]), names(model["exo_names"])
    summary = {
        "dynare": model["dynare_version"],
        "variables": names(model["endo_names"])[:count],
        "shocks": shocks,
        "parameters": dict(zip(names(model["param_names"]), np.ravel(model["params"]).tolist())),
        "covariance": np.atleast_2d(model["Sigma_e"]).astype(float).tolist(),
        "steady_state": np.ravel(results["steady_state"])[:count].tolist(),
    }
    if "occbin" in results:
        simulated = results["occbin"].get("simul", results["occbin"])
        summary["occbin"] = {
            "shocks": np.reshape(simulated["shocks_sequence"], (-1, len(shocks))).tolist(),
            "piecewise": simulated["piecewise"][:, :count].tolist(),
            "linear": simulated["linear"][:, :count].tolist(),
        }
    elif "deterministic_simulation" in results:
        if not results["deterministic_simulation"]["status"]:
            raise RuntimeError("Dynare found no perfect-foresight path")
        first = int(model["maximum_lag"])
        kept = slice(first, first + STORED_PERIODS)
        summary["path"] = {
            "shocks": np.reshape(results["exo_simul"], (-1, len(shocks)))[kept].tolist(),
            "values": results["endo_simul"].T[kept, :count].tolist(),
        }
    else:
        # With no `steady` command, oo_.steady_state still holds the starting values.
        summary["steady_state"] = np.ravel(results["dr"]["ys"])[:count].tolist()
        summary["rules"] = rules(model, results["dr"])
    return summary


def main():
    every = sorted(path.stem for path in (HERE / "models").glob("*.mod")) + list(BUNDLED)
    for name in sys.argv[1:] or every:
        summary = summarise(*run_dynare(name))
        (HERE / "reference" / f"{name}.json").write_text(json.dumps(summary) + "\n")
        print(name)


if __name__ == "__main__":
    main()
