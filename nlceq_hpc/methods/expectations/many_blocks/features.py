"""Lay the chosen coordinates and products out as the features of a block series."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nlceq_hpc.approximation.block_series.compiled import CompiledFeatures
from nlceq_hpc.approximation.block_series.features import Family, Features
from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.methods.expectations.many_blocks.coordinates import (
    DECAY,
    DEGREE,
    Coordinates,
    middle_and_radius,
)
from nlceq_hpc.methods.expectations.many_blocks.region import Scaling
from nlceq_hpc.methods.expectations.many_blocks.selection import LINEAR, SHARED, Selection

# The ridge on a feature at the limit of its sort, in nodes' weights; and how much larger a coefficient is
# expected to be for each degree that it costs less. At a kink they fall slowly.
_SMOOTH, _KINKED = (0.01, DECAY), (1.0, 3.0)
_LEAST_RIDGE = 1e-9


@dataclass(frozen=True)
class Coding:
    """A term is its scale times what is fitted, or where `logs`, times its exponential."""

    scales: Floats
    logs: Booleans


@dataclass(frozen=True)
class Priors:
    """For each coefficient of a family: its `sorts`, its `slack` below that sort's limit, and its `ridge`."""

    sorts: Integers
    slack: Integers
    ridge: Floats


def laid_out(
    coordinates: Coordinates,
    selection: Selection,
    scaling: Scaling,
    decided: int,
    coding: Coding,
    sample: Floats,
) -> tuple[CompiledFeatures, list[Priors]]:
    first_direction, linear = 1 + len(scaling.columns), 1 + coordinates.linear
    if any(
        own.kind.pooled for own in coordinates.own
    ):  # their arguments are not among the linear ones
        late = np.flatnonzero(coordinates.costs > selection.limits[SHARED])
        linear = np.r_[linear, first_direction + late]
    extras = len(linear) + sum(
        len(own.weights) * k for own, k in zip(coordinates.own, selection.additive)
    )
    families = tuple(
        _family(coordinates, selection, k, extras) for k in range(len(coordinates.own))
    )
    matrix, bends = _rows(coordinates)
    none = np.zeros(0, dtype=np.int64)
    features = Features(
        columns=scaling.columns,
        decided=decided,
        floors=scaling.floors,
        centre=scaling.centre,
        spread=scaling.spread,
        row_starts=matrix.indptr.astype(np.int64),
        row_sources=matrix.indices.astype(np.int64),
        row_weights=matrix.data,
        bends=bends,
        factors=none,
        products=none.reshape(0, 3),
        extras=none,
        scales=coding.scales,
        logs=coding.logs.astype(np.int64),
        families=families,
    )
    # The moments are known only now, and their ranges must be known before they can be factors.
    firsts, sources = features.first_sources(), CompiledFeatures(features).sources(sample)
    for family, first, beyond in zip(families, firsts[1], firsts[1, 1:]):
        family.moment_ranges[:] = np.transpose(middle_and_radius(sources[first:beyond]))
    moments = [firsts[1, family] + row for _, family, row in selection.factors]
    features = replace(
        features,
        factors=np.array([*range(first_direction, firsts[0, 0]), *moments], dtype=np.int64),
        products=selection.products(),
        extras=np.r_[linear, firsts[2, 0] : firsts[2, -1]].astype(np.int64),
    )
    priors = []
    for number, own in enumerate(coordinates.own):
        (sorts, slack), (last, decay) = (
            selection.described(number, len(linear)),
            _SMOOTH if own.bends is None else _KINKED,
        )
        ridge = np.where(sorts == LINEAR, _LEAST_RIDGE, last * decay ** (-2 * slack / DEGREE))
        priors.append(Priors(sorts, slack, ridge))
    return CompiledFeatures(features), priors


def _family(coordinates: Coordinates, selection: Selection, number: int, extras: int) -> Family:
    own, widths, moments = (
        coordinates.own[number],
        selection.widths(number),
        selection.moments(number),
    )
    widths[0] += extras
    decided = own.kind.own[:, : own.kind.decided]
    return Family(
        terms=own.kind.terms,
        own=decided,
        loadings=np.take_along_axis(own.weights.mT, 1 + decided[:, :, None], axis=1),
        runs=selection.runs[number],
        widths=widths,
        moments=moments,
        moment_ranges=np.tile([0.0, 1.0], (len(moments), 1)),
        pooled=own.kind.pooled,
        additive=selection.additive[number],
    )


def _rows(coordinates: Coordinates) -> tuple[sparse.csr_array, Floats]:
    """Return the weights of the shared directions and then the own coordinates, and their bends."""
    count = len(coordinates.shared)
    rows, bends = [np.pad(coordinates.shared, ((0, 0), (0, count)))], [np.zeros((count, 2))]
    for own in coordinates.own:
        bend = np.zeros((*own.weights.shape[:2], 2))
        if own.bends is not None:
            bend[:, 0] = own.bends
        rows.append(own.weights.reshape(-1, own.weights.shape[2]))
        bends.append(bend.reshape(-1, 2))
    return sparse.csr_array(np.vstack(rows)), np.vstack(bends)


def marginal_gains(features: Features, priors: list[Priors], orthonormal: list[Floats]) -> Floats:
    """Return, for each sort, the size of its dearest features' `orthonormal` coefficients.

    Those are (fits, outputs, features), by family. A sort with no such feature gets NaN.
    """
    squares, counts = np.zeros((2, LINEAR + 1))
    for family, prior, part in zip(features.families, priors, orthonormal):
        # The median passes over the one block for which an additive feature is its own.
        sizes = np.median((part**2).mean(axis=1), axis=0) * family.fits
        if family.pooled:  # a shared feature takes many more nodes than one that every block has
            sizes[: family.widths[0]] /= max(len(family.terms) / 4, 1)
        dearest = prior.slack < DEGREE
        np.add.at(squares, prior.sorts[dearest], sizes[dearest])
        np.add.at(counts, prior.sorts[dearest], family.fits)
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))[:LINEAR]
