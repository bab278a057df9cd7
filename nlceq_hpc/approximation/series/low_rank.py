"""Multiply by a coefficient matrix faster, where it is sparse plus low rank to single precision.

That is the usual case in a wide model: each output responds to its own few states, and to the
others only through a few aggregates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlceq_hpc.approximation.series.basis import Basis
from nlceq_hpc.approximation.series.compiled import Compiled, steps
from nlceq_hpc.arrays import Floats
from nlceq_hpc.numerics.matrices import low_rank_fit

_RANK = 16
_OWN = 4  # entries of each column that are kept apart
_ROUNDING = 1e-7
_SMALLEST = 100  # rows and columns; below it the plain product is as fast


@dataclass(frozen=True, eq=False)
class Compressed:
    """Coefficients `own + left @ right + rest` of the terms of `basis` after the constant.

    `own` is sparse, and `rest` is below single precision.
    """

    basis: Basis
    left: Floats
    right: Floats
    own: Floats
    rest: Floats

    @classmethod
    def of(cls, basis: Basis, block: Floats) -> "Compressed | None":
        if min(block.shape) < _SMALLEST or not (split := _split(block)):
            return None
        left, right, own = split
        own[np.abs(own) < _ROUNDING / _OWN * np.abs(block).sum(axis=0)] = 0
        return cls(basis, left, right, own, block - own - left @ right)


class SingleProduct:
    """Multiplies by `own + left @ right`, transposed, in single precision; or by `left` alone.

    `left` makes `rank` aggregates of the terms. Each output then weighs a few terms and those.
    """

    def __init__(
        self, left: Floats, right: Floats | None = None, own: Floats | None = None
    ) -> None:
        terms, self.rank = left.shape
        self._left = left.T.astype(np.float32)
        aggregates = terms + np.arange(self.rank)
        weights: Floats
        if right is None or own is None:
            rows, weights = aggregates[:, None], np.ones((self.rank, 1))
        else:
            rows = np.argsort(own == 0, axis=0, kind="stable")[:_OWN]
            weights = np.vstack([np.take_along_axis(own, rows, axis=0), right]).T
            rows = np.hstack([rows.T, np.tile(aggregates, (len(weights), 1))])
        self._rows = rows.astype(np.int32, order="C")
        self._weights = weights.astype(np.float32, order="C")

    @classmethod
    def of(cls, block: Floats) -> "SingleProduct":
        """Compress coefficients `(terms, outputs)`, if that can be done to single precision."""
        split = _split(block) if min(block.shape) >= _SMALLEST else None
        return cls(block) if split is None else cls(*split)

    def __call__(
        self, run: Compiled, values: NDArray[Any], base: Floats, out: Floats, add: bool = False
    ) -> None:
        """Put `base` plus the product into `out`, `(outputs, draws)`, or add them to it.

        `values` is from `single_rows`, and has `rank` spare rows after those of the terms.
        """
        terms, draws = self._left.shape[1], out.shape[1]
        np.matmul(self._left, values[:terms, :draws], out=values[terms:, :draws])
        weighing = self._rows, self._weights, self._rows.shape[1]
        run(
            "combine", values, values.shape[1], *weighing, base, *out.shape, add, out, steps(out)[0]
        )


def _split(block: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Return left, right and own, by least squares in turn with the own entries left free."""
    scale = np.maximum(np.abs(block).sum(axis=0), 1e-300)
    target = block / scale
    size = np.abs(target)
    # An entry that does not stand out is not left free: it would only slow the search.
    free = size > 1.05 * np.partition(size, -_OWN - 1, axis=0)[-_OWN - 1]
    filled = np.where(free, 0.0, target)
    right = np.random.default_rng(0).standard_normal((_RANK, block.shape[1]))
    # The rank grows slowly, or it would be spent on the gaps that the own entries leave.
    for rank in (1, 2, 4, 8, _RANK):
        left, right[:rank] = low_rank_fit(filled, free, right[:rank], 12)
        low = left @ right[:rank]
        np.copyto(filled, low, where=free)
        if np.abs(filled - low).sum(axis=0).max() <= _ROUNDING:
            return left, right[:rank] * scale, np.where(free, target - low, 0.0) * scale
    return None
