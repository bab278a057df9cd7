"""What every kind of fitted function must do, checked against its plain evaluation."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pytest

from nlceq_hpc import approximation
from nlceq_hpc.approximation import Box, ChebyshevGrid, MultilinearGrid, SmolyakGrid, restore
from nlceq_hpc.exceptions import InputError

BOX = Box([0.5, 0.4, 0.6, 0.5], [1.5, 1.7, 1.4, 2.0])


def fitted_on(grid, function):
    return grid.fit(function(grid.points(0, grid.size)))


BUILDERS = {
    "level 1": lambda f: fitted_on(SmolyakGrid(BOX, 1, "fejer2"), f),
    "level 4": lambda f: fitted_on(SmolyakGrid(BOX, 4), f),
    "one dimension only": lambda f: fitted_on(SmolyakGrid(BOX, 2, weights=[1, 9, 9, 9]), f),
    "chebyshev": lambda f: fitted_on(ChebyshevGrid(BOX, 5), f),
    "multilinear": lambda f: fitted_on(MultilinearGrid(BOX, 4), f),
    "local": lambda f: approximation.refine_locally(BOX, f, 0, 300).approximant,
    "aggregates": lambda f: approximation.refine_dimensions(BOX, f, 1e-2, 900).approximant,
}


@functools.cache
def build(name, outputs):
    mixing = np.random.default_rng(1).uniform(0, 0.5, (4, outputs))
    return BUILDERS[name](lambda x: np.exp(x @ mixing))


@pytest.fixture(params=[(name, outputs) for name in BUILDERS for outputs in (7, 60)], ids=str)
def fitted(request):
    return build(*request.param)


def sample(*shape):
    return BOX.sample(int(np.prod(shape)), np.random.default_rng(2)).reshape(*shape, 4)


def test_the_layout_and_number_of_points_do_not_matter(fitted):
    points = sample(1100)
    expected = fitted(points)
    np.testing.assert_allclose(fitted(np.asfortranarray(points)), expected, rtol=1e-13)
    np.testing.assert_allclose(fitted(points[::-3]), expected[::-3], rtol=1e-13)
    np.testing.assert_allclose(fitted(points[5:6]), expected[5:6], rtol=1e-13)
    assert fitted(points[:0]).shape == (0, fitted.outputs)


@pytest.mark.parametrize("leading", [0, 1, 2, 4])
@pytest.mark.parametrize("draws", [1, 15, 1100])
def test_fixing_coordinates_equals_evaluating_whole_points(fitted, leading, draws):
    points = sample(5, draws)
    points[:, :, :leading] = points[:, :1, :leading]
    expected = fitted(points.reshape(-1, 4)).reshape(5, draws, -1)[1:4]
    fixed, varying = points[:, 0, :leading], points[1:4, :, leading:]
    np.testing.assert_allclose(fitted.given(fixed)(slice(1, 4), varying), expected, rtol=1e-12)
    rough = fitted.given(fixed, single=True)(slice(1, 4), varying)
    assert (np.abs(rough - expected).max(axis=1) <= 2e-6 * np.ptp(expected, axis=1) + 1e-12).all()


def test_nan_spoils_its_own_point_and_no_other(fitted):
    points = sample(4000)
    points[0, 3] = points[9, 2] = np.nan
    spoilt = np.isnan(points).any(axis=1)
    results = [fitted(points)]
    for single in (False, True):
        results.append(fitted.given(points[:1, :2], single)(slice(0, 1), points[None, :, 2:])[0])
        lost = fitted.given(np.array([[1, np.nan]]), single)(slice(0, 1), points[None, :, 2:])
        assert np.isnan(lost).all()
    for values in results:
        assert np.isnan(values[spoilt]).all() and np.isfinite(values[~spoilt]).all()


@pytest.mark.parametrize("columns", [slice(2, 50), [1, 2, 3], [5, 0, 5], []], ids=str)
def test_selected_outputs_keep_their_values(fitted, columns):
    points = sample(20)
    expected = fitted(points)[:, columns]
    chosen = fitted.select(columns)
    for copy in (chosen, pickle.loads(pickle.dumps(chosen))):
        np.testing.assert_allclose(copy(points), expected, rtol=1e-13)
        values = copy.given(points[:, :2])(slice(None), points[:, None, 2:])
        np.testing.assert_allclose(values[:, 0], expected, rtol=1e-12)


def test_consecutive_outputs_are_not_copied(fitted):
    stored = [f.to_arrays()["coefficients"] for f in (fitted, fitted.select([2, 3, 4]))]
    assert np.shares_memory(*stored)


def test_stored_arrays_give_the_same_function(fitted):
    points = sample(20)
    assert np.array_equal(restore(fitted.kind, fitted.to_arrays())(points), fitted(points))


@pytest.mark.parametrize("kind", ["chebyshev", "hats", "multilinear", "aggregates"])
def test_arrays_stored_by_the_first_version_keep_their_meaning(kind):
    arrays = dict(np.load(Path(__file__).parent / "stored" / f"{kind}.npz"))
    points, values = arrays.pop("test_points"), arrays.pop("test_values")
    np.testing.assert_allclose(restore(kind, arrays)(points), values, rtol=1e-12)


def test_damaged_arrays_are_refused(fitted):
    arrays = fitted.to_arrays()
    for name, array in arrays.items():
        wild = np.full_like(array, np.nan if array.dtype.kind == "f" else 2**30)
        for damage in (array[:-1], array[None], array.astype(str), wild, -wild):
            with pytest.raises(InputError):
                restore(fitted.kind, {**arrays, name: damage})
        with pytest.raises(InputError, match=name):
            restore(fitted.kind, {key: item for key, item in arrays.items() if key != name})
    with pytest.raises(InputError, match="unknown kind"):
        restore("spline", arrays)


def test_points_of_the_wrong_shape_are_refused(fitted):
    with pytest.raises(InputError, match="shape"):
        fitted(np.ones((3, 5)))
    with pytest.raises(InputError, match="shape"):
        fitted.given(np.ones((3, 2)))(slice(0, 2), np.ones((3, 4, 2)))
