"""The wedge: what risk adds to each forward-looking equation, under a policy."""

import numpy as np

from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.arrays import Floats
from nlceq_hpc.integration.expectations import Draws, Expectations, quadrature
from nlceq_hpc.integration.next_period import Formulas, Outlook
from nlceq_hpc.model.calculus import symbols, terms
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import FUTURE, LEAD, total
from nlceq_hpc.period.caching import once_each
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.search import SteadyState

_FEW_SHOCKS = 3


class Wedge:
    """`rows` are the equations with leads."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        self._model, self._steady = model, steady
        self.rows = [k for k, item in enumerate(model.equations) if item.residual.flags & FUTURE]
        residuals = (model.equations[row].residual for row in self.rows)
        parts = [total(term for term in terms(r) if term.flags & FUTURE) for r in residuals]
        self._expectations = Expectations(model, steady, parts)
        self._leads = sorted(model.position[item.name] for item in symbols(parts, LEAD))
        self._calm = quadrature(model, "gauss-hermite", 1)
        constants = steady.constants(model)
        self._at_mean = Formulas(model, constants, parts, self._leads, []) if model.chains else None

    def __call__(self, policy: Policy, draws: Draws, states: Floats, today: Floats) -> Floats:
        """Return (points, rows). With no risk, tomorrow is at its mean over the Markov regimes."""
        means = self._expectations(policy, draws, states, today)[0]
        risky = np.einsum("g,pgk->pk", draws.shares, means)
        if self._at_mean is None:
            return risky - self._expectations(policy, self._calm, states, today)[0][:, 0]
        seen = Outlook.under(policy, states, self._calm, self._leads, today)
        ahead, exogenous = (seen.chances[:, None] @ array for array in (seen.ahead, seen.exogenous))
        mean = Outlook(states, today, ahead, exogenous, np.ones((len(states), 1)))
        return risky - self._at_mean.expected(mean, states[:, :0])

    def direction(self, policy: Policy, states: Floats) -> Floats:
        """Return the unit combination of the shocks that moves the equations most at some states."""
        shocks = policy.processes.loading.shape[1]
        evenly = np.ones(shocks) / np.sqrt(shocks or 1)
        if shocks <= _FEW_SHOCKS or not self.rows:
            return evenly
        # Each group is one shock alone, and the last is none.
        draws = Draws(self._model, Quadrature(np.eye(shocks + 1, shocks), np.ones(shocks + 1)))
        draws.weights, draws.shares = np.eye(shocks + 1), np.full(shocks + 1, 1 / (shocks + 1))
        means = self._expectations(policy, draws, states, policy(states))[0]
        with np.errstate(all="ignore"):
            moves = means[:, :-1] - means[:, -1:]
            moves /= np.abs(means[:, -1:]) + 10 * np.linalg.norm(moves, axis=1, keepdims=True)
        moves = np.nan_to_num(moves).transpose(1, 0, 2).reshape(shocks, -1)
        direction = evenly
        for _ in range(50):
            pulled = moves @ (direction @ moves) + 1e-100 * direction
            direction = pulled / np.linalg.norm(pulled)
        return direction


_wedge = once_each(Wedge)


def wedge_of(policy: Policy) -> Wedge:
    return _wedge(policy.model, policy.steady)
