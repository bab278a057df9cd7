"""Tell a planner's maximum from a saddle point or a minimum, by the second-order conditions."""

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
    scaling = sparse.diags_array(sizes.ravel()).tocsc()[:, free]
    entries = (callbacks.hessian(x, multipliers, 1.0), callbacks.hessianstructure())
    triangle = sparse.csr_array(entries, shape=(len(x), len(x)))
    hessian = scaling.T @ (triangle + sparse.tril(triangle, -1).T) @ scaling
    if not np.isfinite(hessian.data).all():
        return False
    if not hessian.count_nonzero():
        return True

    entries = (callbacks.jacobian(x), callbacks.jacobianstructure())
    jacobian = sparse.csr_array(entries, shape=(callbacks.rows, len(x)))
    slack = np.abs(callbacks.constraints(x))
    active = problem.equalities | (slack <= 1e-8 * (abs(jacobian) @ np.abs(x)))
    jacobian = (jacobian[active] @ scaling).tocsr()
    lengths = np.sqrt(jacobian.power(2).sum(axis=1))
    jacobian = (sparse.diags_array(1 / np.maximum(lengths, 1e-300)) @ jacobian).tocsr()
    wide = np.diff(jacobian.indptr) > _WIDE_ROW  # their squares would be dense
    matrix = hessian / abs(hessian).max() + _PENALTY * jacobian[~wide].T @ jacobian[~wide]
    matrix = matrix + _ROUNDING * sparse.eye_array(matrix.shape[0])
    corner = -sparse.eye_array(wide.sum()) / _PENALTY
    matrix = sparse.block_array(
        [[matrix, jacobian[wide].T], [jacobian[wide], corner]], format="csc"
    )
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() < 0).sum() == wide.sum())
