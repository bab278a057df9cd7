"""Move between users' named columns and the solvers' arrays of states and variables."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, listing
from nlceq_hpc.formats.arguments import by_name, real_array
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import symbols, walk
from nlceq_hpc.model.definition import Model, find_names
from nlceq_hpc.model.expressions import FUTURE, KINK, ONE, VARYING, Expr, apply, constant, variable
from nlceq_hpc.steady_state.magnitudes import complementarity
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

States = Mapping[str, Any] | Floats
_NO_SLACK = 1e-10
ROUNDING = 1e-12  # of a typical size


def state_array(model: Model, steady: SteadyState, states: States) -> Floats:
    """Return (points, states) from an array, or from columns by name with the rest at rest."""
    array, missing = given_states(model, states, steady.states(model))
    if missing:
        where = (
            "the model's guess, as it has no steady state" if steady.failure else "the steady state"
        )
        names = listing(model.state_names[k] for k in missing)
        warnings.warn(f"no value for {names}: using {where}", NlceqWarning, stacklevel=3)
    return array


def given_states(model: Model, states: States, usual: Floats) -> tuple[Floats, list[int]]:
    """Return (points, states), and the places of those that were left out and are as `usual`."""
    size, missing = len(model.states), []
    if (named := by_name(states)) is None:
        array = np.atleast_2d(real_array("the states", states))
    else:
        given = _by_place(model, named)
        columns = _as_points(list(given.values()))
        array = np.tile(usual, (len(columns[0]) if columns else 1, 1))
        for place, column in zip(given, columns):
            array[:, place] = column
        missing = [k for k in range(size) if k not in given]
    if array.ndim != 2 or array.shape[1] != size:
        names = listing(model.state_names)
        raise InputError(f"the states must be (points, {size}), for {names}; not {array.shape}")
    for row, column in np.argwhere(~np.isfinite(array))[:1]:
        raise InputError(f'state "{model.state_names[column]}" is not finite in row {row + 1}')
    return array, missing


def _by_place(model: Model, columns: Mapping[str, Any]) -> dict[int, Floats]:
    """A member's own entry, `k[1]`, holds over that of its whole set, `k`, in either order."""
    sets: dict[int, Floats] = {}
    own: dict[int, Floats] = {}
    for name, values in columns.items():
        places = find_names(name, model.state_names, "state")
        array = real_array(f'the values of "{name}"', values)
        if name in model.state_names:
            own[model.state_names.index(name)] = array
        elif array.shape[-1:] in ((), (1,), (len(places),)):
            members = np.broadcast_to(array, (*array.shape[:-1], len(places)))
            sets |= zip(places, np.moveaxis(members, -1, 0))
        else:
            raise InputError(
                f'"{name}" has {len(places):,} members, so it takes one number, one row, or an '
                f"array (points, {len(places)}) or (points, 1); not {array.shape}"
            )
    return sets | own


def _as_points(columns: list[Floats]) -> list[Floats]:
    """Broadcast columns against each other, as those of a sparse `meshgrid`, and flatten them."""
    shapes = list(dict.fromkeys(column.shape for column in columns if column.size != 1))
    flat, others = [s for s in shapes if len(s) == 1], [s for s in shapes if len(s) > 1]
    if len(flat) == len(others) == 1 and flat[0][0] == math.prod(others[0]):
        if others[0][-1] == 1:  # NumPy would cross them, and a table would pair them
            warnings.warn(
                f"columns of the shapes {others[0]} and {flat[0]} are paired row by row; for "
                "every combination, give those of np.meshgrid",
                NlceqWarning,
                stacklevel=5,
            )
        columns = [column.reshape(-1) for column in columns]
    try:
        return [column.reshape(-1) for column in np.broadcast_arrays(*columns)]
    except ValueError:
        given = ", ".join(map(str, shapes[:6]))
        raise InputError(
            f"the states must be numbers, in columns of one length; their shapes are {given}"
        ) from None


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


def rounding(model: Model, steady: SteadyState, names: list[str]) -> Floats:
    """Return the spread of each named column below which it is a constant, even one at zero."""
    known = {state.name: state.symbol for state in model.states} | quantities(model, steady)
    return ROUNDING * Scales(model, steady).of([known[name] for name in names])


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
