"""Solve a linear system that is known only by its products."""

from collections.abc import Callable

import numpy as np

from nlceq_hpc.arrays import Floats


def gmres(
    product: Callable[[Floats], Floats], right: Floats, wanted: float, iterations: int
) -> tuple[Floats, Floats]:
    """Return a solution and its residual, as soon as the residual's norm is below `wanted`.

    SciPy's takes a Python step for each pair of basis vectors, which costs more than our products.
    """
    size = float(np.linalg.norm(right))
    if not wanted < size < np.inf:
        return np.zeros_like(right), right
    basis, upper = np.empty((iterations + 1, right.size)), np.zeros((iterations + 1, iterations))
    # The residual lies along the left null vector of `upper`.
    null, count = np.ones(iterations + 1), 0
    basis[0] = right.ravel() / size
    while count < iterations:
        known, column = basis[: count + 1], upper[: count + 2, count]
        new = product(known[-1].reshape(right.shape)).ravel()
        for _ in range(2):  # once more restores what cancellation lost
            column[:-1] += (parts := known @ new)
            new = new - parts @ known
            if (length := float(np.sqrt(new @ new))) ** 2 > 1e-4 * (parts @ parts):
                break
        if not np.isfinite(length):
            break
        count += 1
        column[-1] = length = max(length, 1e-100 * np.abs(column).max(), 1e-300)
        basis[count], null[count] = new / length, -(null[:count] @ column[:-1]) / length
        if wanted * np.linalg.norm(null[: count + 1]) >= size:
            break
    upper, first = upper[: count + 1, :count], size * np.eye(1, count + 1)[0]
    weights = np.linalg.lstsq(upper, first)[0]
    residual = (first - upper @ weights) @ basis[: count + 1]
    return (weights @ basis[:count]).reshape(right.shape), residual.reshape(right.shape)
