"""The estimate of the variables' errors, where it could flatter a solution."""

from pathlib import Path

import closed_forms
import numpy as np
import pytest
import true_solutions

import nlceq_hpc
from nlceq_hpc import exp, maximum
from nlceq_hpc.accuracy.sample_points import visited_states
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.solution.solution import Solution

FAULTS = Path(__file__).parents[1] / "data" / "faults"
pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")


def estimate(solution):
    return solution.summary["errors"]["policy"]["max"]


def lognormals(m):
    z = m.ar1("z", 0, 0.5, over=m.index("n", 7))
    m.equation("mean", m.control("y", guess=1) == exp(z.next).mean())


@pytest.mark.parametrize("shocks", [4, 7, 10])
def test_many_shocks_have_their_mean_and_an_honest_error(shocks):
    solution = nlceq_hpc.solve(lognormals, parameters={"n": shocks})
    true = abs(solution.evaluate(np.zeros((1, shocks)))["y"][0] / np.exp(0.125) - 1)
    assert true < 1e-4 and true / 3 < estimate(solution) < max(30 * true, 1e-4)


@pytest.mark.slow
def test_seven_persistent_shocks_have_their_closed_form():
    solution = nlceq_hpc.solve(FAULTS / "seven_shocks.py", {"target.seconds": 1000})
    z = np.random.default_rng(0).normal(0, 0.577, (50, 7))
    true = np.abs(
        solution.evaluate(z)["y"] / (np.exp(0.125) * np.exp(z / 2).mean(axis=1)) - 1
    ).max()
    assert true < 1e-4 and true / 3 < estimate(solution) < 30 * true


def option(m):
    j = m.index("n", 1)
    z = m.ar1("z", 0, 1, over=j)
    m.equation("price", m.control("p", guess=1) == maximum(z.next.sum() / len(j) ** 0.5, 0.3))


@pytest.mark.parametrize("shocks", [1, 2, 3])
def test_the_error_of_the_solvers_rule_at_a_kink_is_counted(shocks):
    settings = {"risk": {"treatment": "iterate", "nodes": 4}, "grid.degree": 2}
    solution = nlceq_hpc.solve(option, settings, parameters={"n": shocks})
    exact = 0.3 + 0.2667612421172099  # from the normal density and its tail at 0.3
    true = abs(solution.evaluate(np.zeros((1, shocks)))["p"][0] / exact - 1)
    assert true > 1e-3 and true / 2 < estimate(solution) < 2 * true


@pytest.mark.slow
def test_a_firm_that_cannot_sell_its_capital_has_an_honest_error():
    settings = {"target": {"tolerance": 5e-3, "seconds": 1000}}
    solution = nlceq_hpc.solve(
        true_solutions.FOLDER / "firms.py", settings, parameters={"firms": 1}
    )
    truth = true_solutions.truth("firms_1")
    found = solution.evaluate({name: truth[name] for name in solution.states})
    true = np.abs(found["k[1](+1)"] / truth["k[1](+1)"] - 1).max()
    reported = solution.summary["errors"]["policy"]["variables"]["k(+1)"]["max"]
    assert true < 5e-4 and true / 3 < reported < 30 * true


def test_scaling_an_equation_by_a_state_changes_neither_policy_nor_estimate():
    plain, scaled = (
        nlceq_hpc.solve(FAULTS / "scaled_euler.mod", {"model.defines.scaled": k}) for k in (0, 1)
    )
    states = plain.test.sample(20, np.random.default_rng(0))
    assert scaled.evaluate(states).array == pytest.approx(plain.evaluate(states).array, rel=1e-4)
    growth = [solution.summary["errors"]["policy"]["growth"] for solution in (plain, scaled)]
    assert growth[1] == pytest.approx(growth[0], abs=0.01) and growth[0] < 0.99


def test_the_estimate_follows_the_seed_but_hardly_moves_with_it():
    solution = nlceq_hpc.solve(true_solutions.CASES["bianchi"][0], {"target.tolerance": 1e-2})
    found = [
        nlceq_hpc.measure_errors(solution, {"errors.seed": k})["policy"]["max"] for k in range(4)
    ]
    assert found[0] == pytest.approx(estimate(solution))
    assert len(set(found)) == 4 and max(found) < 2 * min(found)
    fresh = visited_states(solution.policy, 200, seed=0)[:, 0]
    assert np.isin(fresh, solution.policy.visited[:, 0]).mean() < 0.1


class Holed(Policy):
    """The tree's price, too high by a tenth. It has no value past a dividend of `most`."""

    def __init__(self, policy, most):
        super().__init__(policy.model, policy.steady)
        self.most = most

    def __call__(self, states):
        d = states[:, 0]
        prices = 1.1 * np.interp(
            d, grid := np.geomspace(0.1, 9, 400), closed_forms.tree_price(grid)
        )
        return np.where(d < self.most, prices, np.nan)[:, None]


def test_states_without_a_value_are_counted_and_do_not_lower_the_estimate():
    solved = nlceq_hpc.solve(closed_forms.lucas_tree, {"method.name": "perturbation"})
    whole, holed = (
        nlceq_hpc.measure_errors(
            Solution(Holed(solved.policy, most), solved.domain, solved.test, solved.job)
        )
        for most in (99, 1.8)
    )
    assert whole["policy"]["unsolved"] == 0 < holed["policy"]["unsolved"]
    for errors in (whole, holed):
        assert errors["policy"]["mean"] == pytest.approx(0.1, rel=0.3)


def perpetuity(m):
    """The price is 10. Its slope by tomorrow's tip is next to nothing, but varies widely."""
    z, p, tip = m.ar1("z", 0.9, 1), m.control("p", guess=10), m.control("tip", guess=1)
    m.equation("price", p == 1 + 0.9 * p.next + 1e-18 * exp(1.5 * z.next) * tip.next)
    m.equation("tip", tip == 1)


class WrongFarOut(Policy):
    """Too high by a thousandth, and by half where z is past five and a half standard deviations."""

    def __call__(self, states):
        return np.column_stack([np.where(states[:, 0] < 12.6, 10.01, 15), np.ones(len(states))])


def test_a_slope_that_passes_nothing_on_does_not_lead_histories_astray():
    solved = nlceq_hpc.solve(perpetuity, {"method.name": "perturbation"})
    policy = WrongFarOut(solved.model, solved.policy.steady)
    errors = nlceq_hpc.measure_errors(Solution(policy, solved.domain, solved.test, solved.job))
    assert errors["policy"]["max"] == pytest.approx(1e-3, rel=0.1)
