"""Move between users' named columns and the solvers' arrays of states and variables."""

import typing
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, listing
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import symbols, walk
from nlceq_hpc.model.definition import Model, find_names
from nlceq_hpc.model.expressions import FUTURE, KINK, ONE, VARYING, Expr, apply, constant, variable
from nlceq_hpc.steady_state.magnitudes import complementarity
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

States = Mapping[str, Any] | Floats
_NO_SLACK = 1e-10


def state_array(model: Model, steady: SteadyState, states: States, note: bool = True) -> Floats:
    """Return (points, states) from an array, or from columns by name with the rest at rest."""
    size = len(model.states)
    try:
        if hasattr(states, "keys"):  # pandas's tables are no Mapping
            named = dict(typing.cast(Any, states))
            array = _by_name(model, steady, {str(k): v for k, v in named.items()}, note)
        else:
            array = np.atleast_2d(np.asarray(states, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"the states must be numbers, in columns of one length: {error}") from None
    if array.ndim != 2 or array.shape[1] != size:
        names = listing(model.state_names)
        raise InputError(f"the states must be (points, {size}), for {names}; not {array.shape}")
    for row, column in np.argwhere(~np.isfinite(array))[:1]:
        raise InputError(f'state "{model.state_names[column]}" is not finite in row {row + 1}')
    return array


def _by_name(model: Model, steady: SteadyState, columns: Mapping[str, Any], note: bool) -> Floats:
    given = {}
    for name, values in columns.items():
        places, array = (
            find_names(name, model.state_names, "state"),
            np.asarray(values, dtype=float),
        )
        if name in model.state_names:
            given[places[0]] = array.reshape(-1)
        else:
            given |= dict(zip(places, np.broadcast_to(array, (*array.shape[:-1], len(places))).T))
    (count,) = np.broadcast_shapes((1,), *(np.shape(column) for column in given.values()))
    states = np.tile(steady.states(model), (count, 1))
    for place, column in given.items():
        states[:, place] = column
    missing = [name for k, name in enumerate(model.state_names) if k not in given]
    if missing and note:
        where = (
            "the model's guess, as it has no steady state" if steady.failure else "the steady state"
        )
        warnings.warn(f"no value for {listing(missing)}: using {where}", NlceqWarning, stacklevel=4)
    return states


class Reported:
    """The columns that users see: controls, multipliers, tomorrow's states, and outputs."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        hidden = {c.name for c in model.planner.constraints if c.terminal} if model.planner else ()
        self._shown = [
            k
            for role in ("control", "multiplier", "next")
            for k, item in enumerate(model.variables)
            if item.role == role and item.name not in hidden and not item.name.startswith("_")
        ]
        self.names = [model.variable_names[k] for k in self._shown] + [
            o.name for o in model.outputs
        ]
        kinks = binding_tests(model, steady)
        self.constraints = list(kinks)
        inputs = [[state.symbol for state in model.states], model.dated(0)]
        constants = steady.constants(model)
        outputs = [item.expressions[0] for item in model.outputs]
        self._outputs = Program(outputs, inputs, constants) if outputs else None
        self._binding = Program([*kinks.values()], inputs, constants) if kinks else None

    def __call__(self, states: Floats, variables: Floats) -> Floats:
        """Map (points, states) and (points, variables) to (points, names)."""
        shown = variables[:, self._shown]
        return np.hstack([shown, self._outputs(states, variables)]) if self._outputs else shown

    def binding(self, states: Floats, variables: Floats) -> Floats:
        """Return one where a constraint binds, and zero where not: (points, constraints)."""
        return self._binding(states, variables) if self._binding else np.zeros((len(states), 0))


def quantities(model: Model, steady: SteadyState) -> dict[str, Expr]:
    """Return the formula of each output, reported variable and exogenous state."""
    outputs = {item.name: item.expressions[0] for item in model.outputs}
    shown = {name: variable(name) for name in Reported(model, steady).names if name not in outputs}
    return outputs | shown | {state.name: state.symbol for state in model.exogenous_states}


def binding_tests(model: Model, steady: SteadyState | None = None) -> dict[str, Expr]:
    """A constraint binds when its slack is zero, or below its multiplier; a `max` at its bound.

    A multiplier and its slack are compared as shares of their typical sizes.
    """
    tests = {}
    pairs = {complementarity(item.residual) for item in model.equations} if model.kinked else set()
    sides = [side for item in pairs if item for side in item.args]
    size = dict(zip(sides, Scales(model, steady).of(sides).tolist())) if sides else {}
    for item in model.planner.constraints if model.planner else ():
        if not item.equality and not item.terminal:
            price, slack = (side / size.get(side, 1) for side in (variable(item.name), item.slack))
            tests[item.name] = apply("positive", apply("max", price, constant(_NO_SLACK)) - slack)
    for equation in () if model.planner else model.equations:
        kinks = [k for k in walk([equation.residual], KINK) if k.op in ("max", "min", "select")]
        for number, kink in enumerate((k for k in kinks if k.flags & VARYING), 1):
            if kink.op == "select":
                gap = kink.args[0]
            else:
                pair = kink.args
                if kink in pairs:
                    pair = tuple(side / size[side] for side in pair)
                if kink is not equation.residual:  # the bound is the side with fewer variables
                    pair = tuple(sorted(pair, key=lambda side: len(symbols([side], VARYING))))
                gap = (pair[0] - pair[1]) * (ONE if kink.op == "max" else -ONE)
            if not gap.flags & FUTURE:
                tests[equation.name + (f" ({number})" if number > 1 else "")] = apply(
                    "positive", gap
                )
    return tests
