"""Solve a period's equations and constraints, with the fitted expectations and their slopes inside."""

import numpy as np

from nlceq_hpc.approximation.interfaces import checked_points
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING, smoothings
from nlceq_hpc.model.definition import Model
from nlceq_hpc.policies.iterated import in_numpy
from nlceq_hpc.policies.iterated.anchors import Anchors
from nlceq_hpc.policies.iterated.compiled import call, period_library
from nlceq_hpc.policies.iterated.equations import PeriodEquations
from nlceq_hpc.policies.iterated.expected_fit import ExpectedFit
from nlceq_hpc.steady_state.search import SteadyState

_STAGES = 6
_NUMBERS_AT_ONCE = 2**18


class PeriodSolver:
    """Arrays are (points, columns)."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        self._equations, self._kinked = PeriodEquations(model, steady), model.kinked
        self._library = period_library()  # so that it goes to other ranks
        self.at_once = max(_NUMBERS_AT_ONCE // self._equations.numbers, 256)

    def solve(
        self,
        fit: ExpectedFit,
        states: Floats,
        groups: Integers,
        guess: Floats | None = None,
        anchors: Anchors | None = None,
    ) -> Floats:
        """Return the variables, with NaN where none were found. Give a `guess`, `anchors` or both."""
        start = anchors if guess is None else guess
        assert start is not None
        found, failures = self._newton(fit, states, groups, start)
        if not failures:
            return found
        solved, near = ~np.isnan(found[:, 0]), anchors
        rows = np.flatnonzero(~solved & np.isfinite(states).all(axis=1))
        # So many failures from good guesses are the fit's fault, and remedies would be slow.
        if not anchors and len(rows) > (0.4 if self._kinked else 0.05) * solved.sum():
            return found
        for remedy in (self._restarted, self._smoothly, self._by_steps):
            if len(rows):
                near = near or Anchors.among(states[solved], found[solved])
                found[rows] = remedy(fit, states[rows], groups[rows], near)
                rows = rows[np.isnan(found[rows, 0])]
        return found

    def responses(
        self, fit: ExpectedFit, states: Floats, groups: Integers, variables: Floats
    ) -> Floats:
        """Differentiate solved variables by what is fitted: (terms, variables, points)."""
        if not fit.compiled:
            return in_numpy.responses(self._equations, fit, states, groups, variables)
        out = np.empty((self._equations.terms, self._equations.size, len(states)))
        self._in_c(fit, states, groups, variables, NO_SMOOTHING, out)
        return out

    def jacobian(
        self, fit: ExpectedFit, states: Floats, groups: Integers, variables: Floats
    ) -> Floats:
        """Differentiate the equations by the variables, through the fit too, into dense matrices."""
        found = self._equations.linearised(fit, states, groups, variables, NO_SMOOTHING)
        return found[1] + found[2]

    def _restarted(
        self, fit: ExpectedFit, states: Floats, groups: Integers, near: Anchors
    ) -> Floats:
        return self._newton(fit, states, groups, near.variables[near.nearest(states)])[0]

    def _smoothly(
        self, fit: ExpectedFit, states: Floats, groups: Integers, near: Anchors
    ) -> Floats:
        guess = near.variables[near.nearest(states)]
        if not self._kinked:
            return guess * np.nan
        # Close substitutes, as assets are, leave multipliers so small that only a slow path finds them.
        for width in smoothings(0.03):
            moved = self._newton(fit, states, groups, guess, width)[0]
            guess = np.where(np.isnan(moved), guess, moved)
        return self._newton(fit, states, groups, guess)[0]

    def _by_steps(
        self, fit: ExpectedFit, states: Floats, groups: Integers, near: Anchors
    ) -> Floats:
        rows = near.nearest(states)
        start, guess = near.states[rows], near.variables[rows]
        for share in np.linspace(0, 1, _STAGES + 1)[1:]:
            guess = self._newton(fit, start + share * (states - start), groups, guess)[0]
        return guess

    def _newton(
        self,
        fit: ExpectedFit,
        states: Floats,
        groups: Integers,
        start: Floats | Anchors,
        smoothing: float = NO_SMOOTHING,
    ) -> tuple[Floats, int]:
        """Return the variables, and the count of points that failed."""
        if not fit.compiled:
            found = in_numpy.solve(self._equations, fit, states, groups, start, smoothing)
            return found, int(np.isnan(found[:, 0]).sum())
        out = np.empty((self._equations.size, len(states)))
        return out.T, self._in_c(fit, states, groups, start, smoothing, out)

    def _in_c(
        self,
        fit: ExpectedFit,
        states: Floats,
        groups: Integers,
        start: Floats | Anchors,
        smoothing: float,
        out: Floats,
    ) -> int:
        assert fit.compiled
        (library, fitted), equations = fit.compiled, self._equations
        points = fit.checked(states, groups, equations.states)
        guess, anchors = None, None
        if isinstance(start, Anchors):
            anchors = start.structure
        else:
            guess = checked_points(start, len(states), equations.size)
        problem = equations.structure, fitted, len(fit.approximants)
        return call(library, "periods", *problem, *points, guess, anchors, np.array(smoothing), out)
