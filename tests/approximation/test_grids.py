import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from scipy.interpolate import RegularGridInterpolator

from nlceq_hpc.approximation import Box, ChebyshevGrid, MultilinearGrid, SmolyakGrid, smolyak_size
from nlceq_hpc.approximation.grids.tasmanian import load_tasmanian
from nlceq_hpc.exceptions import InputError, NumericalError


def uneven_box(dimensions):
    return Box(0.5 - 0.1 * np.arange(dimensions), 1.5 + 0.2 * np.arange(dimensions))


def smooth(points):
    mean = points @ np.linspace(0.5, 1, points.shape[1]) / points.shape[1]
    return np.column_stack([np.exp(mean), np.sin(3 * mean) * points[:, 0]])


def nodes_of(grid):
    return grid.points(0, grid.size)


@pytest.mark.parametrize("rule", ["clenshaw-curtis", "fejer2"])
@pytest.mark.parametrize(
    ("dimensions", "level", "weights"),
    [(1, 7, None), (2, 0, None), (2, 5, None), (4, 3, None), (12, 2, None), (3, 5, [3, 2, 7])],
)
def test_smolyak_grid_and_interpolant_equal_tasmanians(rule, dimensions, level, weights):
    box = uneven_box(dimensions)
    peer = load_tasmanian().makeGlobalGrid(dimensions, 2, level, "level", rule, weights or [])
    peer.setDomainTransform(np.column_stack([box.lower, box.upper]))
    peer.loadNeededPoints(smooth(peer.getNeededPoints()))
    grid = SmolyakGrid(box, level, rule, weights)

    assert grid.size == peer.getNumPoints() == smolyak_size(dimensions, level, rule, weights)
    distances = np.abs(nodes_of(grid)[:, None] - peer.getPoints()).max(axis=2)
    assert distances.min(axis=0).max() < 1e-13
    points = box.sample(50, np.random.default_rng(0))
    fitted = grid.fit(smooth(nodes_of(grid)))
    np.testing.assert_allclose(fitted(points), peer.evaluateBatch(points), atol=1e-11)


def test_smolyak_sizes_match_the_paper_without_building_the_grid():
    assert [smolyak_size(d, 2) for d in (20, 40, 100, 400)] == [841, 3281, 20201, 320801]
    assert smolyak_size(2000, 1, "fejer2") == 4001
    assert smolyak_size(2000, 4, weights=np.linspace(1, 1.3, 2000)) > 10**9


def test_a_wide_grid_stays_sparse_and_fits_in_place():
    box = Box(np.zeros(150), np.ones(150))
    grid = SmolyakGrid(box, 2)
    assert len(pickle.dumps(grid)) < 30 * grid.size

    def quadratic(x):
        return np.outer(x.sum(axis=1) ** 2 + x[:, 3] ** 4, np.arange(1.0, 41))

    values = np.concatenate(
        [quadratic(grid.points(i, i + 5000)) for i in range(0, grid.size, 5000)]
    )
    grid.fit(values.copy())
    tracemalloc.start()
    fitted = grid.fit(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 10
    points = box.sample(70, np.random.default_rng(0))
    np.testing.assert_allclose(fitted(points), quadratic(points), rtol=1e-9)


@pytest.mark.parametrize("stretch", [True, False])
def test_chebyshev_fit_is_least_squares_on_complete_polynomials(stretch):
    box, degree = uneven_box(3), 4
    grid = ChebyshevGrid(box, degree, stretch)
    powers = np.array([p for p in np.ndindex(5, 5, 5) if sum(p) <= degree])

    def monomials(x):
        return ((x[:, None] - 1) ** powers).prod(axis=2)

    nodes, points = nodes_of(grid), box.sample(40, np.random.default_rng(0))
    expected = monomials(points) @ np.linalg.lstsq(monomials(nodes), smooth(nodes))[0]
    np.testing.assert_allclose(grid.fit(smooth(nodes))(points), expected, atol=1e-11)
    assert np.array_equal(nodes.max(axis=0), box.upper) == stretch


def test_degree_100_recovers_a_polynomial_of_that_degree():
    box = Box([-1, -1], [1, 1])
    grid = ChebyshevGrid(box, 100)

    def polynomial(x):
        return (chebval(x[:, 0], np.eye(61)[60]) * chebval(x[:, 1], np.eye(41)[40]))[:, None]

    points = box.sample(100, np.random.default_rng(0))
    fitted = grid.fit(polynomial(nodes_of(grid)))
    np.testing.assert_allclose(fitted(points), polynomial(points), atol=1e-11)


def test_multilinear_matches_scipy_inside_and_outside_the_box():
    box, counts = uneven_box(3), (4, 2, 7)
    grid = MultilinearGrid(box, counts)
    values = smooth(nodes_of(grid))
    axes = [np.linspace(*axis) for axis in zip(box.lower, box.upper, counts)]
    peer = RegularGridInterpolator(
        axes, values.reshape(*counts, 2), bounds_error=False, fill_value=None
    )
    points = Box(box.lower - 0.4, box.upper + 0.4).sample(200, np.random.default_rng(0))
    np.testing.assert_allclose(grid.fit(values)(points), peer(points), atol=1e-12)


@pytest.mark.parametrize("build", [SmolyakGrid, ChebyshevGrid, MultilinearGrid])
def test_no_dimensions_give_one_node_and_a_constant(build):
    grid = build(Box([], []), 3)
    assert nodes_of(grid).shape == (1, 0)
    fitted = grid.fit(np.array([[2.0, 5.0]]))
    assert fitted(np.empty((3, 0))).tolist() == [[2, 5]] * 3
    values = fitted.given(np.empty((2, 0)))(slice(0, 2), np.empty((2, 1, 0)))
    assert values.tolist() == [[[2, 5]]] * 2


@pytest.mark.parametrize("build", [SmolyakGrid, ChebyshevGrid, MultilinearGrid])
def test_a_node_that_is_not_finite_is_never_fitted(build):
    grid = build(uneven_box(2), 2)
    values = smooth(nodes_of(grid))
    values[2, 1] = np.inf
    with pytest.raises(NumericalError, match="node 3"):
        grid.fit(values)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([0, 1], [1, 1]), "dimension 2 of the domain is empty"),
        (lambda: Box([0], [1, 2]), "one lower and one upper"),
        (lambda: SmolyakGrid(uneven_box(400), 4), "the limit is"),
        (lambda: SmolyakGrid(uneven_box(2), 11), "from 0 to 10"),
        (lambda: SmolyakGrid(uneven_box(2), 1, "fejer"), 'did you mean "fejer2"'),
        (lambda: SmolyakGrid(uneven_box(2), 1, weights=[1, 0]), "2 positive weights"),
        (lambda: ChebyshevGrid(uneven_box(2000), 200), "the limit is"),
        (lambda: MultilinearGrid(uneven_box(400), 3), "the limit is"),
        (lambda: MultilinearGrid(uneven_box(2), 1), "at least 2 points"),
    ],
)
def test_impossible_grids_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_box_contains_its_faces_up_to_rounding():
    points = np.array([[0.1 + 0.2], [0.3001], [np.nan], [0.0]])
    assert Box([0], [0.3]).contains(points).tolist() == [True, False, False, True]
