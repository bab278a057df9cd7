"""Check stored features, since compiled code follows their indices without looking."""

import numpy as np

from nlceq_hpc.approximation.block_series.features import Family, Features
from nlceq_hpc.arrays import Integers

_MOST = 10_000  # of a degree, of the knots, and of a block's coordinates


def check_features(features: Features, columns: Integers, decided: int, terms: int) -> None:
    """Raise ValueError unless they are whole, and fit a model with these arguments and terms."""
    f, count, rows = features, len(columns), len(features.bends)
    _require(np.array_equal(f.columns, columns) and f.decided == decided and bool(f.families))
    _require(f.floors.shape == f.centre.shape == f.spread.shape == (count,))
    _require(f.scales.shape == f.logs.shape == (terms,) and f.bends.shape == (rows, 2))
    for family in f.families:
        _check_family(family, f)
    listed = np.concatenate([family.terms.ravel() for family in f.families])
    _require(np.array_equal(np.sort(listed), np.arange(terms)))
    firsts, lengths = f.first_sources(), np.diff(f.row_starts)
    _require(firsts[0, 0] > count and f.row_starts.shape == (rows + 1,) and f.row_starts[0] == 0)
    _require(
        (lengths >= 0).all() and f.row_sources.shape == f.row_weights.shape == (lengths.sum(),)
    )
    _within(f.row_sources, 0, 1 + count + np.arange(rows).repeat(lengths))
    _require(f.factors.ndim == f.extras.ndim == 1)
    _within(np.r_[f.factors, f.extras], 0, firsts[2, -1])
    _check_products(f.products, len(f.factors))


def _check_family(family: Family, features: Features) -> None:
    _require(family.terms.ndim == family.own.ndim == 2 and family.loadings.ndim == 3)
    _require(family.loadings.shape[:2] == family.own.shape and len(family.own) == len(family.terms))
    _require(family.terms.size > 0 and family.coordinates < _MOST)
    _within(family.own, 0, features.decided)
    _require(family.widths.ndim == 1 and family.runs.shape[1:] == (5,))
    _within(family.widths, 1, features.shared + 1)
    parent, coordinate, first, count, spline = family.runs.T
    _within(count, 1 + 3 * (spline != 0), _MOST)
    _within(coordinate, 0, np.where(spline != 0, min(family.coordinates, 1), family.coordinates))
    _within(spline, 0, 2)
    _require(np.array_equal(np.r_[first, len(family.widths)], np.cumsum([1, *count])))
    _within(parent, 0, first)
    _require(len(set(count[spline != 0].tolist())) <= 1)
    _check_products(family.moments, family.coordinates)
    _require(family.moment_ranges.shape == (len(family.moments), 2))
    _require(0 <= family.additive <= len(family.moments))


def _check_products(products: Integers, coordinates: int) -> None:
    _require(products.shape[1:] == (3,))
    _within(products[:, 0], 0, 1 + np.arange(len(products)))
    _within(products[:, 1], 0, coordinates)
    _within(products[:, 2], 1, _MOST)


def _within(values: Integers, least: Integers | int, beyond: Integers | int) -> None:
    _require(((least <= values) & (values < beyond)).all())


def _require(holds: object) -> None:
    if not holds:
        raise ValueError("the features do not fit the model")
