"""Least squares that adds one feature at a time. Features are rows, and nodes are columns."""

import numpy as np

from nlceq_hpc.arrays import Floats, Integers

_RIDGE = 1e-10


def least_squares(features: Floats, target: Floats) -> Floats:
    gram = features @ features.T
    return np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal()), features @ target).astype(
        float
    )


def forward_selection(
    gram: Floats, moments: Floats, held_out: Floats, truth: Floats, most: int
) -> tuple[Integers, Floats]:
    """Choose up to `most` features, each the one that cuts the squared error most.

    `gram` and `moments` are the features' products with themselves and with the target. Return
    the order of choice, and the `(chosen + 1, nodes)` errors against `truth` after each choice.
    """
    norms, moments = gram.diagonal().copy(), moments.copy()
    floor = 100 * _RIDGE * norms
    factor, order, steps = np.empty((most, len(gram))), list[int](), []
    for count in range(most):
        gain = np.divide(moments**2, norms, out=np.zeros(len(norms)), where=norms > floor)
        best = int(gain.argmax())
        if not gain[best] > 0:
            break
        length = np.sqrt(norms[best])
        row = factor[count] = (gram[best] - factor[:count, best] @ factor[:count]) / length
        order.append(best)
        steps.append(moments[best] / length)
        moments -= steps[-1] * row
        norms -= row**2
    orthogonal = np.linalg.inv(np.triu(factor[: len(order), order]).T) @ held_out[order]
    fits = np.cumsum(np.array(steps)[:, None] * orthogonal, axis=0)
    return np.array(order, dtype=np.int64), np.vstack([truth, truth - fits])
