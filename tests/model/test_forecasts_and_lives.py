"""Outputs that hold expectations, and lives with no discounting, against closed forms."""

import math

import numpy as np
import pytest

from nlceq_hpc import InputError, exp, expect, load, log, solve, solve_paths
from nlceq_hpc.model.loading import build
from nlceq_hpc.paths.ipopt.installation import why_no_ipopt

ALPHA, BETA, SIGMA = 0.3, 0.9, 0.1
REST = (ALPHA * BETA) ** (1 / (1 - ALPHA))


def growth(m, closed=False):
    k, z, c = m.state("k", guess=0.15), m.ar1("z", 0.0, SIGMA), m.control("c", guess=0.4)
    m.maximize(log(c), discount=BETA)
    m.law(k, exp(z) * k**ALPHA - c)
    m.output("growth", expect(c.next) / c)
    if closed:
        m.terminal(ALPHA / (1 - ALPHA * BETA) * log(k))


def expected_growth(k):
    return (ALPHA * BETA * k**ALPHA / k) ** ALPHA


@pytest.mark.parametrize(
    ("settings", "risk", "within"),
    [
        ({}, 1, 1e-4),
        ({"method.name": "perturbation", "perturbation.order": 2}, 1, 1e-4),
        ({"method.name": "projection"}, 1, 1e-4),
        ({"method.name": "value-iteration"}, 1, 1e-4),
        ({"risk.treatment": "none", "grid.kind": "chebyshev"}, 0, 1e-4),
    ],
)
def test_an_output_may_hold_an_expectation(settings, risk, within):
    solution = solve(growth, settings | {"errors.points": 50})
    found = solution.evaluate({"k": 1.02 * REST, "z": 0})
    true = expected_growth(1.02 * REST) * math.exp(risk * SIGMA**2 / 2)
    assert found["growth"] == pytest.approx(true, rel=within)
    assert not any(name.startswith("_") for name in found.names)


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_a_path_that_ends_in_a_value_has_it_too(solver):
    if solver == "ipopt" and why_no_ipopt():
        pytest.skip(why_no_ipopt())
    settings = {"method.solver": solver, "horizon.periods": 20}
    found = solve_paths(lambda m: growth(m, True), {"k": 0.1, "z": 0}, settings)
    assert found["growth"] == pytest.approx(expected_growth(0.1), rel=1e-7)


def test_tomorrow_outside_an_expectation_is_refused():
    with pytest.raises(InputError, match=r'"later" may not look past .* except in expect\(\)'):
        build(lambda m: (growth(m), m.output("later", m.ar1("u", 0, 1).next)))


def life(m):
    beta, income = m.parameter("beta", 1), m.parameter("income", 0)
    m.date("t", 5, final=True)
    w, c = m.state("w", guess=1, lower=0, domain=(0.1, 2)), m.control("c", guess=0.2)
    m.maximize(log(c), discount=beta)
    m.law(w, w + income - c)
    if m.parameter("bequest", 0):
        m.terminal(log(w))


def test_an_undiscounted_life_shares_its_wealth_equally():
    solution = solve(life)
    assert solution.summary["errors"]["global"]["max"] < 1e-8
    for wealth in (0.1, 0.5, 1, 2):
        found = solution.evaluate({"w": wealth, "t": np.arange(5)})
        assert found["c"] == pytest.approx(wealth / (5 - np.arange(5)), rel=1e-6)


def test_a_stored_life_keeps_its_bequest(tmp_path):
    solve(life, {"errors.points": 0}, parameters={"bequest": 1}).save(tmp_path / "life.h5")
    stored = load(tmp_path / "life.h5")
    assert stored.model.planner.bequest is not None
    assert stored.evaluate({"w": 1, "t": 4})["value"] == pytest.approx(2 * np.log(0.5), rel=1e-4)


@pytest.mark.parametrize(("beta", "bequest"), [(0.95, 0), (1, 0), (1.05, 0), (1, 1)])
def test_the_value_of_a_life_counts_only_its_own_dates(beta, bequest):
    parameters = {"beta": beta, "income": 0.1, "bequest": bequest}
    found = solve_paths(life, {"w": 2, "t": [0, 3]}, parameters=parameters)
    for row, left in enumerate((5, 2)):
        weights = beta ** np.arange(left + bequest)
        spent = (2 + 0.1 * left) * weights / weights.sum()
        assert found["c"][row] == pytest.approx(spent[0])
        assert found["value"][row] == pytest.approx(weights @ np.log(spent))
