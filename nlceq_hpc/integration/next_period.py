"""What a policy says at some points: today's variables, and tomorrow's at each quadrature node."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.integration.expectations import Draws
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import FUTURE, Expr, variable
from nlceq_hpc.policies.base import Policy


@dataclass(frozen=True)
class Outlook:
    """`states` and `today` are (points, columns), `ahead` and `exogenous` (points, nodes, columns),
    and `chances` (points, nodes). A node is a draw of the shocks in one Markov regime."""

    states: Floats
    today: Floats
    ahead: Floats
    exogenous: Floats
    chances: Floats

    @classmethod
    def under(
        cls,
        policy: Policy,
        states: Floats,
        draws: Draws,
        leads: Sequence[int],
        today: Floats | None = None,
    ) -> Self:
        """`leads` are the places of the variables that are wanted tomorrow."""
        processes, today = policy.processes, policy(states) if today is None else today
        moved = processes.advance(states[:, None, len(policy.model.carried) :], draws.shocks)
        by_regime = processes.transition[processes.regimes(states)]
        shape = (len(states), len(processes.levels), len(draws))
        ahead, exogenous = np.zeros((*shape, len(leads))), np.empty((*shape, moved.shape[2]))
        exogenous[:] = moved[:, None]
        answered = np.flatnonzero(np.isfinite(today).all(axis=1))
        for regime, rows, _, tomorrow in policy.successors(
            states[answered], today[answered], leads
        ):
            ahead[answered[rows], regime] = tomorrow(slice(0, len(rows)), moved[answered[rows]])
        levels = np.broadcast_to(processes.levels[:, None], (*shape, len(policy.model.chains)))
        exogenous = np.concatenate([exogenous, levels], axis=3)
        chances = by_regime[:, :, None] * (draws.shares @ draws.weights)
        nodes = (shape[0], shape[1] * shape[2])
        flat = [array.reshape(*nodes, array.shape[3]) for array in (ahead, exogenous)]
        return cls(states, today, flat[0], flat[1], chances.reshape(nodes))

    @classmethod
    def of_today(cls, model: Model, states: Floats, today: Floats) -> Self:
        """For equations without leads."""
        nothing = np.zeros((len(states), 0, len(model.exogenous_states)))
        return cls(states, today, nothing[:, :, :0], nothing, np.zeros((len(states), 0)))

    def __getitem__(self, rows: Integers) -> Self:
        return type(self)(*(array[rows] for array in vars(self).values()))


class Formulas:
    """Evaluates expressions on an outlook. `settings` are further symbols, set point by point."""

    def __init__(
        self,
        model: Model,
        constants: Mapping[Expr, float],
        outputs: Sequence[Expr],
        leads: Sequence[int],
        settings: Sequence[Expr],
    ) -> None:
        self._risky = np.array([bool(item.flags & FUTURE) for item in outputs], dtype=bool)
        now = [[state.symbol for state in model.states], model.dated(0), settings]
        then = [[variable(model.variable_names[k], 1) for k in leads], model.dated_exogenous(1)]
        self._sure = Program([o for o in outputs if not o.flags & FUTURE], now, constants)
        self._at_nodes = Program([o for o in outputs if o.flags & FUTURE], now + then, constants)

    def weighted(self, outlook: Outlook, settings: Floats) -> Floats:
        """Return each node's part of the expectations: (points, nodes, outputs)."""
        parts = np.empty((*outlook.chances.shape, len(self._risky)))
        sure = self._sure(outlook.states, outlook.today, settings)
        parts[:, :, ~self._risky] = sure[:, None] * outlook.chances[:, :, None]
        parts[:, :, self._risky] = self._parts(outlook, settings)
        return parts

    def expected(self, outlook: Outlook, settings: Floats) -> Floats:
        """Return (points, outputs)."""
        means = np.empty((len(outlook.states), len(self._risky)))
        means[:, ~self._risky] = self._sure(outlook.states, outlook.today, settings)
        if self._risky.any():
            means[:, self._risky] = self._parts(outlook, settings).sum(axis=1)
        return means

    def _parts(self, outlook: Outlook, settings: Floats) -> Floats:
        now = (array[:, None] for array in (outlook.states, outlook.today, settings))
        values = self._at_nodes(*now, outlook.ahead, outlook.exogenous)
        chances = outlook.chances[:, :, None]
        with np.errstate(invalid="ignore"):  # a regime that cannot follow may hold any value
            return np.where(chances != 0, values * chances, 0.0)
