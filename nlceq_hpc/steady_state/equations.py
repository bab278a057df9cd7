"""A model's residuals and first derivatives as numbers, for any dates and nodes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import (
    SMOOTHING,
    gradient,
    positive_variables,
    smoothed,
    substitute,
    walk,
)
from nlceq_hpc.model.definition import Model, Structure
from nlceq_hpc.model.expressions import EXOGENOUS, KINK, STEADY, VARIABLE, Expr, symbol
from nlceq_hpc.steady_state.magnitudes import KinkSizes, complementarity, least_size, magnitudes
from nlceq_hpc.steady_state.typical_sizes import (
    VANISHED,
    Slopes,
    are_ordinary,
    known_spreads,
    typical_sizes,
)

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


@dataclass(frozen=True)
class Sizes:
    """For variables, then exogenous states: their `typical` sizes, and which are `zero` beside them.

    `kinks` holds the values of the parameters of `KinkSizes`.
    """

    typical: Floats
    zero: Booleans
    kinks: Floats
    ordinary: bool = False


class _Function(NamedTuple):
    outputs: list[Expr]
    inputs: list[Sequence[Expr]]


class _Form:
    """The symbolic part of `Equations`, which no parameter's value changes."""

    def __init__(self, model: Model) -> None:
        self.symbols = [*dated_symbols(model), steady_symbols(model)]
        plain = [item.residual for item in model.equations]
        self.positive = frozenset(positive_variables(plain))
        # What is chosen in the terminal value has two equations, each with units of its own.
        closing = {c.name for c in model.planner.constraints if c.terminal} if model.planner else ()
        late = [v.role == "terminal" or v.name in closing for v in model.variables]
        self.kinks = KinkSizes()
        self._plain = list(map(self.kinks.unit_free, plain, late))
        self._last = [
            self.kinks.unit_free(item.last, whole) if item.last else usual
            for item, usual, whole in zip(model.equations, self._plain, late)
        ]
        self.smooth = smoothed(self._plain)
        self.paired = np.array([complementarity(item) is not None for item in plain])
        forms = zip(plain, self._plain, self.paired | np.array(late))
        self._terms = [divided if unitless else item for item, divided, unitless in forms]
        place = {s: (g, k) for g, group in enumerate(self.symbols) for k, s in enumerate(group)}
        entries, slopes = [], []
        for row, residual in enumerate(self.smooth):
            for by, slope in gradient(residual, VARIABLE | EXOGENOUS | STEADY).items():
                entries.append((row, *place[by]))
                slopes.append(slope)
        self.rows, self.groups, self.columns = np.array(entries).T
        self.filled, self.starts = np.unique(self.rows, return_index=True)
        self.slopes = self._function(slopes)
        # Each entry's place among the variables, then the exogenous states.
        self.places = self.columns + len(plain) * np.isin(self.groups, (TODAY, TOMORROW))
        never_zero = self.positive | _divisors(plain)
        self.never_zero = np.array([s.name in never_zero for s in self.symbols[SETTLED]])

    def _function(self, outputs: list[Expr], more: Sequence[Expr] = (SMOOTHING,)) -> _Function:
        # Steady-state values are constants elsewhere, but inputs while they are searched for.
        groups = [self.symbols[SETTLED], self.kinks.symbols.values()]
        named = [{s: symbol("setting", f"{s.op} {s.name}") for s in group} for group in groups]
        inputs = [*self.symbols[:SETTLED], *([*group.values()] for group in named), more]
        return _Function(substitute(substitute(outputs, named[0]), named[1]), inputs)

    @functools.cached_property
    def smooth_last(self) -> list[Expr]:
        return smoothed(self._last)

    @functools.cached_property
    def residuals(self) -> _Function:
        return self._function(self.smooth)

    @functools.cached_property
    def last_residuals(self) -> _Function:
        return self._function(self.smooth_last)

    def _magnitudes(self, roots: Sequence[Expr]) -> _Function:
        least = [least_size(s.name) for s in self.symbols[SETTLED]]
        return self._function(magnitudes(roots), least)

    @functools.cached_property
    def bulk(self) -> _Function:
        return self._magnitudes(self._terms)

    @functools.cached_property
    def kink_bulk(self) -> _Function:
        return self._magnitudes([*self.kinks.symbols])


