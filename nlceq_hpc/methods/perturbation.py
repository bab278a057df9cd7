"""Perturbation of up to third order around the steady state."""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nlceq_hpc.accuracy.measures import error_measures
from nlceq_hpc.analysis.columns import quantities
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Booleans
from nlceq_hpc.exceptions import InputError, NlceqWarning, listing
from nlceq_hpc.expansions import second_order, third_order
from nlceq_hpc.expansions.kinks import steady_regime
from nlceq_hpc.expansions.linearised import linearised
from nlceq_hpc.expansions.moments import moments, to_third_order
from nlceq_hpc.model.definition import Measure, Model, find_names, stem
from nlceq_hpc.parallel import Work
from nlceq_hpc.period.period_solver import static_rows
from nlceq_hpc.policies.perturbed import PerturbedPolicy
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state

MAX_MOMENTS = 200  # quantities in a summary


def solve(problem: Problem, work: Work) -> Result:
    model, order = problem.model, problem.settings.perturbation.order
    if order > 1:
        (second_order if order == 2 else third_order).check_size(model)
    with problem.clock("solve"):
        linear = linearised(model, "perturbation")
        logs = chosen_logs(model, problem.settings.perturbation.logs, problem.test)
        if tied := steady_regime(model)[1]:
            warnings.warn(
                f"the steady state lies on a kink of {listing(tied)}; perturbation follows one "
                'side of it, and method.name = "piecewise-linear" both',
                NlceqWarning,
                stacklevel=2,
            )
        second = second_order.second_order(model, linear) if order > 1 else None
        third = third_order.third_order(model, linear, second) if second and order > 2 else None
        terms = [second.curvature, second.risk] if second else []
        terms += [third.terms[2], third.risk_slope] if third else []
        policy = PerturbedPolicy(
            with_static_errors(model), steady_state(model), logs & False, linear.rule, *terms
        )
        every = quantities(model, steady_state(model))
        kept = dict(list(every.items())[:MAX_MOMENTS])
        found = moments(model, kept, linear, second)
        facts = {
            "order": order,
            "logs": int(logs.sum()),
            "moments": found,
            "variance_order": 3 if third and to_third_order(found, model, kept, third) else 1,
            "moments_left_out": len(every) - len(kept),
        }
        return Result(policy.in_logs(logs) if logs.any() else policy, {"perturbation": facts})


def with_static_errors(model: Model) -> Model:
    """Add the equations without leads to a model's own error measures; for a planner, constraints.

    A model's author may leave them out, as NLCEQ solves them exactly. A local rule does not, and
    would look accurate while it broke a bound.
    """
    rows = [
        row
        for row in static_rows(model)
        if not model.planner
        or (model.variables[row].role == "multiplier" and model.equations[row].last is None)
    ]
    if not model.errors or not rows:
        return model
    bare = replace(model, errors=())
    wanted = {stem(model.equations[row].name) for row in rows}
    measures = (item for item in error_measures(bare, steady_state(model)) if item.name in wanted)
    static = Measure("static equations", tuple(x for item in measures for x in item.expressions))
    return replace(model, errors=(*model.errors, static))


def chosen_logs(
    model: Model, asked: bool | list[str], test: Box, in_levels: Collection[str] = ()
) -> Booleans:
    """Mark the variables, then the exogenous states, that `perturbation.logs` asks for.

    `true` passes over `in_levels`, and over states whose test domain reaches zero.
    """
    names = [*model.variable_names, *(state.name for state in model.exogenous_states)]
    values = steady_state(model).point[-1]
    scales, first = Scales(model), len(model.carried)
    positive = (values > 0) & ~np.r_[scales.around_zero, scales.states_around_zero[first:]]
    of_states = [*model.carried, *range(len(model.variables), len(names))]
    if isinstance(asked, bool):
        logs = positive & asked & np.array([name not in in_levels for name in names])
        logs[of_states] &= test.lower > 0
        return logs
    # An endogenous state and the variable that becomes it are one thing, under either name.
    places, known = [*range(len(names)), *of_states], [*names, *model.state_names]
    logs = np.zeros(len(names), dtype=bool)
    for name in asked:
        logs[[places[k] for k in find_names(name, known, "name in perturbation.logs:")]] = True
    for place in np.flatnonzero(logs & ~positive):
        raise InputError(
            f'perturbation.logs: "{names[place]}" is {values[place]:.3g} in the steady state, '
            "and a logarithm needs it positive"
        )
    return logs
