import closed_forms as exact
import numpy as np
import pytest

from nlceq_hpc import InputError, NumericalError, load, log, solve
from nlceq_hpc.approximation.slanted import SlantedBox

METHOD = {"method.name": "projection", "errors.points": 0}
CONDITIONS = ["collocation", "galerkin", "moments", "least-squares", "parameterised-expectations"]


@pytest.fixture(scope="module")
def wrong():
    return solve(exact.brock_mirman, {"errors.points": 0}, parameters={"beta": 0.8})


@pytest.mark.parametrize("condition", CONDITIONS)
def test_each_condition_finds_brock_and_mirman_from_a_wrong_start(condition, wrong):
    settings = METHOD | {"projection": {"condition": condition, "degree": 10}}
    solution, states = solve(exact.brock_mirman, settings, start=wrong), exact.sample()
    assert solution.evaluate(states)["c"] == pytest.approx(exact.consumption(**states), rel=2e-6)
    assert 2 < solution.summary["projection"]["iterations"] < 8


@pytest.mark.parametrize("condition", ["collocation", "galerkin"])
def test_price_of_a_tree_includes_the_risk_that_nlceq_leaves_out(condition, tmp_path):
    settings = METHOD | {"projection": {"condition": condition, "degree": 10}}
    solve(exact.lucas_tree, settings).save(tmp_path / "tree.h5")
    d = np.linspace(0.8, 1.25, 9)
    found = load(tmp_path / "tree.h5").evaluate({"d": d})["p"]
    assert found == pytest.approx(exact.tree_price(d), rel=1e-5)
    assert found != pytest.approx(exact.tree_price(d, sigma=0), rel=5e-3)


def test_markov_regimes_are_solved_together():
    def model(m):
        a = m.markov("a", exact.DIVIDENDS, exact.CHAIN)
        w = m.state("w", domain=(5, 10))
        c = m.control("c", guess=1)
        m.maximize(a * log(c), discount=0.9)
        m.constraint("lam", w.next == (w - c) / 0.9)
        m.terminal(20 * log(w))

    # With taste a, wealth is spent in proportion to a over its expected present value.
    settings = METHOD | {"projection": {"condition": "collocation", "degree": 4}, "grid.fit": ["c"]}
    found = solve(model, settings).evaluate({"w": [7.0] * 3, "a": exact.DIVIDENDS})["c"]
    assert found == pytest.approx(7 * exact.DIVIDENDS / (exact.DIVIDENDS + exact.markov_prices()))


def test_collocation_on_a_default_domain_that_is_slanted():
    def model(m):
        k, h = (m.state(name, guess=0.1) for name in "kh")
        a, c = m.ar1("a", 0.8, 0.01, logs=True), m.control("c", guess=0.3)
        m.maximize(log(c), discount=0.9)
        m.constraint("lam", c + k.next + h.next == a * k**0.2 * h**0.15)

    solution = solve(model, METHOD | {"projection": {"condition": "collocation", "degree": 4}})
    assert isinstance(solution.domain, SlantedBox)
    k, h, a = (states := solution.test.sample(20, np.random.default_rng(0))).T
    spent = (1 - 0.9 * 0.35) * a * k**0.2 * h**0.15
    assert solution.evaluate(states)["c"] == pytest.approx(spent, rel=1e-6)


def test_three_methods_agree_on_the_investment_floor():
    methods = [METHOD, {"method.name": "value-iteration"}, {"risk.treatment": "iterate"}]
    solutions = [solve("investment_floor", method | {"errors.points": 0}) for method in methods]
    states = solutions[0].test.sample(5000, np.random.default_rng(0))
    found = np.array([solution.evaluate(states)["c"] for solution in solutions])
    assert np.abs(found[:, None] / found - 1).mean(axis=2).max() < 1e-4


@pytest.mark.parametrize(
    ("job", "settings", "cause"),
    [
        ("rbc200", {"model.parameters.countries": 5}, "too large.*10 continuous states"),
        ("growth", {"projection.degree": 200}, "too large.*20,301 coefficients"),
        (exact.markov_tree, {}, "needs a continuous state"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_cause(job, settings, cause):
    with pytest.raises(InputError, match=cause):
        solve(job, METHOD | settings)


def test_running_out_of_iterations_is_an_error(wrong):
    with pytest.raises(NumericalError, match="did not converge"):
        solve(exact.brock_mirman, METHOD | {"projection.max_iterations": 1}, start=wrong)
