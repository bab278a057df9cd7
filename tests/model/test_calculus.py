import numpy as np
import pytest
from model.random_expressions import X, Y, random_expression

from nlceq_hpc.model.calculus import SMOOTHING, evaluate, gradient, smoothed, terms
from nlceq_hpc.model.expressions import apply, parameter, total


@pytest.mark.parametrize("seed", range(40))
def test_derivatives_match_central_differences(seed):
    generator = np.random.default_rng(seed)
    root = random_expression(generator, 4)
    point = dict(zip((X, Y), generator.uniform(0.5, 1.5, 2)))
    slopes = gradient(root)
    for by in (X, Y):
        up, down = (evaluate([root], point | {by: point[by] + h})[0] for h in (1e-6, -1e-6))
        exact = evaluate([slopes[by]], point)[0] if by in slopes else 0
        assert exact == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_terms_add_up_to_the_whole(seed):
    generator = np.random.default_rng(seed)
    a, b, c = (random_expression(generator, 2) for _ in range(3))
    root = parameter("p") * (a - (b + 2 * c) / 3) - b
    whole, parts = evaluate([root, total(terms(root))], {X: 0.7, Y: 1.2, parameter("p"): 1.7})
    assert parts == pytest.approx(whole)


def test_a_smoothed_complementarity_is_the_central_path():
    (root,) = smoothed([apply("min", X, Y)])
    assert evaluate([root], {X: 4.0, Y: 0.0025, SMOOTHING: 0.1})[0] == pytest.approx(0, abs=1e-15)


def test_depth_is_no_limit():
    root = X
    for _ in range(5000):
        root = root * 1.0001 + Y
    assert evaluate([gradient(root)[X]], {})[0] == pytest.approx(1.0001**5000)
