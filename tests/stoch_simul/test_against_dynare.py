"""Exported figures and rules, against the results files of Dynare 5.3."""

import numpy as np
import pytest
from scipy.io import loadmat
from stoch_simul.cases import CASES, REFERENCE

import nlceq_hpc
from nlceq_hpc.analysis.simulation import follow
from nlceq_hpc.paths.scenarios import struck

FIGURES = """steady_state mean var autocorr variance_decomposition contemporaneous_correlation
conditional_variance_decomposition""".split()  # noqa: SIM905


def solved(mod, case):
    order, text = CASES[case]
    settings = {"method.name": "perturbation", "perturbation.order": order, "errors.points": 0}
    return nlceq_hpc.solve(mod(text), settings)


def agree(found, expected, name):
    found, expected = (np.array(list(np.atleast_1d(x)), dtype=float) for x in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("case", [case for case in CASES if "simulated" not in case])
def test_the_exported_file_is_dynares(mod, tmp_path, case):
    solved(mod, case).export(tmp_path / "out.mat")
    ours, theirs = (
        loadmat(path, simplify_cells=True)
        for path in (tmp_path / "out.mat", REFERENCE / f"{case}.mat")
    )
    found, expected = ours["oo_"], theirs["oo_"]
    assert list(found["var_list"]) == list(expected["var_list"])
    assert list(ours["M_"]["exo_names"]) == list(theirs["M_"]["exo_names"])
    for key in ("params", "Sigma_e"):
        agree(ours["M_"][key], theirs["M_"][key], key)
    # In these two, Dynare departs from its manual. test_figures.py has the true values.
    if "filter" in CASES[case][1]:
        expected["autocorr"] = [matrix.T for matrix in expected["autocorr"]]
    if case == "third":
        del expected["autocorr"]
    for key in (key for key in FIGURES if key in expected):
        agree(found[key], expected[key], key)
    for key, response in expected.get("irfs", {}).items():
        agree(found["irfs"][key], response, key)
        agree(ours[key], response, key)
    if "unit_root" not in case:  # Dynare chooses other auxiliary lags
        assert list(ours["M_"]["endo_names"]) == list(theirs["M_"]["endo_names"])
        rules = [key for key in expected["dr"] if key.startswith("gh")]
        assert len(rules) == {1: 2, 2: 6, 3: 12}[CASES[case][0]]
        for key in expected["dr"].keys() & {
            *rules,
            "ys",
            "order_var",
            "inv_order_var",
            "state_var",
        }:
            agree(found["dr"][key], expected["dr"][key], key)


def test_a_pruned_simulation_of_third_order_is_dynares(mod):
    policy = solved(mod, "third_simulated").policy
    theirs = loadmat(REFERENCE / "third_simulated.mat", simplify_cells=True)
    model, shocks = policy.model, theirs["oo_"]["exo_simul"][None]
    start = struck(model, policy.steady.states(model)[None], shocks[:, 0])
    states, variables = follow(policy, start, shocks[:, 1:], None)
    found = dict(zip(model.state_names + model.variable_names, np.hstack([*states, *variables]).T))
    for name, path in zip(theirs["M_"]["endo_names"], theirs["oo_"]["endo_simul"]):
        agree(found[name], path[:-1], name)
