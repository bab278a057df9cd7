"""The residual of a polynomial policy at projection's nodes, and its derivatives.

The residual is the polynomial less what today's equations call for, given the expectations that
the polynomial implies. It is in the units of what is fitted, and zero only where all equations hold.
"""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.approximation.grids.galerkin import WeightedGrid
from nlceq_hpc.arrays import Floats
from nlceq_hpc.integration.expectations import Draws
from nlceq_hpc.integration.next_period import Formulas, Outlook
from nlceq_hpc.methods.nlceq.node_values import with_regime
from nlceq_hpc.model.definition import Model
from nlceq_hpc.policies.base import Policy, Tomorrow
from nlceq_hpc.policies.fitted_quantities import Targets
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState

_NUDGE = 1e-6


class _Trial(Policy):
    """The policy of some coefficients, with every fitted value moved by `nudge`."""

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        targets: Targets,
        grid: WeightedGrid,
        coefficients: Floats,
        nudge: Floats | float,
    ) -> None:
        super().__init__(model, steady)
        self._targets, self._grid, self._coefficients, self._nudge = (
            targets,
            grid,
            coefficients,
            nudge,
        )

    def ahead(
        self, today: Floats, regime: int, columns: Sequence[int], single: bool = False
    ) -> Tomorrow:
        def tomorrow(rows: slice, draws: Floats) -> Floats:
            states = self._joined(today[rows][:, self.model.carried], draws, regime)
            fitted = self._grid.values_at(
                self._coefficients[regime], states[:, : self._grid.box.dimensions]
            )
            guess = np.repeat(today[rows], draws.shape[1], axis=0)
            return self._targets.complete(states, fitted + self._nudge, guess).reshape(
                *draws.shape[:2], -1
            )

        return tomorrow


class Residuals:
    """`states` are the nodes, regime by regime. Coefficients are (regimes, terms, targets).

    `targets` are fitted, and `expecting` completes a period from its expectations.
    """

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        targets: Targets,
        expecting: Targets,
        grid: WeightedGrid,
        draws: Draws,
    ) -> None:
        processes, self._carried = processes_of(model), model.carried
        self._targets, self._expecting, self._grid = targets, expecting, grid
        self._levels, points = processes.levels, grid.points(0, grid.size)
        self.states = np.vstack([with_regime(points, levels) for levels in self._levels])
        self._drawn = processes.advance(
            self.states[:, None, len(model.carried) :], draws.shocks[None]
        )
        self._model, self._steady, self._draws = model, steady, draws
        self._leads = range(len(model.variables))
        self._integrands = Formulas(
            model, steady.constants(model), expecting.terms.integrands, self._leads, []
        )

    def __call__(self, coefficients: Floats) -> Floats:
        """Return (nodes, targets), with NaN where the equations have no solution."""
        fitted = self._fitted(coefficients)
        return fitted - self._called_for(self._expected(coefficients, fitted))

    def jacobian(self, coefficients: Floats, scales: Floats) -> Floats:
        """Return (nodes, targets, coefficients).

        A node depends on the coefficients only through the polynomial's values there and at its
        successors, so a few differences, taken at all nodes at once, give every entry.
        """
        regimes, terms, count = coefficients.shape
        fitted, nudges = self._fitted(coefficients), np.diag(_NUDGE * scales)
        today, points = self._today(fitted)
        outcomes = self._outcomes(coefficients, today)
        expected = outcomes.sum(axis=(1, 2))
        called_for = self._called_for(expected)
        sizes = _NUDGE * (np.abs(expected).max(axis=0) + 1e-6)
        response = (
            np.stack(
                [self._called_for(expected + nudge) - called_for for nudge in np.diag(sizes)],
                axis=2,
            )
            / sizes
        )

        jacobian = np.empty((len(fitted), count, regimes, terms, count))
        later = self._grid.terms_at(points).reshape(len(fitted), 1, -1, terms)
        regime, node = np.divmod(np.arange(len(fitted)), self._grid.size)
        for k, nudge in enumerate(nudges):
            moved = (self._outcomes(coefficients, today, nudge) - outcomes) / nudge[k]
            jacobian[..., k] = -np.einsum("nte,nrde->ntrd", response, moved) @ later
            moved = (self._expected(coefficients, fitted + nudge) - expected) / nudge[k]
            own = np.eye(count)[k] - np.einsum("nte,ne->nt", response, moved)
            jacobian[np.arange(len(fitted)), :, regime, :, k] += (
                own[:, :, None] * self._grid.design[node, None]
            )
        return jacobian.reshape(len(fitted), count, -1)

    def _fitted(self, coefficients: Floats) -> Floats:
        return (self._grid.design @ coefficients).reshape(len(self.states), -1)

    def _today(self, fitted: Floats) -> tuple[Floats, Floats]:
        """Return today's variables, and tomorrow's continuous states (nodes * draws, states)."""
        today = self._targets.complete(self.states, fitted)
        carried = np.repeat(today[:, self._carried], self._drawn.shape[1], axis=0)
        return today, np.hstack([carried, self._drawn.reshape(len(carried), -1)])

    def _outcomes(self, coefficients: Floats, today: Floats, nudge: Floats | float = 0.0) -> Floats:
        """Return the integrands times their chances, (nodes, regimes, draws, integrands)."""
        trial = _Trial(self._model, self._steady, self._targets, self._grid, coefficients, nudge)
        outlook = Outlook.under(trial, self.states, self._draws, self._leads, today)
        parts = self._integrands.weighted(outlook, self.states[:, :0])
        parts[~np.isfinite(today).all(axis=1)] = np.nan
        return parts.reshape(len(today), len(self._levels), len(self._draws), -1)

    def _expected(self, coefficients: Floats, fitted: Floats) -> Floats:
        return self._outcomes(coefficients, self._today(fitted)[0]).sum(axis=(1, 2))

    def _called_for(self, expected: Floats) -> Floats:
        if self._targets.columns is None:
            return expected
        return self._expecting.complete(self.states, expected)[:, self._targets.columns]