@functools.lru_cache(maxsize=4)
def _form_of(structure: Structure) -> _Form:
    return _Form(structure.model)


class Equations:
    """Methods take a `point`: one array for each group of symbols, in the order above.

    Kinks are as `KinkSizes` writes them, with the `sizes` that the steady-state values give.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._form = form = _form_of(model.structure)
        self.kinked, self.kinks, self.smooth = model.kinked, form.kinks, form.smooth
        self.positive, self.never_zero = form.positive, form.never_zero
        self.rows, self.groups, self.columns = form.rows, form.groups, form.columns
        self.formulas = form.slopes.outputs  # of the entries that those three locate
        self._slopes = self._program(form.slopes)
        self._known: dict[bytes, Sizes] = {}
        self._spreads: dict[bytes, Floats] = {}

    def _program(self, function: _Function) -> Program:
        return Program(*function, self._model.constants)

    @property
    def smooth_last(self) -> list[Expr]:
        return self._form.smooth_last

    @functools.cached_property
    def _residuals(self) -> Program:
        return self._program(self._form.residuals)

    @functools.cached_property
    def _last_residuals(self) -> Program:
        return self._program(self._form.last_residuals)

    @functools.cached_property
    def _bulk(self) -> Program:
        return self._program(self._form.bulk)

    @functools.cached_property
    def _kink_bulk(self) -> Program:
        return self._program(self._form.kink_bulk)

    def _kink_values(self, point: Sequence[Floats], sizes: Sizes | None) -> Floats:
        return (sizes or self.sizes(point[SETTLED])).kinks if self.kinks.symbols else np.zeros(0)

    def residuals(
        self,
        *point: Floats,
        smoothing: float = NO_SMOOTHING,
        last: bool = False,
        sizes: Sizes | None = None,
    ) -> Floats:
        program = self._last_residuals if last else self._residuals
        return program(*point, self._kink_values(point, sizes), np.array([smoothing]))

    def slopes(
        self, *point: Floats, smoothing: float = NO_SMOOTHING, sizes: Sizes | None = None
    ) -> Floats:
        """Return the derivatives that `rows`, `groups` and `columns` locate: (..., entries)."""
        return self._slopes(*point, self._kink_values(point, sizes), np.array([smoothing]))

    def jacobian(self, slopes: Floats, *groups: int) -> Any:
        """Return the sparse sum of some groups' Jacobians, with the first group's columns."""
        from scipy.sparse import csc_array

        width = len(self._form.symbols[groups[0]])
        kept = np.isin(self.groups, groups) & (self.columns < width)
        places = (self.rows[kept], self.columns[kept])
        return csc_array((slopes[kept], places), shape=(len(self.smooth), width))

    def sizes(self, settled: Floats) -> Sizes:
        """Size the variables and exogenous states, about these values of them."""
        key = settled.tobytes()
        if (sizes := self._known.get(key)) is None:
            if len(self._known) > 8:
                self._known.clear()
            with np.errstate(all="ignore"):
                sizes = self._known[key] = self._sizes(settled.ravel())
        return sizes

    def _sizes(self, settled: Floats) -> Sizes:
        y, z = np.split(settled, [len(self.smooth)])
        point, values = (y, y, y, z, z, settled), np.abs(settled)

        def kinks(least: Floats, otherwise: float) -> Floats:
            if not (count := len(self.kinks.symbols)):
                return np.zeros(0)
            found = _finite(self._kink_bulk(*point, np.ones(count), least))
            return np.where(found > 0, found, otherwise)

        if are_ordinary(values):
            return Sizes(values, values == 0, kinks(values, 1.0), ordinary=True)
        # A side that is exactly zero is the one that holds, and no other side has a slope.
        sharp = kinks(0 * values, VANISHED)
        slopes = _finite(np.abs(self._slopes(*point, sharp, np.array([VANISHED]))))
        kept = (slopes > 1e-170) & (self.groups != SETTLED)
        pairs, pair = np.unique(
            (self.rows * len(values) + self._form.places)[kept], return_inverse=True
        )
        if (spreads := self._spreads.get(z.tobytes())) is None:
            spreads = known_spreads(self._model, z)
            self._spreads = {z.tobytes(): spreads}
        rows, columns = np.divmod(pairs, len(values))
        typical, zero = typical_sizes(
            values,
            spreads,
            self.never_zero,
            Slopes(rows, columns, np.bincount(pair, slopes[kept]).astype(float), len(y)),
            self._form.paired,
            lambda least: _finite(self._bulk(*point, sharp, least)),
        )
        return Sizes(typical, zero, kinks(typical, 1.0))

    def effects(self, *point: Floats) -> Floats:
        """Return each variable's largest unit-free effect on a smooth equation of its own period."""
        levels, whole = (self.scales(*point, share=share)[0] for share in (0.01, 1.0))
        scales = np.where(levels > 0.05 * whole, levels, whole)  # the second, for deviations alone
        slopes = np.nan_to_num(np.abs(self.slopes(*point))) / scales[self.rows]
        smooth = np.array([not item.flags & KINK for item in self.smooth])
        own = (self.groups == CURRENT) & smooth[self.rows]
        effects = np.zeros(len(self.smooth))
        np.maximum.at(effects, self.columns[own], slopes[own])
        return effects

    def scales(self, *point: Floats, share: float = 0.01, sizes: Sizes | None = None) -> Floats:
        """Size each equation by its response to relative changes: (periods, equations).

        Each array of the point is (periods, columns), or has one row for all periods. A variable
        that lies around zero counts for at least a `share` of its typical size.
        """
        sizes = sizes or self.sizes(point[SETTLED])
        point = tuple(np.atleast_2d(array) for array in point)
        periods = max(len(array) for array in point)
        moves = np.zeros((periods, len(self.rows)))
        for group in (LAGS, CURRENT, LEADS):
            chosen = self.groups == group
            columns = self.columns[chosen]
            values, typical = np.abs(point[group][:, columns]), sizes.typical[columns]
            values = np.maximum(values, 0.01 * values.max(axis=0))
            vanished = sizes.zero[columns] | (
                (values < 1e-14 * typical) & ~self.never_zero[columns]
            )
            moves[:, chosen] = np.maximum(values, share * typical * vanished)
        slopes = np.abs(self.slopes(*point, sizes=sizes))
        if self.kinked:  # so that both sides of each kink count
            slopes = np.fmax(slopes, np.abs(self.slopes(*point, smoothing=1.0, sizes=sizes)))
        scales = self._by_row(_finite(slopes) * moves) / 2
        if not sizes.ordinary:  # terms that cancel leave their rounding behind
            bulk = self._bulk(*point, sizes.kinks, sizes.typical * sizes.zero)
            scales = np.maximum(scales, 0.005 * _finite(bulk))
        return np.where(scales > 0, scales, 1.0)

    def _by_row(self, entries: Floats) -> Floats:
        """Add (periods, entries) up into (periods, equations)."""
        sums = np.zeros((len(entries), len(self.smooth)))
        sums[:, self._form.filled] = np.add.reduceat(entries, self._form.starts, axis=1)
        return sums


def _divisors(roots: Sequence[Expr]) -> set[str]:
    """Name the variables that stand alone below a fraction's line, or under a negative power."""
    found = []
    for item in walk(roots, VARIABLE):
        inverse = item.op == "pow" and item.args[1].op == "const" and item.args[1].value < 0
        if item.op == "div" or inverse:
            found.append(item.args[item.op == "div"])
    return {item.name for item in found if item.op == "variable"}


def _finite(values: Floats) -> Floats:
    return np.where(values < np.inf, values, 0.0)


@functools.lru_cache(maxsize=4)
def equations_of(model: Model) -> Equations:
    return Equations(model)
