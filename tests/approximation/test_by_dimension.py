import pickle

import numpy as np
import pytest

from nlceq_hpc.approximation import Box, SmolyakGrid, refine_dimensions
from nlceq_hpc.approximation.adaptive.aggregates.grid import AggregateGrid
from nlceq_hpc.approximation.adaptive.aggregates.random_nodes import RandomNodes
from nlceq_hpc.exceptions import InputError


def cube(dimensions, radius):
    return Box([1 - radius] * dimensions, [1 + radius] * dimensions)


def economy(countries, unequal=True):
    """Next capital, from own states and the prices that clear today's and tomorrow's markets."""
    rng = np.random.default_rng(0)
    gamma = rng.uniform(0.25, 1 if unequal else 0.25, countries)
    eta = rng.uniform(0.1, 1 if unequal else 0.1, countries)
    supply = 0.64 * eta / (1 + 0.36 * eta)

    def log_price(k, theta):
        capacity, price = (theta * k**0.36) ** (1 + supply), np.zeros((len(k), 1))
        for _ in range(6):
            y, c = capacity * np.exp(supply * price), np.exp(-gamma * price)
            price -= ((y - c).sum(axis=1) / (supply * y + gamma * c).sum(axis=1))[:, None]
        return price

    def capital(points):
        k, theta = np.split(points, 2, axis=1)
        today, tomorrow = log_price(k, theta), log_price(k**0.9, theta**0.5)
        return k * (0.94 + 0.06 * theta**0.9 * k**-0.6 * np.exp((0.4 + supply) * tomorrow - today))

    return capital


def refine(truth, dimensions, tolerance, max_nodes, **options):
    calls = []
    refined = refine_dimensions(
        cube(dimensions, 0.5),
        lambda points: calls.append(len(points)) or truth(points),
        tolerance,
        max_nodes,
        focus=cube(dimensions, 0.3),
        **options,
    )
    assert refined.grid.size <= sum(calls) <= max_nodes
    return refined


def by_country(countries):
    groups = [[j, countries + j] for j in range(countries)]
    return {"groups": groups, "owners": range(countries), "scales": np.ones(countries)}


def worst(fitted, truth, radius=0.3):
    points = cube(fitted.box.dimensions, radius).sample(1000, np.random.default_rng(7))
    return np.abs(fitted(points) - truth(points)).max()


@pytest.fixture(scope="module")
def twenty():
    return refine(economy(20), 40, 1e-4, 8000, **by_country(20))


def without_aggregates(refined):
    sparse = refined.grid.sparse
    return sparse.fit(refined.values[: sparse.size].copy())


def test_aggregates_cut_the_error_tenfold_and_do_no_harm_far_away(twenty):
    truth, plain = economy(20), without_aggregates(twenty)
    assert twenty.converged
    assert worst(twenty.approximant, truth) < min(2e-4, worst(plain, truth) / 10)
    assert worst(twenty.approximant, truth, 0.5) < worst(plain, truth, 0.5)
    together = np.repeat([[0.7, 0.7], [0.7, 1.3], [1.3, 0.7], [1.3, 1.3]], 20, axis=1)
    errors = [np.abs(f(together) - truth(together)).max() for f in (twenty.approximant, plain)]
    assert errors[0] < errors[1]


def test_the_grid_holds_its_nodes_and_fits_new_values(twenty):
    grid, truth = pickle.loads(pickle.dumps(twenty.grid)), economy(20)
    nodes = np.concatenate([grid.points(start, start + 777) for start in range(0, grid.size, 777)])
    np.testing.assert_allclose(truth(nodes), twenty.values, rtol=1e-13)
    assert grid.box.contains(nodes).all()
    doubled = grid.fit(2 * twenty.values)
    np.testing.assert_allclose(doubled(nodes[::9]), 2 * twenty.approximant(nodes[::9]), rtol=1e-9)

    def fewer(points):
        return truth(points)[:, [11, 4]] ** 2

    assert worst(grid.fit(fewer(nodes)), fewer) < 1e-3


def test_noise_at_the_random_nodes_is_not_fitted(twenty):
    grid = pickle.loads(pickle.dumps(twenty.grid))
    nodes = grid.points(0, grid.size)
    values = nodes[:, :3].copy()
    values[grid.sparse.size :] += np.random.default_rng(0).normal(0, 1e-3, (grid.random.size, 3))
    assert worst(grid.fit(values), lambda points: points[:, :3]) < 5e-4


def test_probing_finds_pairs_that_no_group_suggests():
    pairs = np.random.default_rng(3).permutation(300)[:24].reshape(12, 2)

    def truth(points):
        products = np.exp(0.5 * points[:, pairs[:, 0]] * points[:, pairs[:, 1]])
        return products + (points**2).mean(axis=1, keepdims=True)

    refined = refine(truth, 300, 1e-5, 10_000)  # all pairs would take 180,601 nodes
    assert worst(without_aggregates(refined), truth) < 1e-3
    assert worst(refined.approximant, truth) < 1e-4


@pytest.mark.parametrize("rule", ["clenshaw-curtis", "fejer2"])
def test_a_product_that_vanishes_on_the_axes_is_found(rule):
    def truth(points):
        return np.sin(3 * (points[:, :1] - 1)) * (points[:, 1:] - 1)

    refined = refine(truth, 2, 1e-8, 2000, rule=rule, scales=[1])
    assert refined.converged and worst(refined.approximant, truth) < 1e-8
    assert refined.grid.size < 200


@pytest.mark.parametrize("max_nodes", [41, 45, 60, 300, 1200])
def test_a_small_budget_is_kept_and_reported(max_nodes):
    refined = refine(economy(10), 20, 1e-7, max_nodes, **by_country(10))
    assert not refined.converged and refined.estimate > 1e-7


def test_constant_outputs_and_no_dimensions_are_exact():
    for dimensions in (0, 1, 6, 30):
        refined = refine(lambda x: np.tile([0.0, 2.0], (len(x), 1)), dimensions, 1e-9, 3000)
        assert refined.converged
        np.testing.assert_allclose(refined.approximant(np.ones((1, dimensions))), [[0, 2]])


def test_bad_groups_and_owners_are_refused():
    with pytest.raises(InputError, match="not among 4 dimensions"):
        refine(economy(2), 4, 1e-3, 100, groups=[[0, 4]])
    with pytest.raises(InputError, match="needs an owner"):
        refine(economy(2), 4, 1e-3, 100, groups=[[0, 2]], owners=[0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("unequal", [True, False])
def test_two_hundred_countries_reach_four_digits(unequal):
    truth = economy(200, unequal)
    refined = refine(truth, 400, 5e-5, 30_000, **by_country(200))
    assert worst(refined.approximant, truth) < 1e-4


def test_a_network_is_fitted_through_each_output_s_own_neighbours():
    size = 30
    ring = sum(np.roll(np.eye(size), step, axis=1) / (1 + abs(step)) for step in range(-2, 3))
    box = Box(-np.ones(size), np.ones(size))

    def truth(points):
        return np.exp(0.2 * points @ ring)

    groups = [[k] for k in range(size)]
    sample = RandomNodes(box, box, groups, 600, 0)
    grid = AggregateGrid(SmolyakGrid(box, 1), sample, groups, np.arange(size))
    fitted = grid.fit(truth(grid.points(0, grid.size)))
    tests = box.sample(100, np.random.default_rng(0))
    assert np.abs(fitted(tests) - truth(tests)).mean() < 2e-3  # a sum of parts misses by 1e-2
