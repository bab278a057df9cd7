"""Steady states and perfect-foresight paths, against the numbers of Dynare 5.3."""

import json
from pathlib import Path

import numpy as np
import pytest

import nlceq_hpc.library
from nlceq_hpc import InputError, NumericalError, solve, solve_paths
from nlceq_hpc.model.dynare import read_dynare
from nlceq_hpc.steady_state.processes import with_shock_means
from nlceq_hpc.steady_state.search import steady_state

HERE = Path(__file__).parent
LIBRARY = Path(nlceq_hpc.library.__file__).parent
REFERENCE = {path.stem: json.loads(path.read_text()) for path in HERE.glob("reference/*.json")}
PATHS = [(name, {}) for name in sorted(REFERENCE) if "path" in REFERENCE[name]] + [
    ("mcp_floor", {"perpendicular": 1}),
    ("mcp_ceiling", {"perpendicular": 1}),
    ("mcp_ceiling", {"symbolic": 1}),
]


def load(name):
    folder = LIBRARY if name in ("world", "medium_nk") else HERE / "models"
    return read_dynare(folder / f"{name}.mod", {}, {"N": 2} if name == "world" else {})


def path_of(file, names, **arguments):
    table = solve_paths(file, all_periods=True, **arguments)
    return np.column_stack([table[name] for name in names])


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
    names = model.variable_names + [state.name for state in model.exogenous_states]
    values = dict(zip(names, [*steady.variables, *steady.exogenous]))
    found = [values[name] for name in expected["variables"]]
    np.testing.assert_allclose(found, expected["steady_state"], rtol=0, atol=1e-7)


@pytest.mark.parametrize(("name", "defines"), PATHS, ids=str)
def test_perfect_foresight_path_is_dynares(name, defines):
    expected, file = REFERENCE[name], HERE / "models" / f"{name}.mod"
    settings = {f"model.defines.{key}": value for key, value in defines.items()}
    found = path_of(file, expected["variables"], settings=settings)
    np.testing.assert_allclose(found[:40], expected["path"]["values"], rtol=0, atol=1e-7)


def test_regimes_give_the_path_that_dynare_finds_for_the_same_floor_as_an_mcp_tag():
    expected = REFERENCE["mcp_floor"]
    investment = expected["steady_state"][expected["variables"].index("i")]
    found = path_of(
        HERE / "models/occbin_floor.mod",
        expected["variables"],
        settings={"horizon.periods": 300},
        parameters={"phi": 0.34 / investment},
        shocks={"e": [-0.05]},
    )
    np.testing.assert_allclose(found[:40], expected["path"]["values"], rtol=0, atol=1e-7)


def test_linear_regimes_give_occbins_path():
    # After each surprise, OccBin takes the first step of a new perfect-foresight path.
    expected = REFERENCE["occbin_two"]
    piecewise = dict(zip(expected["variables"], np.transpose(expected["occbin"]["piecewise"])))
    states = {"shadow(-1)": np.r_[0, piecewise["shadow"][:-1]], "demand": piecewise["demand"]}
    found = solve_paths(HERE / "models/occbin_two.mod", states)
    for name, values in piecewise.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-7)


def test_limit_that_binds_at_rest_goes_slack_after_good_news():
    file = HERE / "models/occbin_borrowing.mod"
    b, mu, y = path_of(file, ["b", "mu", "y"], shocks={"e": [0.05]}).T
    assert b[0] < y[0] - 1e-3 and mu[-1] > 1e-3
    np.testing.assert_allclose(np.minimum(y - b, mu), 0, atol=1e-9)


def test_path_that_needs_negative_capital_is_refused_by_its_equation(mod):
    file = mod(
        """var k y; varexo drain; model; [name='output'] y = k(-1)^0.3;
        k = 0.9*k(-1) + 0.2*y - drain; end; initval; k = 2; y = 1; end; steady;
        shocks; var drain; periods 2; values 5; end;"""
    )
    with pytest.raises(NumericalError, match="cannot solve .* equation .* in period [12]"):
        solve_paths(file)


def test_random_walk_with_drift_is_refused_by_name(mod):
    file = mod("var y a; varexo e; model; y = 0.5*y(+1) + a; a = 0.01 + a(-1) + e; end;")
    with pytest.raises(InputError, match='"a" does not settle'):
        solve(file)


def test_global_solution_of_a_linear_model_with_a_unit_root_is_dynares_rule():
    expected, solution = REFERENCE["unit_root"], solve(HERE / "models/unit_root.mod")
    found = solution.evaluate({"level(-1)": [2.01], "demand": [0.005]})
    rules = expected["rules"]
    moved = np.array(rules["ghx"])[:, 0] * 0.01 + np.array(rules["ghu"])[:, 0] * 0.005
    for name, value in zip(expected["variables"][:3], expected["steady_state"] + moved):
        assert found[name] == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize("block", ["steady_state_model", "initval"])
def test_process_may_centre_on_a_steady_state_value(mod, block):
    file = mod(
        f"""var y g; varexo e; model; y = 1 + 0.5*y(+1) + g;
        g = 0.5*0.25*steady_state(y) + 0.5*g(-1) + e; end; {block}; y = 4; g = 1; end;"""
    )
    g = path_of(file, ["g"], shocks={"e": [0.1]})[:20, 0]
    np.testing.assert_allclose(g, 1 + 0.1 * 0.5 ** np.arange(20))
    assert len(read_dynare(file).states) == (1 if block == "steady_state_model" else 2)
