"""Stocks that are used up, or grow, for ever have no steady state and no ergodic set."""

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import exp, log


@pytest.mark.parametrize(
    ("beta", "gamma", "interest", "risk", "bound"),
    [
        (0.95, 1, 1, 0, {"lower": 0}),
        (0.95, 1, 1, 0, {}),
        (0.96, 2, 1.08, 0, {}),
        (0.95, 2, 1, 0.1, {"lower": 0}),
    ],
    ids=["cake", "no bound", "growing", "risky return"],
)
def test_a_constant_share_of_wealth_is_consumed(beta, gamma, interest, risk, bound):
    def model(m):
        w = m.state("w", guess=1, domain=(0.1, 1), **bound)
        c = m.control("c", guess=0.05, **bound)
        m.maximize(log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma), discount=beta)
        m.law(w, interest * (exp(m.ar1("z", 0, risk)) if risk else 1) * w - c)

    # Levhari and Srinivasan's closed form
    saved = (beta * interest ** (1 - gamma) * np.exp(((1 - gamma) * risk) ** 2 / 2)) ** (1 / gamma)
    solution, w = nlceq_hpc.solve(model), np.array([0.1, 0.5, 1])
    found = solution.evaluate({"w": w} | ({"z": 0} if risk else {}))["c"]
    assert found == pytest.approx((1 - saved) * interest * w, rel=1e-6)
    assert solution.summary["target"]["met"]
