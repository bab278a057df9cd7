"""Tell a planner's maximum from a saddle point or a minimum, by the second-order conditions."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nlceq_hpc.arrays import Floats
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.ipopt import PlannerProblem

_PENALTY = 1e6
_ROUNDING = 1e-8
_WIDE_ROW = 40


def is_maximum(
    model: Model, problem: PlannerProblem, before: Floats, exogenous: Floats, path: Floats
) -> bool:
    """Say whether the Lagrangian curves down in every direction that the constraints leave free.

    That is so when the Hessian, with a large penalty on the active constraints, is definite.
    """
    assert model.planner
    callbacks, periods = problem.callbacks, len(problem.discounts)
    x, multipliers = problem.place(before, exogenous, path)
    free = ~problem.at_bounds(x)
    if model.planner.terminal is None:  # the end is given, not chosen
        free[-len(problem.choices) :] &= ~np.isin(problem.choices, model.carried)

    # Undo units and discounting, so that one tolerance serves every period.
    sizes = np.abs(x).reshape(periods, -1)
    sizes = np.maximum(sizes, 1e-3 * sizes.max(axis=0))
    sizes = np.where(sizes > 1e-12, sizes, 1.0) / np.sqrt(problem.discounts)[:, None]
    scale = sizes.ravel() * free

    # This runs for every node, so it works on the entries: making a SciPy matrix is slow.
    rows, columns, bends = _scaled(
        callbacks.hessian(x, multipliers, 1.0), callbacks.hessianstructure(), scale, scale
    )
    if not np.isfinite(bends).all():
        return False
    if not bends.any():
        return True
    bends, below = bends / np.abs(bends).max(), rows != columns
    parts = [(rows, columns, bends), (columns[below], rows[below], bends[below])]

    slopes, pattern = callbacks.jacobian(x), callbacks.jacobianstructure()
    reach = np.bincount(pattern[0], np.abs(slopes * x[pattern[1]]), callbacks.rows)
    active = problem.equalities | (np.abs(callbacks.constraints(x)) <= 1e-8 * reach)
    rows, columns, slopes = _scaled(slopes, pattern, active * 1.0, scale)
    slopes = slopes / np.maximum(np.sqrt(np.bincount(rows, slopes**2)), 1e-300)[rows]
    wide = np.bincount(rows, minlength=callbacks.rows) > _WIDE_ROW  # their squares would be dense
    apart = wide[rows]
    entries = (slopes[~apart], (rows[~apart], columns[~apart]))
    narrow = sparse.csr_array(entries, shape=(callbacks.rows, len(x)))
    square = (narrow.T @ narrow).tocoo()
    border = len(x) + np.cumsum(wide)[rows[apart]] - 1
    diagonal = np.r_[np.full(len(x), _ROUNDING), np.full(wide.sum(), -1 / _PENALTY)]
    places = np.arange(len(diagonal))
    parts += [
        (square.row, square.col, _PENALTY * square.data),
        (border, columns[apart], slopes[apart]),
        (columns[apart], border, slopes[apart]),
        (places, places, diagonal),
    ]
    rows, columns, values = map(np.concatenate, zip(*parts))
    matrix = sparse.csc_array((values, (rows, columns)))
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() < 0).sum() == wide.sum())


def _scaled(values: Floats, pattern: Any, left: Floats, right: Floats) -> tuple[Any, Any, Floats]:
    """Return the rows, columns and values of a scaled matrix's nonzero entries, each once."""
    rows, columns = pattern
    kept = (left[rows] != 0) & (right[columns] != 0) & (values != 0)
    places, inverse = np.unique(
        rows[kept].astype(np.int64) * len(right) + columns[kept], return_inverse=True
    )
    rows, columns = np.divmod(places, len(right))
    return rows, columns, np.bincount(inverse, values[kept]) * left[rows] * right[columns]
