"""A planner's value under every method, against closed forms."""

from pathlib import Path

import closed_forms
import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import log

STORED = Path(__file__).parents[1] / "data" / "solutions"
pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")


def assert_value(solution, states, true, most):
    error = np.abs(solution.evaluate(states)["value"] - true).max() / np.sqrt((true**2).mean())
    estimate = solution.summary["errors"]["value"]["max"]
    assert error < most
    assert max(error, estimate) < 1e-7 or error / 3 < estimate < 30 * error


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({}, 1e-8),
        ({"risk.treatment": "none"}, 1e-5),
        ({"method.name": "perturbation"}, 1e-4),
        ({"method.name": "perturbation", "perturbation.order": 2}, 1e-4),
        ({"method.name": "piecewise-linear"}, 1e-4),
        ({"method.name": "projection"}, 1e-6),
        ({"method.name": "value-iteration"}, 1e-5),
    ],
    ids=str,
)
def test_every_method_gives_the_value(settings, most):
    solution, states = nlceq_hpc.solve(closed_forms.brock_mirman, settings), closed_forms.sample()
    assert_value(solution, states, closed_forms.value(**states), most)
    assert "\nvalue " in str(solution)


def tree(m):
    """Nothing is chosen, so the value is the dividend and the price of `lucas_tree`."""
    j = m.index("trees", 1)
    d = m.ar1("d", closed_forms.RHO, 0.1, logs=True, over=j)
    c = m.control("c", guess=1, over=j)
    m.maximize((c - (c - d) ** 2).sum() - len(j) / 4, discount=0.9)


@pytest.mark.parametrize(
    ("settings", "trees", "most"),
    [
        ({}, 1, 1e-5),
        ({"risk.treatment": "none"}, 1, 2e-2),
        ({"method.name": "perturbation"}, 150, 1e-3),
    ],
    ids=["with risk", "without", "wide"],
)
def test_the_value_counts_risk_or_says_what_it_misses(settings, trees, most):
    solution = nlceq_hpc.solve(tree, settings, parameters={"trees": trees})
    d = solution.test.sample(20, np.random.default_rng(0))
    true = (d + closed_forms.tree_price(d.ravel()).reshape(d.shape)).sum(axis=1)
    assert_value(solution, d, true, most)


def test_the_value_follows_a_markov_chain():
    def harvest(m):
        d, c = m.markov("d", closed_forms.DIVIDENDS, closed_forms.CHAIN), m.control("c", guess=1)
        m.maximize(d - (c - d) ** 2, discount=0.9)

    true = closed_forms.DIVIDENDS + closed_forms.markov_prices()
    assert_value(nlceq_hpc.solve(harvest), {"d": closed_forms.DIVIDENDS}, true, 1e-9)


@pytest.mark.parametrize("bequest", [0, 2])
def test_the_value_ends_at_a_final_date(bequest, tmp_path):
    def cake(m):
        w, c = m.state("w", guess=1, domain=(0.1, 1.2), lower=0), m.control("c", guess=0.2)
        m.date("t", 5, final=True)
        m.maximize(log(c), discount=0.9)
        m.law(w, w - c)
        if bequest:
            m.terminal(bequest * log(w))

    def exact(left):  # each period, and the bequest, gets its weight's share of the cake
        weights = np.r_[0.9 ** np.arange(left), [bequest * 0.9**left] * bool(bequest)]
        return weights @ np.log(0.6 * weights / weights.sum())

    solution, states = (
        nlceq_hpc.solve(cake, {"target.tolerance": 1e-2}, out=tmp_path),
        {"w": 0.6, "t": np.arange(5)},
    )
    true = np.array([exact(5 - t) for t in range(5)])
    for own in (solution, nlceq_hpc.load(tmp_path)):
        assert own.evaluate(states)["value"] == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize("name", ["iterated_planner_v2", "iterated_v3"])
def test_stored_files_give_the_value(name):
    states = closed_forms.sample()
    found = nlceq_hpc.load(STORED / f"{name}.h5").evaluate(states)
    assert found["value"] == pytest.approx(closed_forms.value(**states), rel=1e-7)


def test_the_value_is_stored_and_not_found_again(tmp_path, monkeypatch):
    solution, states = nlceq_hpc.solve("growth", out=tmp_path), {"k": [0.9, 1.1], "theta": 0}
    monkeypatch.delattr("nlceq_hpc.value.evaluation._evaluated")
    assert (
        nlceq_hpc.load(tmp_path).evaluate(states).array == solution.evaluate(states).array
    ).all()
