import math

import numpy as np
import pytest

from nlceq_hpc.approximation import gauss_hermite, monomial, monte_carlo
from nlceq_hpc.exceptions import InputError


def normal_moment(power):
    return 0 if power % 2 else math.prod(range(1, power, 2))


@pytest.mark.parametrize("dimensions", [1, 2, 5])
@pytest.mark.parametrize(
    ("rule", "degree", "size"),
    [
        (lambda d: gauss_hermite(d, 3), 5, lambda d: 3**d),
        (lambda d: monomial(d, 3), 3, lambda d: 2 * d),
        (lambda d: monomial(d, 5), 5, lambda d: 2 * d * d + 1),
    ],
)
def test_rules_give_the_normal_moments_up_to_their_degree(dimensions, rule, degree, size):
    quadrature = rule(dimensions)
    assert quadrature.nodes.shape == (size(dimensions), dimensions)
    for powers in np.ndindex(*[degree + 1] * dimensions):
        if sum(powers) <= degree:
            moment = quadrature.weights @ (quadrature.nodes**powers).prod(axis=1)
            assert moment == pytest.approx(math.prod(map(normal_moment, powers)), abs=1e-12)


def test_monte_carlo_is_seeded_antithetic_and_near_the_lognormal_mean():
    rule = monte_carlo(3, 19_999, seed=4)
    assert np.array_equal(rule.nodes[::2], -rule.nodes[1::2])
    assert np.array_equal(rule.nodes, monte_carlo(3, 20_000, seed=4).nodes)
    assert rule.weights @ np.exp(0.3 * rule.nodes) == pytest.approx([np.exp(0.045)] * 3, abs=3e-3)


def test_no_shocks_give_one_node():
    for rule in (gauss_hermite(0, 7), monomial(0, 5), monte_carlo(0, 100, 0)):
        assert rule.nodes.shape == (1, 0) and rule.weights.tolist() == [1]


@pytest.mark.parametrize(
    "rule",
    [lambda: gauss_hermite(201, 7), lambda: monomial(1001, 5), lambda: monte_carlo(201, 10**9, 0)],
)
def test_rules_that_cannot_fit_are_refused(rule):
    with pytest.raises(InputError, match="limit"):
        rule()
