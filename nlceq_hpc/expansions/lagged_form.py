"""Write a perturbation solution in yesterday's states and today's shocks, as Dynare does."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.expansions.derivatives import Expansion
from nlceq_hpc.expansions.kinks import resting_values
from nlceq_hpc.expansions.second_order import law_expansion
from nlceq_hpc.expansions.taylor import Taylor
from nlceq_hpc.model.calculus import evaluate, symbols
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS, Expr
from nlceq_hpc.steady_state.equations import equation_inputs


@dataclass(frozen=True)
class LaggedForm:
    """Directions are the `lagged_states`, then the shocks.

    `motion` gives those states one period on, and `quantities` the deviations from `levels`.
    """

    motion: Taylor
    quantities: Taylor
    levels: Floats


def lagged_states(model: Model) -> list[int]:
    """An endogenous state already is a lag. An exogenous one is needed lagged if a law reads it."""
    read = set(symbols([state.law for state in model.exogenous_states if state.law], EXOGENOUS))
    return [k for k, state in enumerate(model.states) if state.lag_of or state.symbol in read]


def lagged_form(model: Model, rule: Taylor, quantities: Mapping[str, Expr]) -> LaggedForm:
    """`rule` gives the variables by the states. The result has its order."""
    first, order, values = len(model.carried), len(rule.terms), resting_values(model)
    lagged, size = lagged_states(model), len(model.states) + len(model.shocks)
    directions = [*lagged, *range(len(model.states), size)]
    before = Taylor.linear(np.eye(size)[:, directions], order)
    states = Taylor.stacked([before[:first], law_expansion(model).after([before[first:]])])
    variables, expressions = rule.after(states), list(quantities.values())
    shown = Expansion(expressions, list(quantities), equation_inputs(model)[:2], values)
    return LaggedForm(
        Taylor.stacked([variables[model.carried], states[lagged[first:]]]),
        shown.after([states, variables]),
        np.array(evaluate(expressions, values), dtype=float),
    )
