"""The piecewise-linear method of Guerrieri and Iacoviello (2015), known as OccBin."""

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.methods.perturbation import chosen_logs, linearised
from nlceq_hpc.methods.problem import Problem, Result
from nlceq_hpc.model.calculus import substitute, symbols, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import KINK, VARIABLE
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.steady import steady_state
from nlceq_hpc.paths.switching import switching
from nlceq_hpc.solution.piecewise import PiecewisePolicy

_CHOICES = ("max", "min", "select")


def solve(problem: Problem, work: Work) -> Result:
    model = problem.model
    if problem.settings.perturbation.order != 1:
        raise InputError("the piecewise-linear method is of first order; drop perturbation.order")
    with problem.clock("solve"):
        system = switching(model, linearised(model, "the piecewise-linear method"))
        logs = chosen_logs(problem, _bounded(model))
        policy = PiecewisePolicy(model, steady_state(model), logs, system)
    if not system.kinks:
        work.note("note: the equations have no kink, so this is the first-order solution")
    facts = {"kinks": system.kinks, "logs": int(logs.sum())}
    return Result(policy, {"piecewise_linear": facts})


def _bounded(model: Model) -> set[str]:
    """Name the variables that a regime holds at a bound, which they would miss in logarithms."""
    found: set[str] = set()
    for equation in (item.residual for item in model.equations if item.residual.flags & KINK):
        for kink in (item for item in walk([equation], KINK) if item.op in _CHOICES):
            for side in kink.args[-2:]:
                left = symbols(substitute([equation], {kink: side}), VARIABLE)
                if len(left) == 1:
                    found.add(left[0].name)
    return found
