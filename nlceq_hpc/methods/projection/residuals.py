"""The residual of a polynomial policy at projection's nodes, and its derivatives.

The residual is the polynomial less what today's equations call for, given the expectations that
the polynomial implies. It is in the units of what is fitted, and zero only where all equations hold.
"""

import numpy as np

from nlceq_hpc.approximation.grids.galerkin import WeightedGrid
from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.methods.node_values import with_regime
from nlceq_hpc.model.definition import Model
from nlceq_hpc.solution.expectations import Draws
from nlceq_hpc.solution.policies.fitted_quantities import Targets
from nlceq_hpc.steady_state.equations import equation_inputs
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState

_NUDGE = 1e-6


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
        # (nodes, tomorrow's regimes, draws)
        chances = np.repeat(processes.transition, grid.size, axis=0)
        self._chances = chances[:, :, None] * (draws.shares @ draws.weights)
        inputs = equation_inputs(model)
        self._integrands = Program(expecting.terms.integrands, inputs, steady.constants(model))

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
        outcomes = self._outcomes(coefficients, today, points)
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
            moved = (self._outcomes(coefficients, today, points, nudge) - outcomes) / nudge[k]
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

    def _outcomes(
        self, coefficients: Floats, today: Floats, points: Floats, nudge: Floats | float = 0.0
    ) -> Floats:
        """Return the integrands times their chances, (nodes, regimes, draws, integrands)."""
        count, draws = self._drawn.shape[:2]
        guess, outcomes = np.repeat(today, draws, axis=0), []
        for regime, levels in enumerate(self._levels):
            states = with_regime(points, levels)
            fitted = self._grid.values_at(coefficients[regime], points) + nudge
            variables = self._targets.complete(states, fitted, guess).reshape(count, draws, -1)
            exogenous = states[:, len(self._carried) :].reshape(count, draws, -1)
            values = self._integrands(self.states[:, None], today[:, None], variables, exogenous)
            chances = self._chances[:, regime, :, None]
            outcomes.append(np.where(chances != 0, values, 0.0) * chances)
        return np.stack(outcomes, axis=1)

    def _expected(self, coefficients: Floats, fitted: Floats) -> Floats:
        return self._outcomes(coefficients, *self._today(fitted)).sum(axis=(1, 2))

    def _called_for(self, expected: Floats) -> Floats:
        if self._targets.columns is None:
            return expected
        return self._expecting.complete(self.states, expected)[:, self._targets.columns]
