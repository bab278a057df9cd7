"""Models from the literature solve unaided, and agree with second solvers and with theory."""

from pathlib import Path

import numpy as np
import pytest
import second_solvers

import nlceq_hpc

LITERATURE = Path(__file__).parents[1] / "data" / "literature"
pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")


def solved(name, tolerance):
    solution = nlceq_hpc.solve(LITERATURE / f"{name}.py", {"target.tolerance": tolerance})
    assert solution.summary["target"]["met"]
    return solution


def points(**ends):
    rng = np.random.default_rng(0)
    return {name: rng.uniform(*pair, 40) for name, pair in ends.items()}


def assert_agree(found, names, true, tolerance):
    for name, column in zip(names, true, strict=True):
        assert found[name] == pytest.approx(column, rel=tolerance), name


def test_disasters_agree_with_collocation():
    states, disaster = points(k=(20, 38), z=(-0.06, 0.06)), np.arange(40) % 2
    found = solved("disasters", 1e-4).evaluate(states | {"disaster": disaster})
    true = second_solvers.disasters(states["k"] * (1 - 0.35 * disaster), states["z"])
    assert_agree(found, ("c", "rf"), true, 1e-4)


def test_long_run_risk_agrees_with_collocation():
    states = points(x=(-0.003, 0.003), h=(-0.25, 0.25))
    found = solved("long_run_risk", 1e-4).evaluate(states)
    assert_agree(found, ("v", "pd", "rf"), second_solvers.long_run_risk(**states), 1e-4)


def test_the_zero_bound_agrees_with_a_second_solver():
    states = points(shadow=(1.002, 1.018), patience=(0.992, 1.011), z=(0.99, 1.012))
    states["shadow"][0], states["patience"][0], states["z"][0] = 1.0, 1.012, 1.012  # at the bound
    found = solved("zero_bound", 1e-3).evaluate(states)
    assert (found["R"] < 1 + 1e-9).any()
    assert_agree(found, ("c", "pi", "R"), second_solvers.zero_bound(**states), 1e-3)


@pytest.mark.slow
def test_two_agents_are_mirror_images_and_pay_more_than_one_would():
    solution, growth = solved("heaton_lucas", 1e-3), np.array([0.9904, 1.047])
    regime, eta = np.arange(40) % 2, np.repeat([0.3772, 0.6228], 20)
    states = points(s=(0.1, 0.9), b=(-0.04, 0.04)) | {"g": growth[regime], "eta": eta}
    found = solution.evaluate(states)
    mirror = solution.evaluate(states | {"s": 1 - states["s"], "b": -states["b"], "eta": 1 - eta})
    assert_agree(found, ("c1", "p", "q"), (mirror["c2"], mirror["p"], mirror["q"]), 1e-3)
    # Marginal utility is convex, so uninsured risk lifts both prices above Lucas's closed forms.
    chances = np.array([[0.6, 0.4], [0.4, 0.6]])
    paid = 0.95 * chances * growth**-0.5
    stock, bond = np.linalg.solve(np.eye(2) - paid, 0.15 * paid.sum(axis=1)), chances @ growth**-1.5
    assert (found["p"] > stock[regime]).all() and (found["q"] > 0.95 * bond[regime]).all()
    # The agent who values the bond most prices it. Its payoff is summed here, regime by regime.
    worth = np.zeros((2, 40))
    for k, later in np.ndindex(2, 2):
        share = (0.3772, 0.6228)[later]
        then = solution.evaluate(
            {"s": found["s(+1)"], "b": found["b(+1)"], "g": growth[k], "eta": share}
        )
        chance = chances[regime, k] * np.where(eta == share, 0.74, 0.26)
        worth += [0.95 * chance * (growth[k] * then[c] / found[c]) ** -1.5 for c in ("c1", "c2")]
    assert found["q"] == pytest.approx(worth.max(axis=0), rel=1e-3)
