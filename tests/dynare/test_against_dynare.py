"""Steady states and perfect-foresight paths, against the numbers of Dynare 5.3."""

import json
from pathlib import Path

import numpy as np
import pytest

import nlceq_hpc.library
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.model.definition import Scenario
from nlceq_hpc.model.dynare import read_dynare
from nlceq_hpc.paths.exogenous import with_shock_means
from nlceq_hpc.paths.scenario import solve_scenario
from nlceq_hpc.paths.steady import steady_state

HERE = Path(__file__).parent
LIBRARY = Path(nlceq_hpc.library.__file__).parent
REFERENCE = {path.stem: json.loads(path.read_text()) for path in HERE.glob("reference/*.json")}
PATHS = [(name, {}) for name in sorted(REFERENCE) if "path" in REFERENCE[name]] + [
    ("mcp_floor", {"perpendicular": 1}),
    ("mcp_ceiling", {"perpendicular": 1}),
    ("mcp_ceiling", {"symbolic": 1}),
]


def load(name, defines=None):
    folder = LIBRARY if name in ("world", "medium_nk") else HERE / "models"
    return read_dynare(folder / f"{name}.mod", {}, {"N": 2} if name == "world" else defines or {})


def columns(model, variables, exogenous, names):
    """Pick a file's variables, of which some are exogenous states here."""
    known = model.variable_names + [state.name for state in model.exogenous_states]
    return np.concatenate([variables, exogenous], axis=-1)[..., [known.index(n) for n in names]]


def path_of(model, scenario, names, periods=300):
    paths = solve_scenario(model, scenario, periods)
    return columns(model, paths.variables[0], paths.exogenous[0], names)


@pytest.mark.parametrize("name", sorted(REFERENCE))
def test_parameters_shocks_and_steady_state_are_dynares(name):
    model, expected = load(name), REFERENCE[name]
    for key, value in expected["parameters"].items():
        if not key.startswith("occbin_"):  # Dynare's own switches between regimes
            assert model.parameters[key] == pytest.approx(value, rel=1e-12)
    assert list(model.shocks) == expected["shocks"]
    np.testing.assert_allclose(model.covariance, expected["covariance"], rtol=1e-12)
    if model.scenario:  # Dynare keeps the steady state at the path's end
        model = with_shock_means(model, model.scenario.permanent)
    steady = steady_state(model).require("this test")
    found = columns(model, steady.variables, steady.exogenous, expected["variables"])
    np.testing.assert_allclose(found, expected["steady_state"], rtol=0, atol=1e-7)


@pytest.mark.parametrize(("name", "defines"), PATHS, ids=str)
def test_perfect_foresight_path_is_dynares(name, defines):
    model, expected = load(name, defines), REFERENCE[name]
    found = path_of(model, model.scenario, expected["variables"], model.scenario.periods)
    np.testing.assert_allclose(found[:40], expected["path"]["values"], rtol=0, atol=1e-7)


def test_regimes_give_the_path_that_dynare_finds_for_the_same_floor_as_an_mcp_tag():
    expected = REFERENCE["mcp_floor"]
    investment = expected["steady_state"][expected["variables"].index("i")]
    model = read_dynare(HERE / "models/occbin_floor.mod", {"phi": 0.34 / investment})
    found = path_of(model, Scenario(shocks=(("e", 0, -0.05),)), expected["variables"])
    np.testing.assert_allclose(found[:40], expected["path"]["values"], rtol=0, atol=1e-7)


def test_linear_regimes_give_occbins_path():
    # Each surprise starts a new perfect-foresight path from where the last one had got to.
    model, expected = load("occbin_two"), REFERENCE["occbin_two"]
    names, found = expected["variables"], []
    now = dict.fromkeys(names, 0.0)
    for (shock,) in expected["occbin"]["shocks"]:
        initial = {"shadow(-1)": now["shadow"], "demand": now["demand"]}
        found.append(path_of(model, Scenario(initial, (("e", 0, shock),)), names, 100)[0])
        now = dict(zip(names, found[-1]))
    piecewise = expected["occbin"]["piecewise"][: len(found)]
    np.testing.assert_allclose(found, piecewise, rtol=0, atol=1e-7)


def test_limit_that_binds_at_rest_goes_slack_after_good_news():
    model = load("occbin_borrowing")
    b, mu, y = path_of(model, Scenario(shocks=(("e", 0, 0.05),)), ["b", "mu", "y"]).T
    assert b[0] < y[0] - 1e-3 and mu[-1] > 1e-3
    np.testing.assert_allclose(np.minimum(y - b, mu), 0, atol=1e-9)


def test_path_that_needs_negative_capital_is_refused_by_its_equation(read):
    model = read(
        """var k y; varexo drain; model; [name='output'] y = k(-1)^0.3;
        k = 0.9*k(-1) + 0.2*y - drain; end; initval; k = 2; y = 1; end; steady;
        shocks; var drain; periods 2; values 5; end;"""
    )
    with pytest.raises(NumericalError, match="cannot solve .* equation .* in period [12]"):
        solve_scenario(model, model.scenario, 50)


def test_random_walk_with_drift_is_refused_by_name(read):
    model = read("var y a; varexo e; model; y = 0.5*y(+1) + a; a = 0.01 + a(-1) + e; end;")
    with pytest.raises(InputError, match='"a" does not settle'):
        solve_scenario(model, Scenario(), 50)


@pytest.mark.parametrize("block", ["steady_state_model", "initval"])
def test_process_may_centre_on_a_steady_state_value(read, block):
    model = read(
        f"""var y g; varexo e; model; y = 1 + 0.5*y(+1) + g;
        g = 0.5*0.25*steady_state(y) + 0.5*g(-1) + e; end; {block}; y = 4; g = 1; end;"""
    )
    g = path_of(model, Scenario(shocks=(("e", 0, 0.1),)), ["g"], 20)[:, 0]
    np.testing.assert_allclose(g, 1 + 0.1 * 0.5 ** np.arange(20))
    assert len(model.states) == (1 if block == "steady_state_model" else 2)
