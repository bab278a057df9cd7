"""Ordinary ways to write a model give the closed form, or a message that names the cure."""

import numpy as np
import pytest

from nlceq_hpc import InputError, expect, log, solve, solve_paths, steady, where
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.loading import build

TRANSITION = np.array([[0.9, 0.1], [0.3, 0.7]])


def test_each_side_of_a_complementarity_holds_in_expectation():
    def option(m):
        d, x = m.ar1("d", 0, 0.2, domain=(-1, 1)), m.control("x", guess=0.1)
        m.complementary("floor", x >= 0, x >= d.next + 0.5 * d)

    found = solve(option, {"risk.treatment": "iterate", "errors.points": 0})
    assert found.evaluate({"d": [-0.2, 0.2]})["x"] == pytest.approx([0, 0.1], abs=1e-9)


def test_a_saver_at_the_limit_consumes_the_income():
    def saver(m):
        b, c = m.state("b", domain=(0, 1)), m.control("c")
        m.law(b, 1.02 * b + m.ar1("y", 0.5, 0.1, logs=True) - c)
        m.complementary("limit", b.next >= 0, 1 / c >= 0.95 * 1.02 / c.next)

    assert solve_paths(saver, {"b": 0, "y": 0.9})["c"] == pytest.approx(0.9)


@pytest.mark.parametrize("test", [lambda s: s == 3, lambda s: s != 5, lambda s: s < 4])
def test_a_choice_on_a_chain_of_two_values_is_weighted_by_its_chances(test):
    def asset(m):
        s, p = m.markov("s", [3, 5], TRANSITION), m.control("p")
        m.equation("price", p == where(test(s), 2, 1) + 0.9 * p.next)

    found = solve_paths(asset, {"s": [3, 5]}, {"horizon.periods": 60})["p"]
    assert found == pytest.approx(np.linalg.solve(np.eye(2) - 0.9 * TRANSITION, [2, 1]))


def test_a_choice_on_a_longer_chain_is_flagged():
    def asset(m):
        s = m.markov("s", [0, 1, 2], np.full((3, 3), 1 / 3))
        m.equation("price", m.control("p") == where(s.next == 1, 2, 1))

    assert 'where() tests the Markov chain "s"' in build(asset).notes[0]


def wealth(write, sigma=0.1):
    def model(m):
        w, c = m.state("w"), m.control("c")
        m.equation("rule", c == w / 2)
        write(m, w, m.ar1("R", 0.5, sigma, logs=True).next * (w - c) + 0.5)

    return build(model)


def test_a_state_cannot_wait_for_tomorrows_shock():
    with pytest.raises(InputError, match='law of "w" uses tomorrow\'s "R"'):
        wealth(lambda m, w, later: m.law(w, later))
    assert "only in expectation" in wealth(lambda m, w, x: m.equation("b", w.next == x)).notes[0]
    assert not wealth(lambda m, w, later: m.law(w, expect(later))).notes
    assert not wealth(lambda m, w, later: m.law(w, later), sigma=0).notes


def test_a_constraint_on_yesterdays_choice_is_flagged():
    def model(m):
        k = m.state("k")
        m.maximize(log(k**0.3 - k.next), discount=0.95)
        m.constraint("floor", k >= 0.18)

    assert "write it with .next" in build(model).notes[0]


def test_laws_and_planners_may_use_a_lead_that_a_law_gives():
    def model(m):
        t, z = m.exogenous("t", guess=0), m.exogenous("z", guess=0)
        v = m.ar1("v", [0.5, 0.25], 0.1, over=m.index("j", 2))
        m.law(z, 0.5 * z + v.next.sum())
        m.law(t, 0.8 * t)
        m.maximize(-((m.control("x") - t.next - z) ** 2), discount=0.9)

    found = solve_paths(model, {"t": 1, "z": 0, "v": [1, 1]}, all_periods=True)
    assert found["x"][:2] == pytest.approx([0.8, 0.64 + 0.75])


