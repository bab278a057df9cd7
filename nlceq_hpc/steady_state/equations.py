"""A model's residuals and first derivatives as numbers, for any dates and nodes."""

import functools
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import SMOOTHING, gradient, positive_variables, smoothed, substitute
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS, KINK, STEADY, VARIABLE, Expr, symbol

# The groups of symbols that an equation is differentiated by.
LAGS, CURRENT, LEADS, TODAY, TOMORROW, SETTLED = range(6)


def dated_symbols(model: Model) -> list[list[Expr]]:
    """The groups from `LAGS` to `TOMORROW`."""
    return [*map(model.dated, (-1, 0, 1)), *map(model.dated_exogenous, (0, 1))]


def equation_inputs(model: Model) -> list[list[Expr]]:
    """What an equation reads: states, variables, their leads, and tomorrow's exogenous states."""
    states = [state.symbol for state in model.states]
    return [states, model.dated(0), model.dated(1), model.dated_exogenous(1)]


def steady_symbols(model: Model) -> list[Expr]:
    """The steady-state symbols of the variables, then of the exogenous states."""
    names = [*model.variable_names, *(state.name for state in model.exogenous_states)]
    return [symbol("steady", name) for name in names]


class Equations:
    """Methods take a `point`: one array for each group of symbols, in the order above."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._groups = [*dated_symbols(model), steady_symbols(model)]
        plain = [item.residual for item in model.equations]
        self.smooth = smoothed(plain)
        self.kinked = model.kinked
        self.positive = frozenset(positive_variables(plain))
        place = {s: (g, k) for g, group in enumerate(self._groups) for k, s in enumerate(group)}
        entries, slopes = [], []
        for row, residual in enumerate(self.smooth):
            for by, slope in gradient(residual, VARIABLE | EXOGENOUS | STEADY).items():
                entries.append((row, *place[by]))
                slopes.append(slope)
        self.rows, self.groups, self.columns = np.array(entries).T
        self._filled, self._starts = np.unique(self.rows, return_index=True)
        self._slopes = self._program(slopes)

    def _program(self, outputs: list[Expr]) -> Program:
        # Steady-state values are constants elsewhere, but inputs while they are searched for.
        settled = {item: symbol("setting", f"steady {item.name}") for item in self._groups[SETTLED]}
        inputs = [*self._groups[:SETTLED], list(settled.values()), [SMOOTHING]]
        return Program(substitute(outputs, settled), inputs, self._model.constants)

    @functools.cached_property
    def smooth_last(self) -> list[Expr]:
        return smoothed([item.last or item.residual for item in self._model.equations])

    @functools.cached_property
    def _residuals(self) -> Program:
        return self._program(self.smooth)

    @functools.cached_property
    def _last_residuals(self) -> Program:
        return self._program(self.smooth_last)

    def residuals(
        self, *point: Floats, smoothing: float = NO_SMOOTHING, last: bool = False
    ) -> Floats:
        return (self._last_residuals if last else self._residuals)(*point, np.array([smoothing]))

    def slopes(self, *point: Floats, smoothing: float = NO_SMOOTHING) -> Floats:
        """Return the derivatives that `rows`, `groups` and `columns` locate: (..., entries)."""
        return self._slopes(*point, np.array([smoothing]))

    def jacobian(self, slopes: Floats, *groups: int) -> Any:
        """Return the sparse sum of some groups' Jacobians, with the first group's columns."""
        from scipy.sparse import csc_array

        width = len(self._groups[groups[0]])
        kept = np.isin(self.groups, groups) & (self.columns < width)
        places = (self.rows[kept], self.columns[kept])
        return csc_array((slopes[kept], places), shape=(len(self.smooth), width))

    def effects(self, *point: Floats) -> Floats:
        """Return each variable's largest unit-free effect on a smooth equation of its own period."""
        slopes = np.nan_to_num(np.abs(self.slopes(*point))) / self.scales(*point)[0, self.rows]
        smooth = np.array([not item.flags & KINK for item in self.smooth])
        own = (self.groups == CURRENT) & smooth[self.rows]
        effects = np.zeros(len(self.smooth))
        np.maximum.at(effects, self.columns[own], slopes[own])
        return effects

    def scales(self, *point: Floats) -> Floats:
        """Size each equation by its response to relative changes: (periods, equations).

        Each array of the point is (periods, columns), or has one row for all periods.
        """
        point = tuple(np.atleast_2d(array) for array in point)
        periods = max(len(array) for array in point)
        sizes = np.zeros((periods, len(self.rows)))
        for group in (LAGS, CURRENT, LEADS):
            values = np.abs(point[group][:, self.columns[self.groups == group]])
            values = np.maximum(values, 0.01 * values.max(axis=0))
            sizes[:, self.groups == group] = np.where(values > 1e-14, values, 0.01)
        slopes = np.abs(self.slopes(*point))
        if self.kinked:  # so that both sides of each kink count
            slopes = np.fmax(slopes, np.abs(self.slopes(*point, smoothing=1.0)))
        slopes = np.where(slopes < np.inf, slopes, 0.0)
        scales = self._by_row(slopes * sizes) / 2
        # Variables that are all near zero are deviations, and their own size says nothing.
        deviations = self._by_row(sizes > 0.01) == 0
        scales = np.where(deviations, self._by_row(slopes * (sizes > 0)) * 0.005, scales)
        return np.where(scales > 0, scales, 1.0)

    def _by_row(self, entries: Floats | Booleans) -> Floats:
        """Add (periods, entries) up into (periods, equations)."""
        sums = np.zeros((len(entries), len(self.smooth)))
        sums[:, self._filled] = np.add.reduceat(entries, self._starts, axis=1, dtype=float)
        return sums


@functools.lru_cache(maxsize=4)
def equations_of(model: Model) -> Equations:
    return Equations(model)
