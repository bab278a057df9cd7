"""Newton's method for one period's equations where there is no compiler.

It takes the steps of `iterate.c`, so that it comes to the same root where there are several.
"""

import contextlib

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.newton.blocks import System
from nlceq_hpc.kernels.newton.chord import Form

_MEMORY, _FORGIVEN, _RETREATS = 4, 3, 12
_LARGEST_DENSE = 150
_NUMBERS_AT_ONCE = 2**22


class StaticNewton:
    def __init__(self, system: System, tolerance: float) -> None:
        self._form, self._tolerance = Form(system, system.equations[0], 0.0), tolerance
        self._positive = np.array([name in system.positive for name in system.unknowns])

    def solve(
        self, given: Floats, guess: Floats, weights: Floats, smoothing: float, iterations: int
    ) -> tuple[Floats, Floats, Floats]:
        """Map (nodes, columns) to the unknowns, the largest scaled residuals, and the steps."""
        count, size = len(given), self._form.size
        y = np.broadcast_to(guess, (count, size)).copy()
        largest, steps = np.empty(count), np.zeros(count)
        width = max(1, _NUMBERS_AT_ONCE // (size * min(size, _LARGEST_DENSE)))
        with np.errstate(all="ignore"):
            for start in range(0, count, width):
                some = slice(start, start + width)
                found = self._iterate(y[some], given[some], weights, smoothing, iterations)
                largest[some], steps[some] = found
        return y, largest, steps

    def _iterate(
        self, y: Floats, z: Floats, weights: Floats, smoothing: float, iterations: int
    ) -> tuple[Floats, Floats]:
        form, tolerance, width = self._form, self._tolerance, np.array([smoothing])
        steps, retreats, forgiven = np.zeros((3, len(y)))
        last, taken, open_ = np.full(len(y), np.inf), np.zeros_like(y), np.ones(len(y), dtype=bool)
        for iteration in range(iterations + 1):
            residuals = form.residuals(y, y, y, z, z, width) * weights
            merit = (residuals**2).sum(axis=1)
            finite = merit < np.inf
            largest = np.where(finite, np.abs(residuals).max(axis=1), np.inf)
            at_rounding = (largest < 300 * tolerance) & (largest > 0.5 * last)
            open_ &= (largest > tolerance) & ~at_rounding
            if not iteration:
                open_ &= finite
                recent = np.tile(merit, (_MEMORY, 1))
            worst = recent.max(axis=0)
            pardoned = (merit > worst) & (forgiven < _FORGIVEN) & (merit < 1e4 * worst)
            advance = open_ & finite & ((merit <= worst) | pardoned)
            forgiven += pardoned
            retreats = np.where(advance, 0, retreats + 1)
            open_ &= retreats <= _RETREATS
            if iteration == iterations or not open_.any():
                break
            recent = np.where(advance, np.vstack([merit, recent[:-1]]), recent)
            last = np.where(advance, largest, np.inf)
            steps += open_
            now, inputs, back = y[advance], z[advance], open_ & ~advance
            slopes = form.slopes(now, now, now, inputs, inputs, width) * weights[form.rows]
            step = -self._solved(slopes, residuals[advance])
            taken[advance] = np.where(self._positive & (step < -0.9 * now), -0.9 * now, step)
            taken[back] /= 2
            y[advance] += taken[advance]
            y[back] -= taken[back]
        return largest, steps

    def _solved(self, slopes: Floats, right: Floats) -> Floats:
        """Solve each node's linear system. A singular one gives NaN."""
        rows, columns, size = self._form.rows, self._form.columns, self._form.size
        if size <= _LARGEST_DENSE:
            matrices = np.zeros((len(right), size, size))
            matrices[:, rows, columns] = slopes
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.linalg.solve(matrices, right[:, :, None])[:, :, 0]
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        result = np.full(right.shape, np.nan)
        for node in np.flatnonzero(np.isfinite(slopes).all(axis=1)):
            with contextlib.suppress(RuntimeError):
                factors = splu(csc_array((slopes[node], (rows, columns)), (size, size)))
                result[node] = factors.solve(right[node])
        return result
