"""Solve a period's equations and constraints, with the fitted expectations and their slopes inside."""

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.compiler import c_source, optional_library
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING, smoothings
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import SMOOTHING, gradient, smoothed
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS_NOW, NOW
from nlceq_hpc.numerics.matrices import solve_each
from nlceq_hpc.paths.denominators import signed_variables
from nlceq_hpc.solution.policies.iterated.anchors import Anchors
from nlceq_hpc.solution.policies.iterated.expected_fit import ExpectedFit
from nlceq_hpc.solution.policies.iterated.post_decision import post_decision
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

_SETTLED = 1e-7  # a relative step: taking it leaves about its square
_STALE = 1e-3  # after a longer step, the fit's slopes are taken anew
_MOST_STEPS, _MOST_HALVINGS = 30, 4
_STAGES = 6
_NUMBERS_AT_ONCE = 2**18


class PeriodSolver:
    """Public methods take (points, columns); the others take the transpose."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        form, scales = post_decision(model, steady), Scales(model, steady)
        self._columns, self._decided = form.columns, np.array(form.decided, dtype=np.int64)
        self._size, self._terms = len(model.variables), len(form.terms.symbols)
        self._kinked = model.kinked
        residuals = smoothed(scales.unit_free(form.terms.equations))
        place = {item: k for k, item in enumerate([*model.dated(0), *form.terms.symbols])}
        entries = {
            (row, place[by]): slope
            for row, residual in enumerate(residuals)
            for by, slope in gradient(residual, NOW | EXOGENOUS_NOW).items()
            if by in place
        }
        self._rows, self._places = np.array([*entries], dtype=np.int64).reshape(-1, 2).T.copy()
        inputs = [[s.symbol for s in model.states], model.dated(0), form.terms.symbols, [SMOOTHING]]
        self._values = Program([*residuals, *entries.values()], inputs, steady.constants(model))
        signed = signed_variables(model)
        self._signed = np.flatnonzero([name in signed for name in model.variable_names])
        self._least = 0.01 * scales.variables[:, None]
        self._least[self._signed] *= 1e-8
        self._library = optional_library(
            c_source("kernels/eliminate.c") + c_source("solution/policies/iterated/period.c")
        )
        self.at_once = max(
            _NUMBERS_AT_ONCE // (self._values.width + self._terms * len(form.decided)), 256
        )

    def solve(
        self,
        fit: ExpectedFit,
        states: Floats,
        groups: Integers,
        guess: Floats | None = None,
        anchors: Anchors | None = None,
    ) -> Floats:
        """Return the variables, with NaN where none were found. Give a `guess`, `anchors` or both."""
        if guess is None:
            assert anchors
            guess = self._kept_signs(*anchors.guesses(states))
        found = self._in_batches(fit, states, groups, guess)
        for remedy in (self._restarted, self._smoothly, self._by_steps):
            failed = np.isnan(found[:, 0])
            if not failed.any() or (failed.all() and not anchors):
                break
            near = anchors or Anchors.among(states[~failed], found[~failed])
            found[failed] = remedy(fit, states[failed], groups[failed], near)
        return found

    def responses(
        self, fit: ExpectedFit, states: Floats, groups: Integers, variables: Floats
    ) -> Floats:
        """Differentiate solved variables by what is fitted: (terms, variables, points)."""
        y = np.ascontiguousarray(variables.T)
        fitted, slopes = fit.slopes(self._arguments(states.T, y), groups, len(self._decided))
        found, _, change = self._linearised(fit, states.T, y, fitted, slopes, NO_SMOOTHING, True)
        return found * change[:, None]

    def feedback(
        self, fit: ExpectedFit, states: Floats, groups: Integers, variables: Floats
    ) -> Floats:
        """Differentiate the equations by the variables through the fit: (points, equations, variables)."""
        fitted, slopes = fit.slopes(
            self._arguments(states.T, variables.T), groups, len(self._decided)
        )
        terms = fit.coding.decode(fitted)
        values = self._values(states, variables, terms, np.array([NO_SMOOTHING])).T
        return self._through_fit(values, slopes * fit.coding.slopes(terms).T)[0]

    def _kept_signs(self, near: Floats, guess: Floats) -> Floats:
        old, new = near[:, self._signed], guess[:, self._signed]
        guess[:, self._signed] = np.where(new * old > 0.3 * old * old, new, 0.3 * old)
        return guess

    def _restarted(
        self, fit: ExpectedFit, states: Floats, groups: Integers, near: Anchors
    ) -> Floats:
        return self._in_batches(fit, states, groups, near.variables[near.nearest(states)])

    def _smoothly(
        self, fit: ExpectedFit, states: Floats, groups: Integers, near: Anchors
    ) -> Floats:
        guess = near.variables[near.nearest(states)]
        if not self._kinked:
            return guess * np.nan
        for width in smoothings(0.1, stride=3)[:3]:
            guess = self._in_batches(fit, states, groups, guess, width)
        return self._in_batches(fit, states, groups, guess)

    def _by_steps(
        self, fit: ExpectedFit, states: Floats, groups: Integers, near: Anchors
    ) -> Floats:
        rows = near.nearest(states)
        start, guess = near.states[rows], near.variables[rows]
        for share in np.linspace(0, 1, _STAGES + 1)[1:]:
            guess = self._in_batches(fit, start + share * (states - start), groups, guess)
        return guess

    def _in_batches(
        self,
        fit: ExpectedFit,
        states: Floats,
        groups: Integers,
        guess: Floats,
        smoothing: float = NO_SMOOTHING,
    ) -> Floats:
        found = np.full((self._size, len(states)), np.nan)
        order = np.argsort(groups, kind="stable")
        order = order[np.isfinite(guess.sum(axis=1))[order]]
        with np.errstate(all="ignore"):
            for start in range(0, len(order), self.at_once):
                rows = order[start : start + self.at_once]
                s, y = states.T.take(rows, axis=1), guess.T.take(rows, axis=1)
                self._newton(fit, s, groups[rows], y, smoothing, found, rows)
        found[np.abs(found) < 1e-13 * self._least] = 0.0
        return found.T

    def _newton(
        self,
        fit: ExpectedFit,
        s: Floats,
        groups: Integers,
        y: Floats,
        smoothing: float,
        found: Floats,
        rows: Integers,
    ) -> None:
        """Write each solution into its column of `found`. A step that does harm is halved."""
        count = len(rows)
        last, bar, halvings = y, np.full(count, np.inf), np.zeros(count)
        moved, stale, slopes = np.full(count, np.inf), True, y
        for _ in range(_MOST_STEPS):
            arguments = self._arguments(s, y)
            if stale:
                fitted, slopes = fit.slopes(arguments, groups, len(self._decided))
            else:
                fitted = fit.fitted(fit.frame.to_unit(arguments), groups)
            steps, norms, _ = self._linearised(fit, s, y, fitted, slopes, smoothing, False)
            step = steps[0]
            length = (np.abs(step) / np.maximum(np.abs(y), self._least)).max(axis=0)
            sound = np.isfinite(length + norms)
            done = sound & (length <= _SETTLED)
            ahead = y + step
            if len(self._signed):
                old, new = y[self._signed], ahead[self._signed]
                ahead[self._signed] = np.where(new * old > 0.1 * old * old, new, 0.1 * old)
            if done.all():
                found[:, rows] = ahead
                return
            found[:, rows[done]] = ahead[:, done]
            back = ~sound | ((norms > bar) & (halvings < _MOST_HALVINGS))
            if back.any():
                ahead[:, back] = (y[:, back] + last[:, back]) / 2
                y[:, back] = last[:, back]
            going = ~done & (sound | (bar < np.inf))
            stale = bool((going & ~((length < _STALE) & (length < 0.03 * moved))).any())
            bar, halvings = np.where(back, bar, 2 * norms), (halvings + 1) * back
            last, y, moved = y, ahead, length
            if not going.all():
                if not going.any():
                    return
                s, y, last, slopes, groups, rows, bar, halvings, moved = (
                    array.compress(going, axis=-1)
                    for array in (s, y, last, slopes, groups, rows, bar, halvings, moved)
                )

    def _arguments(self, s: Floats, y: Floats) -> Floats:
        return np.concatenate([y[self._decided], s[self._columns[len(self._decided) :]]]).T

    def _linearised(
        self,
        fit: ExpectedFit,
        s: Floats,
        y: Floats,
        fitted: Floats,
        slopes: Floats,
        smoothing: float,
        by_terms: bool,
    ) -> tuple[Floats, Floats, Floats]:
        """Return what period.c does, and the terms' derivatives by what is fitted."""
        terms = fit.coding.decode(fitted)
        change = fit.coding.slopes(terms).T
        values = self._values(s.T, y.T, terms, np.array([smoothing])).T
        slopes, sizes = np.multiply(slopes, change, order="C"), np.maximum(np.abs(y), self._least)
        right = self._terms * by_terms
        if self._library is None:
            return *self._by_numpy(values, slopes, sizes, by_terms), change
        out, norms = np.empty((right or 1, *y.shape)), np.empty(y.shape[1])
        shape = self._size, self._terms, len(self._decided), self._decided
        pattern = len(self._rows), self._rows, self._places
        numbers = np.ascontiguousarray(values), slopes, np.ascontiguousarray(sizes)
        self._library.call("linearised", *shape, *pattern, y.shape[1], *numbers, right, out, norms)
        return out, norms, change

    def _through_fit(self, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Return the dense derivatives through the fit, and those by variables and then terms."""
        size = self._size
        direct = np.zeros((values.shape[1], size, size + self._terms))
        direct[:, self._rows, self._places] = values[size:].T
        through = np.zeros((len(direct), size, size))
        through[:, :, self._decided] = direct[:, :, size:] @ slopes.T
        return through, direct

    def _by_numpy(
        self, values: Floats, slopes: Floats, sizes: Floats, by_terms: bool
    ) -> tuple[Floats, Floats]:
        size, (through, direct) = self._size, self._through_fit(values, slopes)
        matrix = (through + direct[:, :, :size]) * sizes.T[:, None]
        scale = np.abs(matrix).sum(axis=2, keepdims=True) + 1e-300
        right = (direct[:, :, size:] if by_terms else values[:size].T[:, :, None]) / scale
        return -solve_each(matrix / scale, right).T * sizes, np.abs(right).max(axis=(1, 2))
