"""The models in examples/ give the answers that algebra and SciPy give."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve, minimize

import nlceq_hpc

EXAMPLES = Path(__file__).parent.parent / "examples"


def test_the_open_economy_rests_at_its_usual_debt_and_borrows_no_more_than_its_limit():
    paths = nlceq_hpc.solve_paths(EXAMPLES / "open_economy.py", {"debt": [40, 44], "y": [1, 0.9]})
    assert paths["debt(+1)"] == pytest.approx([40, 45])
    assert paths["c"] == pytest.approx([100 - 0.04 * 40, 90 - 44 + 45 * 0.96 * np.exp(-0.005)])
    assert paths["mu"][0] < 1e-12 < paths["mu"][1]


def test_the_climate_planner_chooses_what_a_direct_search_does():
    periods, beta = 6, 0.985**5

    def loss(choices):
        k, carbon, heat, welfare = 220.0, 850.0, 1.0, 0.0
        for t, (share, abate) in enumerate(choices.reshape(periods, 2)):
            gross = (200 - 100 * 0.95**t) * k**0.3
            net = gross * (1 - 0.05 * 0.975**t * abate**2.6) / (1 + 0.00236 * heat**2)
            welfare += beta**t * np.log(share * net)
            k = 0.59 * k + (1 - share) * net
            heat = 0.85 * heat + 0.465 * np.log2(carbon / 588)
            carbon = 588 + 0.97 * (carbon - 588) + 0.05 * 0.93**t * (1 - abate) * gross
        last = 0.75 * (200 - 100 * 0.95**periods) * k**0.3 / (1 + 0.00236 * heat**2)
        return -welfare - beta**periods * (np.log(last) / (1 - beta) - 1e-4 * carbon)

    best = minimize(
        loss,
        np.tile([0.7, 0.2], periods),
        method="SLSQP",
        jac="3-point",
        bounds=[(0.01, 0.99)] * 2 * periods,
        options={"ftol": 1e-14, "maxiter": 500},
    )
    start = {"k": 220, "carbon": 850, "heat": 1, "t": 0, "a": 1}
    path = nlceq_hpc.solve_paths(
        EXAMPLES / "climate.py", start, {"horizon.periods": periods}, all_periods=True
    )
    assert path["abate"] == pytest.approx(best.x[1::2], abs=1e-4)
    value = nlceq_hpc.solve_paths(EXAMPLES / "climate.py", start, {"horizon.periods": periods})
    assert value["value"][0] == pytest.approx(-best.fun, abs=1e-8)


def test_each_sector_rests_where_its_capital_earns_the_rate_of_time_preference():
    net = np.eye(3) - 0.3 * np.eye(3, k=1) - 0.2 / 3

    def excess_return(k):
        final = net @ (3 * k**0.33)
        prices = (np.mean(final**-0.25) ** -4 / final) ** 1.25
        return prices @ net * 0.99 * k**-0.67 - (1 / 0.96 - 0.9)

    k = fsolve(excess_return, np.full(3, 8.0), xtol=1e-12)
    path = nlceq_hpc.solve_paths(
        EXAMPLES / "sectors.py", {"k": k, "a": 1}, parameters={"sectors": 3}
    )
    assert path["i"][0] == pytest.approx(0.1 * k, rel=1e-7)
