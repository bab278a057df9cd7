"""The piecewise-linear method of Guerrieri and Iacoviello (2015), known as OccBin."""

import time

from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.approximation import Box
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.linearised import linearised
from nlceq_hpc.expansions.occbin.system import switching
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.methods.perturbation import chosen_logs, with_static_errors
from nlceq_hpc.model.calculus import substitute, symbols, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS, KINK, VARIABLE
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.piecewise_linear import PiecewisePolicy
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import ErrorSettings
from nlceq_hpc.steady_state.search import steady_state

_CHOICES = ("max", "min", "select")
_LONG = 120.0  # seconds


def solve(problem: Problem, work: Work) -> Result:
    model = problem.model
    if problem.settings.perturbation.order != 1:
        raise InputError("the piecewise-linear method is of first order; drop perturbation.order")
    with problem.clock("solve"):
        system = switching(model, linearised(model, "the piecewise-linear method"))
        logs = chosen_logs(model, problem.settings.perturbation.logs, problem.test, _bounded(model))
        policy = PiecewisePolicy(with_static_errors(model), steady_state(model), logs, system)
    if not system.kinks:
        work.note("note: the equations have no kink, so this is the first-order solution")
    elif problem.settings.errors.points:
        with problem.clock("errors"):
            _note_cost(policy, problem.test, problem.settings.errors, work)
    facts = {"kinks": system.kinks, "logs": int(logs.sum())}
    return Result(policy, {"piecewise_linear": facts})


def _note_cost(policy: PiecewisePolicy, test: Box, errors: ErrorSettings, work: Work) -> None:
    """Every draw at every test point is a search, and with many kinks that adds up to hours."""
    model = policy.model
    states = uniform_states(model, test, 32, errors.seed)
    policy(states)  # the first call builds the windows
    began = time.process_time()
    policy(states)
    each = (time.process_time() - began) / len(states)
    seconds = each * errors.points * len(quadrature(model, errors.rule, errors.nodes, errors.draws))
    if seconds > _LONG * work.size:
        work.note(
            f"note: measuring the errors is projected to take {seconds:,.0f} core-seconds; "
            "lower errors.points or errors.draws to shorten it"
        )


def _bounded(model: Model) -> set[str]:
    """Name the variables that a regime holds at a bound, which they would miss in logarithms."""
    found: set[str] = set()
    for equation in (item.residual for item in model.equations if item.residual.flags & KINK):
        for kink in (item for item in walk([equation], KINK) if item.op in _CHOICES):
            for side in kink.args[-2:]:
                left = symbols(substitute([equation], {kink: side}), VARIABLE | EXOGENOUS)
                if len(left) == 1:
                    found.add(left[0].name)
    return found
