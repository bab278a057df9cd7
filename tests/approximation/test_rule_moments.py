"""The solvers' rules and the check's, against the exact moments of normal shocks."""

import math

import numpy as np
import pytest

from nlceq_hpc.approximation import gauss_hermite, monomial
from nlceq_hpc.approximation.check_rule import check_rule, sphere_rule
from nlceq_hpc.approximation.rule_ladder import FINEST, rule_at

SHOCKS = [*range(1, 14), 20, 40, 100, 400]


def directions(shocks, count=8):
    found = np.random.default_rng(shocks).standard_normal((shocks, count))
    return found / np.linalg.norm(found, axis=0)


def covariance(rule):
    return rule.nodes.T * rule.weights @ rule.nodes


def assert_moments(rule, degree):
    along = rule.nodes @ directions(rule.nodes.shape[1])
    for power in range(degree + 1):
        exact = 0 if power % 2 else math.prod(range(1, power, 2))
        assert rule.weights @ along**power == pytest.approx(exact, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("kinked", [False, True])
@pytest.mark.parametrize("shocks", SHOCKS)
def test_the_solvers_rules_have_the_exact_variances(shocks, kinked):
    direction = directions(shocks)[:, 0]
    for level in range(FINEST + 2 if shocks <= 13 else 4):
        rule = rule_at(level, direction, kinked)
        assert (rule.weights > 0).all()
        assert_moments(rule, 1)
        assert rule.weights @ (rule.nodes @ direction) ** 2 == pytest.approx(1, abs=1e-7)
        if shocks <= 12 * 2**level:
            assert_moments(rule, 3)
            assert covariance(rule) == pytest.approx(np.eye(shocks), abs=1e-7)
        else:  # too few draws for the covariances
            assert np.diag(covariance(rule)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("shocks", [*range(1, 14), 20])
def test_the_solvers_fine_rules_have_degree_five(shocks):
    assert_moments(rule_at(FINEST - (shocks < 20), directions(shocks)[:, 0], False), 5)


@pytest.mark.parametrize("shocks", SHOCKS)
def test_the_rules_that_a_job_can_name_have_their_degree(shocks):
    assert_moments(monomial(shocks, 3), 3)
    if shocks <= 100:
        assert_moments(monomial(shocks, 5), 5)
    if shocks <= 8:
        assert_moments(gauss_hermite(shocks, 3), 5)


@pytest.mark.parametrize("kinked", [False, True])
@pytest.mark.parametrize("size", [16, 64, 200, 1000])
@pytest.mark.parametrize("shocks", SHOCKS)
def test_the_check_rule_has_the_exact_moments_that_its_size_allows(shocks, size, kinked):
    rule = check_rule(shocks, size, kinked, seed=size)
    assert (rule.weights > 0).all()
    assert len(rule.weights) <= max(1.2 * size, 128)
    assert np.diag(covariance(rule)) == pytest.approx(1, abs=1e-11)
    assert_moments(rule, 5 if shocks <= 7 and size >= 200 else 3 if size >= 2 * shocks else 1)
    if size >= 2 * shocks:
        assert covariance(rule) == pytest.approx(np.eye(shocks), abs=1e-11)
    else:
        assert rule.weights @ rule.nodes**4 == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(("shocks", "size"), [(4, 72), (7, 700), (20, 360), (101, 128), (400, 128)])
def test_the_check_rule_follows_a_direction_and_keeps_the_variances(shocks, size):
    for direction in (directions(shocks)[:, 0], np.eye(shocks)[0]):
        rule, exact = check_rule(shocks, size, False, 0, direction), size > 2 * shocks
        assert np.diag(covariance(rule)) == pytest.approx(1, abs=1e-9)
        mean = rule.weights @ np.exp(0.3 * rule.nodes @ direction)
        assert mean == pytest.approx(math.exp(0.045), rel=1e-7 if exact else 2e-3)
        if exact:
            assert_moments(rule, 3)


@pytest.mark.parametrize("shocks", [4, 7, 8, 12, 30])
def test_the_sphere_rule_has_degree_five(shocks):
    assert_moments(sphere_rule(shocks, 200, 0), 5)


@pytest.mark.parametrize(
    ("shocks", "size", "most"), [(1, 64, 1e-3), (2, 400, 1e-3), (3, 1000, 2e-3), (6, 1000, 6e-3)]
)
def test_the_check_rule_prices_an_option_whatever_the_seed(shocks, size, most):
    strike = 0.3
    exact = math.exp(-(strike**2) / 2) / math.sqrt(2 * math.pi)
    exact -= strike * math.erfc(strike / math.sqrt(2)) / 2
    rules = [check_rule(shocks, size, True, seed) for seed in range(5)]
    prices = [rule.weights @ np.maximum(rule.nodes[:, 0] - strike, 0) for rule in rules]
    assert len(set(prices)) == 5
    assert prices == pytest.approx([exact] * 5, abs=most)
