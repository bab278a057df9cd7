"""The piecewise-linear method against nonlinear paths of linear regimes, and published moments."""

import numpy as np
import pytest

from nlceq_hpc import InputError, NumericalError, expect, maximum, minimum, solve, solve_paths
from nlceq_hpc.analysis.simulation import Histories, Simulation

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the domain")


def piecewise(job, logs=False, method="piecewise-linear", **parameters):
    settings = {"method.name": method, "perturbation.logs": logs, "errors.points": 0}
    return solve(job, settings, parameters=parameters)


def tangled(m):
    """Linear but for nested kinks, a kink with a lead, and one that the steady state lies on."""
    k = m.state("k", guess=0, domain=(-1, 1))
    u, v = m.ar1("u", 0.9, 0.1, domain=(-1, 1)), m.ar1("v", -0.5, 0.1, domain=(-1, 1))
    x, r = m.control("x", guess=0), m.control("r", guess=0)
    m.equation("demand", x == expect(0.5 * x.next - 0.1 * maximum(x.next + v.next, -0.2)) - r + u)
    m.equation("corridor", r == minimum(0.1, maximum(-0.05, 0.3 * x + 0.2 * k)))
    m.law(k, 0.6 * k + 0.1 * x + 0.1 * abs(v))


def quadratic_planner(m):
    j = m.index("goods", 3)
    k = m.state("k", over=j, guess=0, domain=(-1, 1))
    z = m.ar1("z", 0.8, 0.1, domain=(-1, 1))
    i = m.control("i", over=j, guess=0, lower=-0.05, upper=0.1)
    m.maximize(-((k - z) ** 2).sum() - (i**2).sum() - i.sum() ** 2, discount=0.9)
    m.law(k, 0.9 * k + i)


@pytest.mark.parametrize("model", [tangled, quadratic_planner])
def test_linear_regimes_give_the_nonlinear_solvers_first_step(model):
    solution = piecewise(model)
    states = np.random.default_rng(0).uniform(-1, 1, (200, len(solution.states)))
    found, expected = (
        solution.evaluate(states),
        solve_paths(model, states, {"horizon.periods": 250}),
    )
    for name in set(found) - {"value"}:  # a policy's value counts the shocks, and a path has none
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-8, err_msg=name)
    alone = np.vstack([solution.evaluate(state).array for state in states[:10]])
    np.testing.assert_allclose(alone, found.array[:10], rtol=0, atol=1e-12)


def test_spell_that_starts_far_ahead_is_foreseen():
    def model(m):
        z, y = m.ar1("z", 0.98, 0.1), m.control("y", guess=0)
        m.equation("sum", y == 0.99 * expect(y.next) + maximum(0, 0.1 - abs(z - 0.3)))

    z = 2 * 0.98 ** np.arange(1000)  # between 0.2 and 0.4 from period 80 to period 113
    expected = np.maximum(0, 0.1 - np.abs(z - 0.3)) @ 0.99 ** np.arange(1000)
    assert piecewise(model).evaluate({"z": [2]})["y"] == pytest.approx(expected, rel=1e-10)


def no_solution(m):
    """Below z = -1, neither side of the kink is consistent."""
    z, y = m.ar1("z", 0.5, 0.1), m.control("y", guess=0)
    m.equation("level", y == z + 2 * minimum(0, y + 1))


def undetermined(m):
    z, y = m.ar1("z", 0.5, 0.1), m.control("y", guess=0)
    m.equation("level", y == z + minimum(0, y + 1))


def never_returns(m):
    z, y = m.ar1("z", 0.9999, 0.001), m.control("y", guess=0)
    m.equation("level", y == 0.999 * expect(y.next) + z - 0.5 * minimum(0, z + 1))


@pytest.mark.parametrize("model", [no_solution, undetermined, never_returns])
def test_point_with_no_verified_path_has_no_value_and_spoils_no_other(model):
    solution = piecewise(model)
    states = np.array([[-0.5], [-2.0], [0.3]])
    found = solution.policy(states)
    assert np.isnan(found[1]).all()
    linear = piecewise(model, method="perturbation").policy(states)
    np.testing.assert_allclose(found[::2], linear[::2], rtol=1e-12)
    with pytest.raises(NumericalError, match="no finite value in row 2"):
        solution.evaluate(states)


def simulated(solution):
    found = Histories(solution.policy, solution.starting_state(), 200, 50)((0, 1000))
    return Simulation(solution.policy, found["states"], found["variables"], None)


def test_zero_lower_bound_has_the_published_moments():
    """Guerrieri and Iacoviello, Table B."""
    simulation = simulated(piecewise("nk_zlb", logs=True, discount_today=1))
    moments = simulation.moments["log_y"]
    assert simulation.binding["interest rule"] == pytest.approx(0.042, abs=0.003)
    assert moments["sd"] == pytest.approx(0.0144, abs=0.0003)
    assert moments["skewness"] == pytest.approx(-0.22, abs=0.04)
    assert simulation.paths["r"].min() == pytest.approx(0, abs=1e-12)


def test_borrowing_limit_has_the_published_moments_of_consumption():
    """Guerrieri and Iacoviello, Table D. For their share at the limit, see docs/perturbation.md."""
    moments = simulated(piecewise("borrowing")).moments["log_c"]
    assert moments["mean"] == pytest.approx(-0.0513, abs=0.0005)
    assert moments["sd"] == pytest.approx(0.0346, abs=0.0005)
    assert moments["skewness"] == pytest.approx(-0.22, abs=0.04)


def test_logs_leave_a_multiplier_free_to_reach_zero():
    found = piecewise("borrowing", logs=True).evaluate({"b": [1, 1], "y": [0.9, 1.1]})
    assert found["b(+1)"][0] == pytest.approx(0.9) and found["mu"][0] > 0
    assert found["b(+1)"][1] < 1.1 and found["mu"][1] == pytest.approx(0, abs=1e-14)


def test_model_with_no_kink_gets_its_first_order_solution():
    states = [[0.9, 0.1]]
    expected = piecewise("growth", method="perturbation").evaluate(states).array
    np.testing.assert_allclose(piecewise("growth").evaluate(states).array, expected, rtol=1e-13)


def test_second_order_is_refused():
    with pytest.raises(InputError, match="of first order"):
        solve("borrowing", {"method.name": "piecewise-linear", "perturbation.order": 2})
