"""A model's equations with every date alike, in unit-free terms, and ways to solve parts of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING
from nlceq_hpc.model.definition import Model
from nlceq_hpc.numerics.damped_newton import Step, damped_newton
from nlceq_hpc.steady_state.equations import TODAY, TOMORROW, Equations

ACCEPTED = 1e-10
_TOLERANCE = 1e-13
_SINGULAR = 1e9  # the norm of the unit-free Jacobian's inverse
_LARGEST_DENSE = 120


@dataclass(frozen=True)
class Part:
    """Some equations, and the variables that they are solved for."""

    rows: Integers
    columns: Integers


class StaticSystem:
    """Residuals are relative to the equations' sizes, and steps to the variables'."""

    units: Floats

    def __init__(self, model: Model, exogenous: Floats, equations: Equations) -> None:
        self.exogenous = exogenous
        self.equations = equations
        size = len(model.variables)
        self.whole = Part(np.arange(size), np.arange(size))
        self.positive = np.array([name in equations.positive for name in model.variable_names])
        self._own = ~np.isin(equations.groups, (TODAY, TOMORROW)) & (equations.columns < size)
        self.rows, self.columns = equations.rows[self._own], equations.columns[self._own]
        self._sized_at: Floats | None = None

    def _point(self, y: Floats) -> tuple[Floats, ...]:
        return y, y, y, self.exogenous, self.exogenous, np.concatenate([y, self.exogenous])

    def weigh(self, y: Floats, afresh: bool = False) -> None:
        """Take the sizes of variables and equations from this point, until the next call."""
        point = self._point(y)
        if afresh or self._sized_at is None or (np.abs(y - self._sized_at) > self.units / 2).any():
            self.sizes, self._sized_at = self.equations.sizes(point[-1]), y
        self.units = self.sizes.typical[: len(y)]
        self.weights = 1 / self.equations.scales(*point, sizes=self.sizes)[0]

    def residuals(self, y: Floats, smoothing: float = NO_SMOOTHING) -> Floats:
        point = self._point(y)
        return self.weights * self.equations.residuals(
            *point, smoothing=smoothing, sizes=self.sizes
        )

    def errors(self, y: Floats, smoothing: float = NO_SMOOTHING) -> Floats:
        """Return the residuals' sizes by the point's own scales, with infinity for NaN."""
        self.weigh(y, afresh=True)
        return np.nan_to_num(np.abs(self.residuals(y, smoothing)), nan=np.inf, posinf=np.inf)

    def entries(self, y: Floats, smoothing: float = NO_SMOOTHING) -> Floats:
        """Return the slopes that `rows` and `columns` locate, with one for each date."""
        slopes = self.equations.slopes(*self._point(y), smoothing=smoothing, sizes=self.sizes)
        return slopes[self._own] * self.weights[self.rows] * self.units[self.columns]

    def jacobian(self, y: Floats, part: Part, smoothing: float = NO_SMOOTHING) -> Any:
        """Return a dense matrix for a small part, and a sparse one for a large."""
        places = np.full((2, len(y)), -1)
        places[0, part.rows], places[1, part.columns] = map(np.arange, _shape(part))
        i, j = places[0, self.rows], places[1, self.columns]
        kept, (height, width) = (i >= 0) & (j >= 0), _shape(part)
        # A slope that is not finite, as of a power at zero, only leaves the step inexact.
        values = np.nan_to_num(self.entries(y, smoothing)[kept], posinf=0, neginf=0)
        if height <= _LARGEST_DENSE:
            flat = np.bincount(i[kept] * width + j[kept], values, height * width)
            return flat.reshape(height, width)
        from scipy.sparse import csc_array

        return csc_array((values, (i[kept], j[kept])), shape=(height, width))

    def is_singular(self, y: Floats) -> bool:
        self.weigh(y, afresh=True)
        return _newton_step(self.jacobian(y, self.whole), 0 * y) is None

    def newton(
        self,
        y: Floats,
        part: Part,
        smoothing: float = NO_SMOOTHING,
        target: Floats | float = 0.0,
        iterations: int = 60,
    ) -> Floats:
        """Newton's method with a line search. Where many steps would do, it takes the shortest.

        `target` is what the residuals should be, in the equations' own units.
        """

        def gaps(y: Floats) -> Floats:
            return (self.residuals(y, smoothing) - self.weights * target)[part.rows]

        def propose(y: Floats) -> Step | None:
            self.weigh(y)
            residuals = gaps(y)
            if not _TOLERANCE < np.abs(residuals).max() < np.inf:
                return None
            jacobian = self.jacobian(y, part, smoothing)
            step = _newton_step(jacobian, residuals)
            step = least_squares(jacobian, residuals, 1e-14) if step is None else step
            change = np.zeros(len(y))
            change[part.columns] = -self.units[part.columns] * step
            # What is left when a step cancels a value is rounding.
            change = np.where(np.abs(y + change) < 1e-14 * np.abs(change), -y, change)
            merit = (1 - 1e-9) * float(residuals @ residuals)
            floor = np.where(self.positive & (y > 0), 0.1 * y, -np.inf)
            return Step(change, lambda trial: np.sum(gaps(trial) ** 2) < merit, floor)

        return damped_newton(y, propose, iterations, halvings=16)[0]

    def trust_region(self, y: Floats, part: Part, iterations: int = 150) -> Floats:
        """Levenberg and Marquardt's method, with positive variables in logarithms."""
        damping, gains = 1.0, []
        for _ in range(iterations):
            self.weigh(y)
            residuals = self.residuals(y)[part.rows]
            if not _TOLERANCE < np.abs(residuals).max() < np.inf:
                break
            jacobian, merit = self.jacobian(y, part), float(residuals @ residuals)
            old, units = y[part.columns], self.units[part.columns]
            logs = self.positive[part.columns] & (old > 0)
            for _ in range(12):
                step = -least_squares(jacobian, residuals, damping * merit + 1e-14)
                trial = y.copy()
                trial[part.columns] = np.where(
                    logs, old * np.exp(np.minimum(units * step / old, 3)), old + units * step
                )
                gain = merit - np.sum(self.residuals(trial)[part.rows] ** 2)
                share = gain / (merit - np.sum((residuals + jacobian @ step) ** 2))
                damping *= 0.2 if share > 0.75 else 1 if share > 0.25 else 5
                if gain > 0:
                    break
            else:
                break
            y = trial
            gains.append(gain / merit)
            if len(gains) > 8 and sum(gains[-8:]) < 0.01:
                break
        return y

    def homotopy(self, y: Floats, part: Part) -> Floats:
        """Shrink the residuals that the start has by steps, solving at each."""
        self.weigh(y)
        start, left, stride = self.residuals(y) / self.weights, 1.0, 0.1
        for _ in range(30):
            share = max(left - stride, 0.0)
            trial = self.newton(y, part, target=share * start, iterations=5)
            if np.abs(self.residuals(trial) - self.weights * share * start)[part.rows].max() < 1e-5:
                y, left, stride = trial, share, 2 * (left - share)
            else:
                stride = (left - share) / 4
            if not left or stride < 1e-3 * left:
                break
        return y if left else self.newton(y, part)

    def cleaned(self, y: Floats, part: Part, start: Floats) -> Floats:
        """Set to zero what only rounding keeps from it, unless an equation needs the value."""
        self.weigh(start, afresh=True)
        # A step leaves its rounding in what was zero, and that rounding then sizes itself.
        earlier = np.where(start == 0, 1e-4 * self.units, np.abs(start))
        errors = self.errors(y)
        tiny = np.abs(y) < 1e-9 * np.maximum(self.units, earlier)
        # Variables that are all zero in the end can shrink together, each large beside the others.
        unmet = np.isin(np.arange(len(y)), self.columns[errors[self.rows] > ACCEPTED])
        free = ~self.positive & (y != 0) & np.isin(self.whole.columns, part.columns)
        allowed = np.full(len(y), np.inf)
        allowed[part.rows] = np.clip(10 * errors[part.rows], 10 * _TOLERANCE, ACCEPTED)
        for zeroed in (free & tiny, free & (tiny | unmet))[: 1 + bool(unmet.any())]:
            for _ in range(8):
                if not zeroed.any():
                    break
                trial = np.where(zeroed, 0.0, y)
                spoilt = self.errors(trial) > allowed
                if not spoilt.any():
                    return trial
                needed = self.columns[spoilt[self.rows]]
                if not zeroed[needed].any():
                    break
                zeroed[needed] = False
        return y


