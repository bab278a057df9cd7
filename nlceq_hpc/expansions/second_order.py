"""The second-order solution around the steady state (Schmitt-Grohe and Uribe 2004)."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.expansions.derivatives import Expansion
from nlceq_hpc.expansions.first_order import FirstOrder
from nlceq_hpc.expansions.kinks import resting_values, steady_residuals
from nlceq_hpc.expansions.taylor import along
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import ZERO, symbol
from nlceq_hpc.numerics.matrices import geometric_sum
from nlceq_hpc.steady_state.equations import equation_inputs
from nlceq_hpc.steady_state.processes import processes_of

MAX_COEFFICIENTS = 50_000_000  # 400 MB, of which the solver holds about three copies


@dataclass(frozen=True)
class SecondOrder:
    """In deviations, y = rule @ s + (s @ curvature @ s + risk) / 2.

    `curvature` is (variables, states, states). `law_curvature` and `law_risk` are the same terms
    of tomorrow's expected exogenous states.
    """

    curvature: Floats
    risk: Floats
    law_curvature: Floats
    law_risk: Floats


def check_size(model: Model) -> None:
    variables, states = len(model.variables), len(model.states)
    count = (variables + len(model.exogenous_states)) * states**2
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"second order in {states:,} states and {variables:,} variables takes {count:,} "
            f"coefficients, past the limit of {MAX_COEFFICIENTS:,}; use perturbation.order = 1"
        )


@dataclass(frozen=True)
class LinearSystem:
    """What every order above the first solves: current @ X + leads @ X[transition, ...] + forcing = 0.

    `by_law` gives the equations' slopes by tomorrow's exogenous states.
    """

    equations: Expansion
    current: Floats
    leads: Floats
    by_law: Floats
    transition: Floats

    def solve(self, forcing: Floats, order: str) -> Floats:
        """Sum the series for the lead terms, and then find X. `forcing` is overwritten."""
        forward = np.flatnonzero(self.leads.any(axis=1))
        inverse = -np.linalg.inv(self.current)
        passed_on = self.leads[forward] @ inverse
        first = np.tensordot(passed_on, forcing, 1)
        expected = geometric_sum(
            passed_on[:, forward],
            first,
            self.transition,
            product=lambda a, x, b: np.tensordot(a, along(x, b), 1),
        )
        if not np.abs(expected).max(initial=0) <= 1e12 * np.abs(first).max(initial=0):
            raise NumericalError(f"the {order}-order terms diverge: a root is too close to one")
        forcing[forward] += along(expected, self.transition)
        return np.tensordot(inverse, forcing, 1)


def linear_system(model: Model, linear: FirstOrder) -> LinearSystem:
    rule, first = linear.rule, len(model.carried)
    names = [f'equation "{item.name}"' for item in model.equations]
    equations = Expansion(
        steady_residuals(model), names, equation_inputs(model), resting_values(model)
    )
    _, current, leads, tomorrow = equations.slopes
    current[:, model.carried] += leads @ rule[:, :first]
    by_law = tomorrow + leads @ rule[:, first:]
    return LinearSystem(equations, current, leads, by_law, linear.transition)


def second_order(model: Model, linear: FirstOrder) -> SecondOrder:
    check_size(model)
    rule, transition, first = linear.rule, linear.transition, len(model.carried)
    (size, states), system = rule.shape, linear_system(model, linear)

    # Directions are the states, then independent shocks of unit variance.
    impact = linear.impact @ processes_of(model).loading
    today = np.eye(states, states + impact.shape[1])
    later = np.hstack([transition, impact])
    law_curvature, law_risk = _laws(model)
    forcing = np.tensordot(system.by_law, law_curvature, 1)
    spread = system.by_law @ law_risk
    hessians = system.equations.curvatures(today, rule @ today, rule @ later, later[first:])
    for row, hessian in enumerate(hessians):
        forcing[row] += hessian[:states, :states]
        spread[row] += np.trace(hessian[states:, states:])

    curvature = system.solve(forcing, "second")
    spread += system.leads @ (curvature.reshape(size, -1) @ (impact @ impact.T).ravel())
    risk = -np.linalg.solve(system.current + system.leads, spread)
    return SecondOrder(curvature, risk, law_curvature, law_risk)


def law_expansion(model: Model) -> Expansion:
    """Expand tomorrow's exogenous states by today's, and by the shocks."""
    return Expansion(
        [state.law or ZERO for state in model.exogenous_states],
        [f'the law of "{state.name}"' for state in model.exogenous_states],
        [model.dated_exogenous(0), [symbol("shock", name) for name in model.shocks]],
        resting_values(model),
    )


def _laws(model: Model) -> tuple[Floats, Floats]:
    exogenous, states = model.exogenous_states, len(model.states)
    loading, laws = processes_of(model).loading, law_expansion(model)
    by_state = np.eye(states, states + loading.shape[1])[len(model.carried) :]
    by_shock = np.hstack([np.zeros((len(loading), states)), loading])
    curvature, risk = np.zeros((len(exogenous), states, states)), np.zeros(len(exogenous))
    for row, hessian in enumerate(laws.curvatures(by_state, by_shock)):
        curvature[row], risk[row] = hessian[:states, :states], np.trace(hessian[states:, states:])
    return curvature, risk