def test_a_whole_parameter_is_an_exponent_of_negative_values_everywhere():
    def model(m):
        two, z, y = m.parameter("two", 2), m.exogenous("z", guess=0), m.control("y")
        m.law(z, 0.5 * z + 0.1 * z**two)
        m.equation("y", y == z.next - m.ar1("a", 0.5, 0.1, mean=1) ** two)
        m.output("square", y**two)

    found = solve_paths(model, {"z": -1, "a": -2})
    assert (found["y"], found["square"]) == pytest.approx((-4.4, 4.4**2))


def test_an_infinite_bound_is_no_bound():
    def model(m):
        x = m.control("x", over=m.index("j", 2), lower=[-np.inf, 3], upper=[1, np.inf])
        m.maximize(-((x - 2) ** 2).sum(), discount=0.9)

    found = solve_paths(model)
    assert found.names == ["x[1]", "x[2]", "x.lower[2]", "x.upper[1]", "value"]
    assert found.array[0] == pytest.approx([1, 3, 2, 2, -20])


@pytest.mark.parametrize(
    "formula",
    [
        lambda A, x: np.dot(A, x) + np.einsum("ij,j->i", A, x) + np.diag(x) @ x,
        lambda A, x: np.linalg.inv(np.eye(2) - A) @ x + np.tanh(A[0]),
        lambda A, x: np.roll(x, 1) * np.cumsum(x) + np.concatenate([x[1:], [1.0]]),
        lambda A, x: np.array([x[1], x[0] * A[0, 1]]) + x.reshape(2, 1)[0],
        lambda A, x: np.sum(A / np.sum(A, axis=1, keepdims=True) * np.square(x), axis=0),
        lambda A, x: np.clip(np.log1p(x), 0.8, 1) + np.average(x, weights=[1, 3]),
    ],
)
def test_numpys_functions_do_to_expressions_what_they_do_to_numbers(formula):
    A, x = np.array([[0.1, 0.2], [0.3, 0.4]]), np.array([1.0, 2.0])

    def model(m):
        j = m.index("j", 2)
        z = m.ar1("z", 0.5, 0.1, mean=1, over=j)
        m.equation("y", m.control("y", over=j) == formula(m.parameter("A", A, over=(j, j)), z))

    built = build(model)
    values = built.constants | dict(zip(built.dated_exogenous(0), x))
    values |= dict(zip(built.dated(0), formula(A, x)))
    assert evaluate([item.residual for item in built.equations], values) == pytest.approx([0, 0])


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        (lambda m, k, lam: m.constraint("cap", lam <= 2), 'uses the multiplier "lam"'),
        (
            lambda m, k, lam: m.constraint("f", m.control("x", terminal=True) <= k),
            '"x", which is chosen only in the terminal value',
        ),
        (lambda m, k, lam: m.control("x", terminal=True, lower=0), "needs a terminal value"),
        (lambda m, k, lam: (m.terminal(k), m.terminal(2 * k)), "two terminal values"),
        (lambda m, k, lam: m.constraint("f", k / (1 - m.parameter("g", 1)) <= 9), "zero .* g = 1"),
        (lambda m, k, lam: m.law(m.exogenous("z"), steady(k)), "no controls, .* steady"),
        (lambda m, k, lam: m.law(z := m.exogenous("z"), z.next / 2), "needs its own result"),
        (lambda m, k, lam: m.control("x", lower=[0, 1]), r"bound .* has the shape \(2,\)"),
        (lambda m, k, lam: (k > 0) * k, "a comparison is no number"),
        (lambda m, k, lam: k.prev, "declare a state"),
        (lambda m, k, lam: m.maximise(k), 'did you mean "maximize"'),
    ],
)
def test_a_planner_that_would_mean_something_else_is_refused(addition, message):
    def model(m):
        k, c = m.state("k"), m.control("c")
        m.maximize(log(c), discount=0.95)
        addition(m, k, m.constraint("lam", c + k.next == k**0.3))

    with pytest.raises(InputError, match=message):
        build(model)
