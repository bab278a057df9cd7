"""The compiled fit and period solver of time iteration agree with NumPy's, which stand in for them."""

import dataclasses
import pickle

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.approximation import MultilinearGrid, SmolyakGrid
from nlceq_hpc.approximation.frame import Frame, unit_cube
from nlceq_hpc.approximation.grids.cubic import CubicGrid
from nlceq_hpc.policies.iterated.expected_fit import Coding, ExpectedFit

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")

GRIDS = {
    "chebyshev": lambda size: SmolyakGrid(unit_cube(size), 3),
    "cubic": lambda size: CubicGrid(
        [np.sin(np.linspace(-1, 1, 5 + k) * np.pi / 2) for k in range(size)]
    ),
    "multilinear": lambda size: MultilinearGrid(unit_cube(size), [3 + k for k in range(size)]),
}


def in_numpy(fit):
    copy = dataclasses.replace(fit)
    vars(copy)["compiled"] = None
    return copy


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize(("size", "terms", "turned"), [(1, 1, False), (3, 6, False), (3, 2, True)])
def test_values_and_slopes_inside_and_far_outside_the_cube(kind, size, terms, turned):
    rng, grid = np.random.default_rng(size), GRIDS[kind](size)
    nodes = grid.points(0, grid.size)
    pieces = [grid.fit(np.exp(nodes @ rng.normal(0, 0.4, (size, terms)))) for _ in range(3)]
    matrix = np.eye(size) + turned * rng.normal(0, 0.3, (size, size))
    frame = Frame(np.r_[0.5, np.zeros(size - 1)], rng.normal(0, 0.1, size), matrix)
    fit = ExpectedFit(frame, Coding(np.ones(terms), np.zeros(terms, dtype=bool)), pieces)
    unit = rng.uniform(-1, 1, (203, size)) * rng.choice([1, 1.5, 4], (203, 1))
    groups, count = rng.integers(3, size=203), min(size, 2)
    assert fit.compiled
    np.testing.assert_allclose(
        fit.fitted(unit, groups), in_numpy(fit).fitted(unit, groups), atol=1e-12
    )
    found, expected = (f.slopes(frame.from_unit(unit), groups, count) for f in (fit, in_numpy(fit)))
    np.testing.assert_allclose(found[0], expected[0], atol=1e-12)
    np.testing.assert_allclose(
        found[1], expected[1], rtol=1e-4, atol=1e-4
    )  # NumPy's are differences


@pytest.fixture(scope="module")
def floor():
    settings = {"risk.treatment": "iterate", "grid.kind": "multilinear", "grid.points": 15}
    return nlceq_hpc.solve("investment_floor", settings | {"errors.points": 0})


def test_periods_and_their_responses_on_both_sides_of_a_constraint(floor):
    policy, solver = floor.policy, floor.policy._solver
    states = floor.domain.centre * np.random.default_rng(0).uniform(0.6, 1.5, (301, 2))
    states[7] = np.nan
    groups, fits = policy.groups(states), (policy.fit, in_numpy(policy.fit))
    found, expected = (solver.solve(f, states, groups, anchors=policy.anchors) for f in fits)
    assert np.isnan(found).any(axis=1).tolist() == (np.arange(301) == 7).tolist()
    assert 0.1 < (found[:, floor.model.position["mu"]] > 0).mean() < 0.9
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(policy))(states), found, rtol=1e-13)
    responses = [solver.responses(f, states[8:], groups[8:], found[8:]) for f in fits]
    np.testing.assert_allclose(*responses, rtol=1e-4, atol=1e-6)
    assert policy(states[:0]).shape == (0, found.shape[1])
