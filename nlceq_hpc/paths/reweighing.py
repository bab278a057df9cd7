"""Solve a distant node under weights from its own path, where the centre's do not serve.

Marginal utility can differ between nodes by many orders of magnitude. The centre's weights then
ask for more digits than a float has.
"""

from dataclasses import replace

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.newton.solver import Outcome
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.homotopy import Continuation, NodeInputs, take_over
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.search import SteadyState

_SHORTEST_STEP = 1 / 4096
_MOST_STEPS = 60


class Rescaling:
    def __init__(self, model: Model, steady: SteadyState) -> None:
        self._model, self._settled = model, steady.point[-1]

    def weights(self, node: NodeInputs, path: Floats) -> Floats:
        """Return (equations, periods) for one node, from its path (periods, variables)."""
        whole, z = np.vstack([node.before[0], path, path[-1]]), node.given[0]
        point = (whole[:-2], whole[1:-1], whole[2:], z[:-1], z[1:], self._settled)
        return np.ascontiguousarray(1 / equations_of(self._model).scales(*point).T)

    def solve(
        self, method: Continuation, nodes: NodeInputs, guess: Floats | None, kept: int | None = None
    ) -> Outcome:
        """Solve as `method` does, and then try again at each node that failed."""
        outcome = method.solve(nodes, guess, kept)
        for row in np.flatnonzero(~outcome.solved):
            if again := self.follow(method, nodes[row : row + 1])[1]:
                take_over(outcome, np.array([row]), again)
        return outcome

    def follow(self, method: Continuation, node: NodeInputs) -> tuple[float, Outcome | None]:
        """Move from the anchor to one node, and weigh the equations anew after each step.

        Return the share of the way that was covered, and the outcome if that was all of it.
        """
        reached, step = 0.0, 0.25
        for _ in range(_MOST_STEPS):
            share = min(reached + step, 1.0)
            between = method.anchor.toward(node, np.array([share]))
            outcome = method.attempt(between, method.path)
            step = (share - reached) * (2.0 if outcome.solved[0] else 0.25)
            if outcome.solved[0]:
                reached, path = share, outcome.values[0, : len(method.path)]
                method = replace(method, path=path, weights=self.weights(between, path))
                if reached == 1:
                    return reached, method.attempt(node, path)
            elif step < _SHORTEST_STEP:
                break
        return reached, None
