"""The third-order solution around the steady state, at which risk first moves the slopes."""

import numpy as np

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.first_order import FirstOrder
from nlceq_hpc.expansions.second_order import SecondOrder, law_expansion, linear_system
from nlceq_hpc.expansions.taylor import Taylor
from nlceq_hpc.model.definition import Model
from nlceq_hpc.steady_state.processes import processes_of

MAX_COEFFICIENTS = 20_000_000  # 160 MB, of which the solver holds about eight copies


def check_size(model: Model) -> None:
    variables, states, shocks = len(model.variables), len(model.states), len(model.shocks)
    count = (variables + states) * (states + shocks) ** 3
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"third order in {states:,} states, {shocks:,} shocks and {variables:,} variables takes "
            f"{count:,} coefficients, past the limit of {MAX_COEFFICIENTS:,}; "
            "use perturbation.order = 2"
        )


def third_order(model: Model, linear: FirstOrder, second: SecondOrder) -> Taylor:
    """Return the variables as a polynomial of the states."""
    check_size(model)
    size, states = linear.rule.shape
    system, loading = linear_system(model, linear), processes_of(model).loading
    lower = (linear.rule, second.curvature)
    known = Taylor((*lower, np.zeros((size, *[states] * 3))), second.risk, np.zeros((size, states)))

    # What the lower orders leave in the equations. Directions are the states, then unit shocks.
    today = Taylor.linear(np.eye(states, states + loading.shape[1]), 3)
    shocks = Taylor.linear(np.hstack([np.zeros((len(loading), states)), loading]), 3)
    now = known.after(today)
    exogenous = law_expansion(model).after([today[len(model.carried) :], shocks])
    later = Taylor.stacked([now[model.carried], exogenous])
    rest = system.equations.after([today, now, known.after(later), exogenous])

    cubic = system.solve(rest.terms[2][:, :states, :states, :states], "third")
    impact = linear.impact @ loading
    spread = np.tensordot(cubic, impact @ impact.T) @ linear.transition
    forcing = np.trace(rest.terms[2][:, :states, states:, states:], axis1=2, axis2=3)
    forcing += rest.risk_slope[:, :states] + system.leads @ spread
    return Taylor((*lower, cubic), second.risk, system.solve(forcing, "third"))
