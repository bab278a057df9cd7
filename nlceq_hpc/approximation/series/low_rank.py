"""Multiply by a coefficient matrix faster, where it is sparse plus low rank to single precision.

That is the usual case in a wide model: each output responds to its own few states, and to the
others only through a few aggregates.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlceq_hpc.arrays import Floats
from nlceq_hpc.numerics.matrices import low_rank_fit

Product = Callable[[NDArray[Any]], NDArray[Any]]

_RANK = 16
_OWN = 4  # entries of each column that are kept apart
_ROUNDING = 1e-7
_SMALLEST = 100  # rows and columns; below it the plain product is as fast


def single_product(block: Floats) -> Product:
    """Return the map from `(terms, draws)` to `block.T @` that, in single precision."""
    split = _split(block) if min(block.shape) >= _SMALLEST else None
    if split is None:
        matrix = block.astype(np.float32).T
        return lambda values: matrix @ values
    from scipy.sparse import csr_array

    own, left, right = (part.astype(np.float32).T for part in split)
    sparse = csr_array(own)

    def product(values: NDArray[Any]) -> NDArray[Any]:
        result = sparse @ values
        result += right @ (left @ values)
        return result

    return product


def _split(block: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Return `own + left @ right`, by least squares in turn with the own entries left free."""
    scale = np.maximum(np.abs(block).sum(axis=0), 1e-300)
    target = block / scale
    free = np.zeros(block.shape, dtype=bool)
    np.put_along_axis(free, np.argsort(-np.abs(target), axis=0, kind="stable")[:_OWN], True, axis=0)
    filled = np.where(free, 0.0, target)
    right = np.random.default_rng(0).standard_normal((_RANK, block.shape[1]))
    # The rank grows slowly, or it would be spent on the gaps that the own entries leave.
    for rank in (1, 2, 4, 8, _RANK):
        left, right[:rank] = low_rank_fit(filled, free, right[:rank], 12)
        low = left @ right[:rank]
        np.copyto(filled, low, where=free)
        if np.abs(filled - low).sum(axis=0).max() <= _ROUNDING:
            return np.where(free, target - low, 0.0) * scale, left, right[:rank] * scale
    return None
