"""What closes a path at the horizon: a terminal value, the steady state, or the stable manifold."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.kernels.newton.solver import Closure
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import gradient, symbols
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS, LEAD, VARIABLE
from nlceq_hpc.numerics.matrices import low_rank_fit, powers_of_two
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state

Terminal = Literal["auto", "value", "steady", "manifold"]
# Blocks feel one another's states through a few aggregates; the rest is dropped.
_MOST_AGGREGATES = 8
_NEGLIGIBLE = 1e-5


def resolve_terminal(model: Model, terminal: Terminal) -> Terminal:
    valued = bool(model.planner and model.planner.terminal is not None)
    if terminal == "value" and not valued:
        raise InputError('horizon.terminal is "value", but the model gives no terminal value')
    if terminal == "auto":
        return "value" if valued else "manifold"
    return terminal


def without_terminal_value(model: Model) -> Model:
    if not model.planner or model.planner.terminal is None:
        return model
    equations = tuple(replace(item, last=None) for item in model.equations)
    return replace(model, planner=replace(model.planner, terminal=None), equations=equations)


@dataclass(frozen=True)
class Ending:
    """After the last period the `forward` variables are `level` + `closure` + `exogenous` z.

    `worth` values the states there, to first order: a constant, then a slope for each state.
    """

    forward: Integers
    level: Floats
    closure: Closure | None = None
    exogenous: Floats | None = None
    worth: Floats | None = None

    def offsets(self, last: Floats) -> Floats:
        """Return the part that does not depend on the path, from (nodes, exogenous)."""
        offsets = np.tile(self.level, (len(last), 1))
        if self.exogenous is not None:
            offsets[:, self.forward] += last @ self.exogenous.T
        return offsets

    def after(self, last: Floats, exogenous: Floats) -> Floats:
        """Return the variables that follow the last period's, at the next exogenous states."""
        after = self.offsets(exogenous)
        if closure := self.closure:
            moved = (closure.own @ last.T).T + last @ closure.right.T @ closure.left.T
            after[:, self.forward] += moved[:, self.forward]
        return after

    def rule(self) -> Floats:
        """Return the closure as one dense matrix, (forward, variables)."""
        if self.closure is None:
            return np.zeros((len(self.forward), len(self.level)))
        own = self.closure.own[self.forward].toarray()
        return own + self.closure.left[self.forward] @ self.closure.right


def forward_variables(model: Model) -> Integers:
    leads = symbols([item.residual for item in model.equations], LEAD)
    return np.array(sorted(model.position[item.name] for item in leads), dtype=int)


def ending(model: Model, terminal: str, owner: Integers, border: Integers, units: Floats) -> Ending:
    """`owner` gives each variable's block, and `border` lists those that belong to none.

    `units` are sizes of the variables, beside which a small part of the closure is dropped.
    """
    steady = steady_state(model)
    if terminal == "value":
        return Ending(np.zeros(0, dtype=int), steady.variables)
    purpose = "a model without a terminal value"
    forward = forward_variables(model)
    if not len(forward) and not model.planner:  # nothing looks past the last period
        return Ending(forward, steady.variables)
    steady.require(purpose)
    if terminal == "pinned":  # with no stable path, the time after the end has no value
        unknown = np.full(1 + len(model.states), np.nan)
        return Ending(forward, steady.variables, worth=unknown if model.planner else None)
    linear = first_order(model).require(purpose)
    pinned = Ending(forward, steady.variables, worth=_worth(model))
    if terminal == "steady":
        return pinned
    by_state, by_exogenous = np.split(linear.rule, [len(model.carried)], axis=1)
    closure = _factored(by_state, forward, np.array(model.carried, dtype=int), owner, border, units)
    closed = replace(pinned, closure=closure, exogenous=by_exogenous[forward])
    level = steady.variables.copy()
    level[forward] -= closed.rule() @ steady.variables + by_exogenous[forward] @ steady.exogenous
    return replace(closed, level=level)


def _factored(
    rule: Floats,
    forward: Integers,
    carried: Integers,
    owner: Integers,
    border: Integers,
    units: Floats,
) -> Closure:
    """Split the rule into each block's response to its own states, and a low-rank rest."""
    from scipy.sparse import csr_array

    size = len(rule)
    rows = forward[owner[forward] >= 0]
    own = owner[rows, None] == owner[carried]
    target = rule[rows] * units[carried]
    scale = np.abs(target).max(axis=1, initial=1e-300)[:, None]
    target /= scale
    left: Floats = np.zeros((len(rows), 0))
    right: Floats = np.zeros((0, len(carried)))
    if len(border):
        rest = np.where(own, 0.0, target)
        while (
            np.abs(rest).sum(axis=1).max(initial=0) > _NEGLIGIBLE and len(right) < _MOST_AGGREGATES
        ):
            right = np.vstack([right, rest[np.argmax(np.abs(rest).sum(axis=1))]])
            filled = np.where(own, left @ right[:-1], target)
            left, right = low_rank_fit(filled, own, right, 30)
            rest = np.where(own, 0.0, target - left @ right)
    i, j = np.nonzero(own)
    entries = ((target - left @ right) * scale / units[carried])[i, j]
    links = len(border) + len(right)
    full_left, full_right = np.zeros((size, links)), np.zeros((links, size))
    full_left[border, np.arange(len(border))] = 1
    full_left[rows, len(border) :] = left * scale
    full_right[:, carried] = np.vstack([rule[border], right / units[carried]])
    return Closure(csr_array((entries, (rows[i], carried[j])), (size, size)), full_left, full_right)


def _worth(model: Model) -> Floats | None:
    if not model.planner or any(chain.final for chain in model.chains.values()):
        return None
    steady, linear = steady_state(model), first_order(model)
    slopes = gradient(model.planner.objective, VARIABLE | EXOGENOUS)
    inputs = [[state.symbol for state in model.states], model.dated(0)]
    outputs = [model.planner.objective, model.planner.discount, *slopes.values()]
    states = np.r_[steady.variables[model.carried], steady.exogenous]
    utility, discount, *values = Program(outputs, inputs, steady.constants(model))(
        states, steady.variables
    )
    known = dict(zip(slopes, values))
    by_state, by_variable = (np.array([known.get(item, 0.0) for item in group]) for group in inputs)
    flow = by_state + by_variable @ linear.rule
    unit = powers_of_two(Scales(model, steady).states)
    moved = linear.transition * unit / unit[:, None]
    slope = np.linalg.solve(np.eye(len(states)) - discount * moved.T, flow * unit) / unit
    return np.r_[utility / (1 - discount) - slope @ states, slope]
