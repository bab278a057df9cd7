import numpy as np
import pytest

from nlceq_hpc.approximation.splines import RationalSplines, Surfaces

KNOTS = np.linspace(1, 2, 11)
FINE = np.linspace(0.9, 2.1, 2401)


@pytest.mark.parametrize("seed", range(5))
def test_concave_rising_values_give_a_concave_rising_spline(seed):
    drops = np.random.default_rng(seed).exponential(size=10) ** 3
    values = np.r_[0, np.cumsum(drops.sum() - np.cumsum(drops) + drops.max())]
    spline = RationalSplines(KNOTS, values[None])
    _, slope, _ = spline(np.array(0), FINE)
    assert spline(np.array(0), KNOTS)[0] == pytest.approx(values)
    assert (np.diff(slope) <= 1e-9 * slope.max()).all()
    assert (slope[KNOTS[-2] >= FINE] > 0).all()


@pytest.mark.parametrize("function", [np.log, np.exp, lambda x: np.sin(4 * x)])
def test_derivatives_are_those_of_the_spline(function):
    spline, x = RationalSplines(KNOTS, function(KNOTS)[None]), FINE[::7] + 1e-4
    here, up, down = (np.array(spline(np.array(0), x + h)) for h in (0, 1e-6, -1e-6))
    assert (up - down)[:2] / 2e-6 == pytest.approx(here[1:], rel=1e-5, abs=1e-6)


def test_surfaces_reproduce_a_quadratic_on_uneven_knots():
    across = np.geomspace(1, 3, 7)
    x, y = np.meshgrid(across, KNOTS, indexing="ij")
    surfaces = Surfaces([across, KNOTS], np.stack([x * y - x**2 - 2 * y**2, 0 * x]))
    points = np.random.default_rng(0).uniform(0.9, 3.1, (50, 2))
    value, gradient, hessian = surfaces(np.tile([0, 1], (50, 1)), np.full((50, 2), 0.5), points)
    curvature = np.array([[-1, 0.5], [0.5, -2]])
    assert hessian == pytest.approx(np.tile(curvature, (50, 1, 1)))
    assert gradient == pytest.approx(points @ curvature)
    assert value == pytest.approx((points @ curvature * points).sum(axis=1) / 2)
