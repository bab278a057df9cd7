"""The planner's conditions, against closed forms. Dynare's own figures are in reference/."""

from pathlib import Path

import numpy as np
import pytest

from nlceq_hpc import InputError, solve, solve_paths

EXAMPLE = Path(__file__).parents[2] / "examples" / "ramsey_zlb.mod"
PHILLIPS = """var pi x u; varexo e; model; pi = 0.99*pi(+1) + 0.1*x + u; u = 0.5*u(-1) + e; end;
planner_objective pi^2 + 0.25*x^2;\n"""
PLANNER = "ramsey_model(planner_discount=0.99);"


def test_planner_steers_the_price_level_back(mod):
    # Clarida, Gali and Gertler (1999): the output gap falls with the price level, by kappa/weight.
    path = solve_paths(mod(PHILLIPS + PLANNER), shocks={"e": [0.01]}, all_periods=True)
    assert path["pi"][0] > 0.005
    np.testing.assert_allclose(path["x"], -0.1 / 0.25 * np.cumsum(path["pi"]), atol=1e-9)


def test_global_rule_of_a_planner_with_no_past_promises_is_galis(mod):
    # Gali (2015), section 5.2.2, with beta = 0.99, kappa = 0.1, a weight of 0.25 and rho = 0.5.
    a = 0.25 / (0.25 * 1.99 + 0.1**2)
    root = (1 - np.sqrt(1 - 4 * 0.99 * a**2)) / (2 * a * 0.99)
    solution = solve(mod(PHILLIPS + PLANNER + "shocks; var e; stderr 0.01; end;"))
    found = solution.evaluate({"MULT_1(-1)": [0.0], "u": [0.01]})
    assert found["pi"] == pytest.approx(0.01 * root / (1 - root * 0.99 * 0.5), rel=1e-7)


def test_planner_holds_the_rate_at_zero_after_the_need_has_passed():
    path = solve_paths(EXAMPLE, shocks={"e": [0.02]}, all_periods=True)
    natural = np.exp(-path["d"]) / 0.994 - 1
    assert path["r"].min() > -1e-12
    assert (path["r"] < 1e-10).sum() > (natural < 0).sum() > 0
    assert path["pi"].max() > 1.0001


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("end;", "x = -pi; end;", "nothing to choose; take out the policy rule"),
        ("0.1*x", "0.1*max(x, -1)", "put bounds in ramsey_constraints"),
        ("pi^2 + 0.25*x^2", "u^2", "no instrument can move|appears in no"),
        ("0.99);", "0.99, instruments=(i));", 'the instrument "i" is no variable'),
    ],
)
def test_ill_posed_problem_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read((PHILLIPS + PLANNER).replace(old, new))