def _shape(part: Part) -> tuple[int, int]:
    return len(part.rows), len(part.columns)


def _solve(matrix: Any, right: Floats) -> Floats:
    """Solve a square system; a singular one gives NaN."""
    if isinstance(matrix, np.ndarray):
        try:
            return np.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:
            return np.full(right.shape, np.nan)
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc()).solve(right)
    except RuntimeError:
        return np.full(right.shape, np.nan)


def _newton_step(matrix: Any, right: Floats) -> Floats | None:
    """Return the solution, or None if the matrix is not square, or is singular but for rounding."""
    if matrix.shape[0] != matrix.shape[1]:
        return None
    step, probe = _solve(matrix, np.column_stack([right, np.cos(np.arange(len(right)) ** 2)])).T
    return step if np.abs(probe).max() < _SINGULAR else None


def least_squares(matrix: Any, right: Floats, damping: float) -> Floats:
    """Solve by the augmented system, which stays sparse where the normal equations do not."""
    (rows, columns), root = matrix.shape, np.sqrt(damping)
    diagonal = np.where(np.arange(rows + columns) < rows, root, -root)
    if isinstance(matrix, np.ndarray):
        augmented: Any = np.diag(diagonal)
        augmented[:rows, rows:], augmented[rows:, :rows] = matrix, matrix.T
    else:
        from scipy.sparse import csc_array

        entries, places = matrix.tocoo(), np.arange(rows + columns)
        i, j, values = entries.row, entries.col + rows, entries.data
        augmented = csc_array(
            (np.r_[diagonal, values, values], (np.r_[places, i, j], np.r_[places, j, i]))
        )
    return _solve(augmented, np.r_[right, np.zeros(columns)])[rows:]
