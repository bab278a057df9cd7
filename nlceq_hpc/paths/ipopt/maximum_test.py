"""Tell a planner's maximum from a saddle point or a minimum, by the second-order conditions."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf
from scipy.sparse.linalg import splu

from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.ipopt.problems import PlannerProblem

_PENALTY = 1e6
_ROUNDING = 1e-8
_WIDE_ROW = 40
_WIDEST_BAND = 128
_MOST_PRODUCTS = 10_000_000
_PASS = 150_000  # derivatives times nodes: few enough to stay in the cache


class Curvature:
    """Says whether the Lagrangian curves down in every direction that the constraints leave free.

    That is so when the Hessian, with a large penalty on the active constraints, is definite.
    """

    def __init__(self, model: Model, problem: PlannerProblem) -> None:
        assert model.planner
        self._problem, callbacks = problem, problem.callbacks
        size, carried = callbacks.size, np.isin(problem.choices, model.carried)
        self._chosen = np.ones((size, 1), dtype=bool)
        if model.planner.terminal is None:  # the end is given, not chosen
            self._chosen[-len(carried) :, 0] = ~carried

        rows, columns = callbacks.hessianstructure()
        places, entry = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        self._hessian = np.divmod(places, size)
        self._by_entry = _adding(entry[:-1], len(places))  # the last entry is a placeholder
        self._jacobian = callbacks.jacobianstructure()
        self._by_row = _adding(self._jacobian[0], callbacks.rows)
        self._at_once = max(_PASS // (len(entry) + len(self._jacobian[0])), 8)

        # Only the states reach the next period, so with them last the band is narrowest.
        within = np.argsort(np.argsort(carried, kind="stable"))
        order = (np.arange(0, size, len(carried))[:, None] + within).ravel()
        products = (np.bincount(self._jacobian[0]) ** 2).sum()
        narrow = len(carried) + carried.sum() <= _WIDEST_BAND and products <= _MOST_PRODUCTS
        self._band = _Band(order, self._hessian, self._jacobian) if narrow else None

    def __call__(self, before: Floats, exogenous: Floats, paths: Floats) -> Booleans:
        """Test each node. The arrays are (nodes, periods, columns), as in a `NodeInputs`."""
        spans = (slice(k, k + self._at_once) for k in range(0, len(paths), self._at_once))
        with np.errstate(all="ignore"):
            return np.concatenate([self._test(before[k], exogenous[k], paths[k]) for k in spans])

    def _test(self, before: Floats, exogenous: Floats, paths: Floats) -> Booleans:
        problem, (rows, columns) = self._problem, self._jacobian
        x, slacks, slopes, bends = problem.derivatives(before, exogenous, paths)

        # Undo units and discounting, so that one tolerance serves every period.
        sizes = np.abs(x).reshape(len(problem.discounts), -1, len(paths))
        sizes = np.maximum(sizes, 1e-3 * sizes.max(axis=0))
        typical = problem.typical.reshape(*sizes.shape[:2], 1)
        sizes = (
            np.where(sizes > 1e-12 * typical, sizes, typical)
            / np.sqrt(problem.discounts)[:, None, None]
        )
        scale = sizes.reshape(x.shape) * (self._chosen & ~problem.at_bounds(x))

        bends = _scaled(self._by_entry @ bends, scale[self._hessian[0]] * scale[self._hessian[1]])
        largest = np.abs(bends).max(axis=0)
        bends /= largest

        weights = scale[columns]
        if not problem.equalities.all():
            reach = self._by_row @ np.abs(slopes * x[columns])
            weights *= (problem.equalities[:, None] | (np.abs(slacks) <= 1e-8 * reach))[rows]
        slopes = _scaled(slopes, weights)
        lengths = np.sqrt(self._by_row @ slopes**2)
        slopes *= (np.sqrt(_PENALTY) / np.maximum(lengths, 1e-150))[rows]

        finite = np.isfinite(largest) & np.isfinite(lengths).all(axis=0)
        passed = largest == 0
        for node in np.flatnonzero(finite & ~passed):
            passed[node] = (self._band or self._sparse)(bends[:, node], slopes[:, node])
        return passed

    def _sparse(self, bends: Floats, slopes: Floats) -> bool:
        """Count the negative pivots, with the rows whose squares would be dense as a border."""
        size, count = self._problem.callbacks.size, self._problem.callbacks.rows
        kept = slopes != 0
        rows, columns, slopes = self._jacobian[0][kept], self._jacobian[1][kept], slopes[kept]
        wide = np.bincount(rows, minlength=count) > _WIDE_ROW
        apart = wide[rows]
        narrow = sparse.csr_array((slopes[~apart], (rows[~apart], columns[~apart])), (count, size))
        square = (narrow.T @ narrow).tocoo()
        border = size + np.cumsum(wide)[rows[apart]] - 1
        diagonal = np.r_[np.full(size, _ROUNDING), np.full(wide.sum(), -1.0)]
        places, (left, right) = np.arange(len(diagonal)), self._hessian
        parts = [
            (left, right, bends),
            (right, left, bends * (left != right)),
            (square.row, square.col, square.data),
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


class _Band:
    """Tests H + J'J by a banded Cholesky factorisation. `order` gives each unknown's place."""

    def __init__(self, order: Integers, hessian: Any, jacobian: Any) -> None:
        in_row = _adding(jacobian[0], int(jacobian[0].max(initial=0)) + 1)
        self._pairs = [side.astype(np.intp) for side in sparse.tril(in_row.T @ in_row).coords]
        one, other = (order[np.r_[h, jacobian[1][j]]] for h, j in zip(hessian, self._pairs))
        offsets = np.abs(one - other)
        self._shape = len(order), int(offsets.max()) + 1
        self._places = np.minimum(one, other) * self._shape[1] + offsets

    def __call__(self, bends: Floats, slopes: Floats) -> bool:
        slopes = np.ascontiguousarray(slopes)
        entries = np.concatenate([bends, slopes[self._pairs[0]] * slopes[self._pairs[1]]])
        band: Any = np.bincount(self._places, entries, self._shape[0] * self._shape[1])
        band[:: self._shape[1]] += _ROUNDING
        return bool(dpbtrf(band.reshape(self._shape).T, lower=1, overwrite_ab=1)[1] == 0)


def _adding(groups: Integers, count: int) -> Any:
    """Return the matrix that adds up the entries of each group."""
    entries = np.arange(len(groups))
    return sparse.csr_array((np.ones(len(groups)), (groups, entries)), (count, len(groups)))


def _scaled(values: Floats, weights: Floats) -> Floats:
    """A derivative by a variable that is held need not be finite."""
    return np.where(weights != 0, values * weights, 0.0)
