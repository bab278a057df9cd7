"""Find the few sums over all groups through which the other groups act on an output."""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.approximation.series.basis import Basis
from nlceq_hpc.approximation.series.multi_indices import (
    dimension_of,
    encode,
    index_of,
    labels,
    tidy,
)
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Booleans, Floats, Integers

Groups = Sequence[Sequence[int]]

MAX_AGGREGATES = 18
_DIRECTIONS, _SHAPES = 5, 14
_LEADING, _APART = 4, 0.5  # so many aggregates leave this share of a neighbourhood's spread
_NOISE = 1e-6


def group_of_terms(terms: Integers, groups: Groups) -> Integers:
    """Return the group that holds all of each term's dimensions, or -1."""
    group = np.empty(sum(map(len, groups)), dtype=np.int64)
    for number, members in enumerate(groups):
        group[list(members)] = number
    found = group[dimension_of(terms)]
    within = ((found == found[:, :1]) | (terms == 0)).all(axis=1)
    return np.where(within & terms.any(axis=1), found[:, 0], -1)


def likely_owners(series: Series, groups: Groups) -> Integers:
    """Give each output to the group that moves it most."""
    energy = np.zeros((len(groups) + 1, series.outputs))
    np.add.at(energy, group_of_terms(series.basis.terms, groups), series.coefficients**2)
    return energy[:-1].argmax(axis=0)


def find_aggregates(series: Series, groups: Groups, owners: Integers, points: Floats) -> Series:
    """Return aggregates that are uncorrelated over `points`, and mostly within [-1, 1] there."""
    group = group_of_terms(series.basis.terms, groups)
    rows = np.flatnonzero(group >= 0)
    terms, foreign = series.basis.terms[rows], group[rows, None] != owners
    directions = _leading_directions(series.coefficients[rows], foreign)
    # Outputs that answer alike reveal only one blend of the true aggregates. The parts of that
    # blend, by the degrees in a group's first, second, ... state, let the regression unmix it.
    shapes = _shapes(terms, groups)
    parts = [np.where(shapes == shape, v, 0) for v in directions[:1] for shape in range(_SHAPES)]
    ordered = [*directions[:1], *parts[:2], *directions[1:3], *parts[2:9], *directions[3:]]
    ordered += parts[9:]
    coefficients = np.zeros((len(terms) + 1, len(ordered)))
    for column, direction in enumerate(ordered):
        coefficients[1:, column] = direction
    with_constant = tidy(np.pad(terms, ((1, 0), (0, 0))))
    basis = Basis(series.kind, with_constant, series.basis.centre, series.basis.slope)
    values = Series(series.box, basis, coefficients)(points)
    coefficients[0] = -values.mean(axis=0)
    return Series(series.box, basis, coefficients @ _whitening(values + coefficients[0]))


def with_neighbourhoods(
    shared: Series, series: Series, groups: Groups, owners: Integers, points: Floats
) -> tuple[Series, dict[int, int]]:
    """Add a sum of its own for each group that feels the others as no shared aggregate does.

    In a network that is the sum over its neighbours. Also return each such group's column.
    `shared` is what `find_aggregates` gave for `series`.
    """
    group = group_of_terms(series.basis.terms, groups)
    rows = np.flatnonzero(group >= 0)
    foreign = np.pad(series.coefficients[rows] * (group[rows, None] != owners), ((1, 0), (0, 0)))
    values = Series(series.box, shared.basis, foreign)(points)
    foreign[0] = -values.mean(axis=0)
    values, leading = values + foreign[0], shared(points)[:, :_LEADING]
    spread = values.std(axis=0)
    rest = (values - leading @ np.linalg.lstsq(leading, values)[0]).std(axis=0)
    moves = spread > _NOISE * np.abs(series.coefficients[1:]).max(axis=0, initial=0)
    apart = np.flatnonzero(moves & (rest > _APART * spread) & (owners >= 0))
    chosen = {int(owners[k]): k for k in apart[np.argsort(rest[apart] / spread[apart])].tolist()}
    own = foreign[:, list(chosen.values())] / (4 * spread[list(chosen.values())])
    whole = Series(series.box, shared.basis, np.hstack([shared.coefficients, own]))
    return whole, {owner: shared.outputs + k for k, owner in enumerate(chosen)}


def _leading_directions(matrix: Floats, known: Booleans) -> list[Floats]:
    """Return the leading left singular vectors of a matrix that is seen only where `known`."""
    weight, rest = known.astype(float), matrix * known
    rest /= np.maximum(np.linalg.norm(rest, axis=0), 1e-10 * np.abs(matrix).max(axis=0) + 1e-300)
    whole, directions = np.linalg.norm(rest), list[Floats]()
    while len(directions) < _DIRECTIONS and np.linalg.norm(rest) > 1e-6 * whole:
        left = rest[:, np.linalg.norm(rest, axis=0).argmax()]
        for _ in range(12):
            left = left / np.linalg.norm(left)
            right = left @ rest / (left**2 @ weight + 1e-9)
            left = rest @ right / (weight @ right**2 + 1e-9 * (right @ right))
        rest -= np.outer(left, right) * weight
        directions.append(left / np.linalg.norm(left))
    return directions


def _shapes(terms: Integers, groups: Groups) -> Integers:
    """Number the terms by their degrees at each place in a group, lowest total degree first."""
    place = np.empty(sum(map(len, groups)), dtype=np.int64)
    for members in groups:
        place[list(members)] = np.arange(len(members))
    local = tidy(encode(place[dimension_of(terms)], index_of(terms)))
    return labels(np.column_stack([index_of(terms).sum(axis=1), local]))


def _whitening(values: Floats) -> Floats:
    """Return the columns' Gram-Schmidt combinations, without those that add nothing."""
    covariance = values.T @ values / len(values)
    kept = np.zeros((len(covariance), 0))
    for column, unit in enumerate(np.eye(len(covariance))):
        for _ in range(2):
            unit = unit - kept @ (kept.T @ (covariance @ unit))
        variance = unit @ covariance @ unit
        if variance > 1e-8 * covariance[column, column] + 1e-14 * covariance[0, 0]:
            kept = np.column_stack([kept, unit / np.sqrt(variance)])
    return kept[:, :MAX_AGGREGATES] / 4
