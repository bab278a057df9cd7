"""The two sides of a planner's Bellman equation, V(s) = reward(s) + discount * E V(s')."""

import numpy as np

from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import evaluate, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import KINK, ONE, VARYING, ZERO, apply, exogenous
from nlceq_hpc.model.planner import lagrangians
from nlceq_hpc.policies.base import Policy


def has_value(model: Model) -> bool:
    """Whether the model is a planner's, and holds all that its value needs."""
    if model.planner is None:
        return False
    for name, chain in model.chains.items():
        if chain.final:
            # A stored model keeps only the slopes of a terminal value, in the equations.
            ended = 1 - apply("select", chain.values[-1] - 0.5 - exogenous(name), ONE, ZERO)
            residuals = [item.residual for item in model.equations]
            return model.planner.bequest is not None or ended not in walk(residuals, KINK | VARYING)
    return discount_factor(model) < 1


def discount_factor(model: Model) -> float:
    assert model.planner
    return float(evaluate([model.planner.discount], model.constants)[0])


class BellmanTerms:
    """Arrays are (points, columns)."""

    def __init__(self, policy: Policy) -> None:
        model, self._processes = policy.model, policy.processes
        assert model.planner
        self._model, self._ended, self.discount = (
            model,
            policy.at_final_date,
            discount_factor(model),
        )
        inputs = [[state.symbol for state in model.states], model.dated(0)]
        period = lagrangians(model.planner)[0]
        left = ZERO if model.planner.bequest is None else model.planner.bequest
        self._reward = Program([period, left], inputs, policy.steady.constants(model))

    def reward(self, states: Floats, variables: Floats) -> Floats:
        """Return the Lagrangian, so that a policy gains nothing by breaking a constraint."""
        period, left = self._reward(states, variables).T
        return np.where(self._ended(states), period + self.discount * left, period)

    def discounts(self, states: Floats) -> Floats:
        """Return tomorrow's weight, which is zero at a final date."""
        return np.where(self._ended(states), 0.0, self.discount)

    def successors(self, states: Floats, variables: Floats, rule: Quadrature) -> Floats:
        """Return tomorrow's states, (points, draws, states), with the Markov chains at their means."""
        processes, first = self._processes, len(self._model.carried)
        exogenous, shocks = states[:, first:], rule.nodes @ processes.loading.T
        found = np.empty((len(states), len(shocks), states.shape[1]))
        found[:, :, :first] = variables[:, None, self._model.carried]
        found[:, :, first:] = processes.path(exogenous, 1)[:, 1:]
        drawn = processes.advance(exogenous[:, None], shocks)
        found[:, :, first : first + processes.continuous] = drawn
        return found

    def loss(self, states: Floats, variables: Floats, errors: Floats) -> Floats:
        """Estimate what `errors` in the variables cost in one period. It is of second order."""
        share = 0.1  # a whole error could leave the reward without a value
        with np.errstate(all="ignore"):
            below, at, above = (
                self.reward(states, variables + step * errors) for step in (-share, 0, share)
            )
        bend = np.abs(below + above - 2 * at)
        return np.where(bend > 1e-14 * np.abs(at), bend, 0) / (2 * share**2)
