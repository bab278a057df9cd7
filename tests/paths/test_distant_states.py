"""Far from the steady state, equations have false roots and lose their usual size."""

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import NlceqWarning, NumericalError, log
from nlceq_hpc.library import nk_zlb
from nlceq_hpc.model.loading import build
from nlceq_hpc.paths.node_solver import NodeSolver

LONG = {"horizon.periods": 150, "method.solver": "newton"}


def growth(euler):
    """`euler` relates consumption today and tomorrow, and the discounted return."""

    def model(m):
        k, c = m.state("k", guess=3), m.control("c", guess=1)
        m.law(k, 0.9 * k + k**0.33 - c)
        m.equation("euler", euler(c, c.next, 0.96 * (0.9 + 0.33 * k.next**-0.67)))

    return model


def in_logs(gamma, floor=0):
    """This form has one root, and no units."""
    return growth(lambda c, later, gain: gamma * log((later - floor) / (c - floor)) == log(gain))


@pytest.mark.parametrize("floor", [0, 0.05])
def test_a_path_does_not_jump_a_pole_to_negative_consumption(floor):
    divided = growth(lambda c, later, gain: 1 / (c - floor) ** 2 == gain / (later - floor) ** 2)
    states = {"k": [0.05, 50, 200, 1000]}
    exact = nlceq_hpc.solve_paths(in_logs(2, floor), states, LONG)["c"]
    assert nlceq_hpc.solve_paths(divided, states, LONG)["c"] == pytest.approx(exact, rel=1e-8)


def test_a_ratio_that_is_only_reported_may_change_sign():
    def model(m):
        z, x, ratio = m.ar1("z", 0.5, 0.1, mean=1), m.control("x"), m.control("ratio")
        m.equation("x", x == z)
        m.equation("ratio", ratio == 1 / x)

    assert nlceq_hpc.solve_paths(model, {"z": -4}, LONG)["ratio"] == pytest.approx(-0.25)


def test_marginal_utility_may_be_many_orders_above_its_usual_size():
    steep = growth(lambda c, later, gain: c**-20.5 == gain * later**-20.5)
    states = {"k": [0.002, 0.05, 100]}
    exact = nlceq_hpc.solve_paths(in_logs(20.5), states, LONG)["c"]
    assert nlceq_hpc.solve_paths(steep, states, LONG)["c"] == pytest.approx(exact, rel=1e-8)


def test_a_default_horizon_that_is_too_short_for_a_state_is_reported():
    with pytest.warns(NlceqWarning, match="horizon is too short"):
        nlceq_hpc.solve_paths(in_logs(2), {"k": [3, 3, 3, 3, 3, 1e5]})


def test_a_node_past_a_fold_is_told_where_the_paths_end():
    """Pseudo-arclength continuation finds that the solutions turn back at beta = 0.93782."""
    model = build(nk_zlb.model, {"discount_today": 1})
    solver = NodeSolver(model, 200, solver="newton", centre=np.array([1.045, 0.95]))
    with pytest.raises(NumericalError, match=r"beyond \(v = 1.045, beta = 0.9378"):
        solver.solve(np.array([[1.045, 0.936]]))
