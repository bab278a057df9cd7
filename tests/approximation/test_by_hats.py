import pickle

import numpy as np
import pytest

from nlceq_hpc.approximation import Box, MultilinearGrid, refine_locally
from nlceq_hpc.approximation.grids.tasmanian import load_tasmanian
from nlceq_hpc.exceptions import InputError, NumericalError

BOX, FOCUS = Box([0.5, 0.5], [1.5, 1.5]), Box([0.7, 0.7], [1.3, 1.3])
POINTS = FOCUS.sample(20_000, np.random.default_rng(0))


def kinked(slope):
    """Consumption under a cap that binds below a curve, and the cap's multiplier."""

    def policies(points):
        k, a = points.T
        free = a**0.45 * k**0.42
        c = free * np.minimum(1, a * k**slope / 0.98) ** 0.6
        return np.column_stack([c, c**-2 - free**-2])

    return policies


def worst(fitted, truth):
    return np.abs(fitted(POINTS) - truth(POINTS)).max(axis=0)


@pytest.mark.parametrize("slope", [-0.15, 0.3])
def test_a_fifth_of_the_nodes_match_a_bilinear_grid_along_a_kink(slope):
    truth, even = kinked(slope), MultilinearGrid(BOX, 101)
    calls = []
    refined = refine_locally(BOX, lambda x: calls.append(len(x)) or truth(x), 0, 2040, focus=FOCUS)
    assert sum(calls) == refined.grid.size <= 2040 and len(calls) < 25
    assert not refined.converged
    bilinear = even.fit(truth(even.points(0, even.size)))
    assert (worst(refined.approximant, truth) <= worst(bilinear, truth)).all()


@pytest.mark.parametrize("tolerance", [1e-2, 3e-3, 1e-3])
def test_a_converged_grid_meets_its_tolerance(tolerance):
    truth = kinked(0.3)
    refined = refine_locally(BOX, truth, tolerance, 50_000, scales=np.ones(2))
    assert refined.converged
    assert worst(refined.approximant, truth).max() <= tolerance


def test_the_interpolant_equals_tasmanians_on_the_same_nodes():
    box = Box([-1] * 3, [1] * 3)
    refined = refine_locally(box, lambda x: np.abs(x @ [[1], [0.5], [0.2]] - 0.3), 1e-3, 700)
    peer = load_tasmanian().makeLocalPolynomialGrid(3, 1, 0, 1, "localp")
    peer.beginConstruction()
    peer.loadConstructedPoint(refined.grid.points(0, refined.grid.size), refined.values)
    peer.finishConstruction()
    assert peer.getNumLoaded() == refined.grid.size
    points = box.sample(500, np.random.default_rng(0))
    np.testing.assert_allclose(refined.approximant(points), peer.evaluateBatch(points), atol=1e-13)


def test_the_final_grid_fits_new_values_and_extrapolates_linearly():
    grid = pickle.loads(pickle.dumps(refine_locally(BOX, kinked(0.3), 0, 500).grid))
    nodes = grid.points(0, grid.size)
    noise = np.random.default_rng(0).normal(size=(grid.size, 3))
    fitted = grid.fit(noise.copy())
    np.testing.assert_allclose(fitted(nodes), noise, atol=1e-12)
    for edge in (0.5, 1.5):
        line = np.column_stack([edge + np.sign(edge - 1) * np.array([-1e-4, 0, 0.2]), [0.9] * 3])
        inside, on, outside = fitted(line)
        np.testing.assert_allclose(outside, on + 2000 * (on - inside), atol=1e-7)


def test_a_jump_ends_without_claiming_convergence():
    refined = refine_locally(Box([0], [1]), lambda x: 1.0 * (x > 1 / 3), 1e-3, 5000)
    assert not refined.converged and refined.grid.size < 200


def test_no_dimensions_give_a_constant():
    refined = refine_locally(Box([], []), lambda x: np.full((len(x), 1), 3.0), 1e-3, 10)
    assert refined.converged and refined.approximant(np.empty((1, 0))).tolist() == [[3]]


def test_bad_settings_and_failed_nodes_are_refused():
    truth = kinked(0)
    with pytest.raises(InputError, match="at least 5 nodes"):
        refine_locally(BOX, truth, 1e-3, 4)
    with pytest.raises(InputError, match="overlap"):
        refine_locally(BOX, truth, 1e-3, 100, focus=Box([2, 2], [3, 3]))
    with pytest.raises(InputError, match="2 positive scales"):
        refine_locally(BOX, truth, 1e-3, 100, scales=[1, 0])
    with pytest.raises(NumericalError, match="not finite"):
        refine_locally(BOX, lambda x: np.where(x > 1.4, np.nan, x), 1e-3, 100)
