"""Correct a policy's allocations so that they meet the constraints, before they are valued."""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.accuracy.bounds.least_change import Nearest
from nlceq_hpc.accuracy.bounds.user_equations import least_units, places
from nlceq_hpc.arrays import Floats
from nlceq_hpc.integration.next_period import Outlook
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import terms
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import NOW, ZERO, apply, total
from nlceq_hpc.period.period_solver import static_rows
from nlceq_hpc.steady_state.search import SteadyState

# How readily a variable gives way, beside consumption. A rule is judged by what it saves.
_CONTROL, _STATE = 3e-2, 1e-3
_ROUNDING = 1e-14


class Feasible:
    """Meets a planner's constraints, or an equilibrium model's equations without leads.

    The variables at the places `consumption` give way first, then other controls, then states.
    """

    def __init__(self, model: Model, steady: SteadyState, consumption: Sequence[int]) -> None:
        equations, inequalities = [model.equations[k].residual for k in static_rows(model)], []
        if model.planner:
            constraints = [item for item in model.planner.constraints if not item.terminal]
            equations = [item.slack for item in constraints if item.equality]
            inequalities = [item.slack for item in constraints if not item.equality]
        moved = places(model, [*equations, *inequalities], NOW)
        self._model, self._least = model, least_units(model, steady)
        self._nearest = Nearest(model, steady.constants(model), equations, inequalities, moved)
        self._readiness = np.full(len(model.variables), _CONTROL)
        self._readiness[model.carried], self._readiness[list(consumption)] = _STATE, 1.0
        broken = [*map(abs, equations), *(-slack for slack in inequalities)]
        excess = [
            apply("max", gap - _ROUNDING * total(map(abs, terms(root))), ZERO)
            for gap, root in zip(broken, [*equations, *inequalities])
        ]
        inputs = [[state.symbol for state in model.states], model.dated(0)]
        self._excess = Program([total(excess)], inputs, steady.constants(model))
        self.numbers = self._nearest.numbers(1)

    def __call__(self, states: Floats, variables: Floats) -> Floats:
        """Return the corrected (points, variables), with NaN where none was found."""
        if not self._excess(states, variables).any():
            return variables
        units = np.maximum(np.abs(variables), self._least) * self._readiness
        units = units[:, self._nearest.today]
        outlook = Outlook.of_today(self._model, states, variables)
        change = self._nearest(outlook, units)
        corrected = self._nearest.moved(outlook, change.deltas * units).today
        corrected[~change.solved] = np.nan
        return corrected
