import closed_forms
import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.accuracy.equation_errors import equation_errors
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.model.loading import build
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.search import steady_state


class Given(Policy):
    def __init__(self, declare, rule):
        model = build(declare)
        super().__init__(model, steady_state(model))
        self.rule = rule

    def __call__(self, states):
        return np.column_stack(self.rule(*states.T))


def test_saving_too_much_gives_the_error_that_algebra_gives():
    """Saving a share s, the Euler equation's sides are 1 and alpha beta / s."""

    def thrifty(k, a):
        output = a * k**closed_forms.ALPHA
        return 0.3 * output, 0.7 * output

    policy = Given(closed_forms.brock_mirman_equations, thrifty)
    states = np.column_stack(list(closed_forms.sample().values()))
    errors = equation_errors(policy, states, quadrature(policy.model)).summary()["equations"]
    ratio = closed_forms.ALPHA * closed_forms.BETA / 0.3
    assert errors["euler"]["max"] == pytest.approx((1 - ratio) / ((1 + ratio) / 2))
    assert errors["law of k"]["max"] < 1e-15


def lognormal_mean(m):
    d, x = m.ar1("d", 0, 0.1, logs=True), m.control("x")
    m.equation("mean", x == nlceq_hpc.expect(d.next))
    m.error("gap", nlceq_hpc.expect(d.next) - x)


@pytest.mark.parametrize(
    ("rule", "tolerance"), [("gauss-hermite", 1e-14), ("monomial5", 1e-8), ("monomial", 1e-5)]
)
def test_each_rule_finds_a_lognormal_mean(rule, tolerance):
    policy = Given(lognormal_mean, lambda d: [np.ones_like(d)])
    found = equation_errors(policy, np.ones((1, 1)), quadrature(policy.model, rule))
    assert found.errors[0, 0] == pytest.approx(np.exp(0.005) - 1, abs=tolerance)


def test_monte_carlo_standard_errors_are_the_size_of_its_real_errors():
    policy = Given(lognormal_mean, lambda d: [np.ones_like(d)])
    scores = []
    for seed in range(60):
        draws = quadrature(policy.model, "monte-carlo", draws=2000, seed=seed)
        found = equation_errors(policy, np.ones((1, 1)), draws)
        scores.append((found.errors[0, 0] - np.exp(0.005) + 1) / found.spreads[0, 0])
    assert 0.75 < np.std(scores) < 1.4


def test_a_policy_without_a_value_is_never_called_accurate():
    policy = Given(lognormal_mean, lambda d: [np.where(d > 1, np.nan, 1.0)])
    summary = equation_errors(policy, np.array([[0.9], [1.1]]), quadrature(policy.model)).summary()
    assert (summary["global"]["max"], summary["not_finite"]) == (None, 1)


def test_a_variable_without_a_value_counts_though_no_measure_reads_it():
    def two(m):
        lognormal_mean(m)
        m.equation("unmeasured", m.control("y") == 1)

    policy = Given(two, lambda d: [np.ones_like(d), np.where(d > 1, np.nan, 1.0)])
    summary = equation_errors(policy, np.array([[0.9], [1.1]]), quadrature(policy.model)).summary()
    assert (summary["global"]["max"], summary["not_finite"]) == (None, 1)


def test_an_output_without_a_value_is_not_taken_for_a_short_horizon():
    def rooted(m):
        z = m.ar1("z", 0.5, 0.01, mean=0.1, domain=(-1, 1))
        m.equation("same", (x := m.control("x")) == z)
        m.output("root", x**0.5)

    summary = nlceq_hpc.solve(rooted, {"risk.treatment": "none", "errors.points": 20}).summary
    assert summary["errors"]["horizon_doubling"] == 0


def test_leaving_the_domain_is_counted():
    settings = {"domain": {"fit.d": [np.exp(-0.1), np.exp(0.1)]}, "errors.rule": "monte-carlo"}
    summary = nlceq_hpc.solve(
        lognormal_mean,
        settings | {"risk.treatment": "none", "errors.draws": 20_000, "errors.points": 5},
    ).summary
    assert summary["errors"]["outside_domain"] == pytest.approx(0.3173, abs=0.015)
    assert "outside the fitted domain" in summary["verdict"]


def test_the_approximation_error_of_a_straight_line_through_a_parabola():
    def parabola(m):
        m.equation("square", m.control("x") == m.ar1("z", 0.5, 0.1, domain=(-1, 1)) ** 2)

    summary = nlceq_hpc.solve(parabola, {"grid": {"kind": "multilinear", "points": 2}}).summary
    # The fit is 1, so the error is (1 - z^2) / (1 + z^2).
    assert summary["errors"]["approximation"]["max"] == pytest.approx(1, abs=1e-3)
    assert summary["errors"]["approximation"]["mean"] == pytest.approx(np.pi / 2 - 1, abs=0.03)
