"""Geometric sums of matrices, stacks of linear systems, low-rank fits, and scaling."""

from collections.abc import Callable

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats


def geometric_sum(
    left: Floats,
    middle: Floats,
    right: Floats,
    doublings: int = 50,
    product: Callable[[Floats, Floats, Floats], Floats] = lambda a, b, c: a @ b @ c,
) -> Floats:
    """Sum product(left^k, middle, right^k) over k below 2^doublings, by doubling."""
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            term = product(left, middle, right)
            middle = middle + term
            if not (np.abs(term) > 1e-17 * np.abs(middle)).any():
                break
            left, right = left @ left, right @ right
    return middle


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """Solve a stack of systems, (count, n, n) with (count, n, m). A singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, right).astype(float, copy=False)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return right * np.nan
        halves = zip(np.array_split(matrices, 2), np.array_split(right, 2))
        return np.concatenate([solve_each(*half) for half in halves])


def low_rank_fit(
    filled: Floats, free: Booleans, right: Floats, sweeps: int
) -> tuple[Floats, Floats]:
    """Fit `left @ right` by alternating least squares, from a first `right`.

    The `free` entries of `filled` are unknown, and are overwritten by the fit.
    """
    for _ in range(sweeps):
        right = np.linalg.qr(right.T)[0].T
        left = filled @ right.T
        np.copyto(filled, left @ right, where=free)
        right = np.linalg.pinv(left) @ filled
    return left, right


def powers_of_two(sizes: Floats) -> Floats:
    """Round positive sizes to factors that can scale a matrix without any rounding error."""
    return np.exp2(np.rint(np.log2(sizes)))
