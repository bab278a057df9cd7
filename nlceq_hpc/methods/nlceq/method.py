"""NLCEQ: solve a deterministic problem at each node of a grid, and fit the results."""

import functools

from nlceq_hpc.methods.nlceq.adaptive_grid import refine
from nlceq_hpc.methods.nlceq.time_iteration import Updates, time_iteration
from nlceq_hpc.methods.node_values import NodeValues, SplitFit
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.build_grid import ADAPTIVE, fixed_grid
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.solution.policies.fitted import fit_policy
from nlceq_hpc.solution.policies.fitted_quantities import Targets


def solve(problem: Problem, work: Work) -> Result:
    model, settings, clock = problem.model, problem.settings, problem.clock
    with_risk = settings.risk.treatment == "iterate"
    with clock("setup"):
        solver = problem.node_solver()
        choice = "expectations" if with_risk else settings.grid.fit
        targets = Targets.choose(model, solver, choice, problem.centre)
        solve_nodes = NodeValues(
            clock, solver, targets, work, bool(model.planner) and not with_risk
        )

    facts: dict[str, object] = {}
    refined = functools.partial(refine, model, settings.grid, problem.domain, problem.test, targets)
    if settings.grid.kind in ADAPTIVE:
        with clock("fit"):
            grid, values, facts["refinement"] = refined(solve_nodes, work)
    else:
        with clock("setup"):
            grid = fixed_grid(model, settings.grid, problem.domain)
        values = solve_nodes(grid)

    if with_risk and targets.columns is None:
        with clock("risk"):
            values, facts["risk"] = time_iteration(problem, targets, grid, values, work)
            if settings.grid.kind == "adaptive":  # risk moves the kinks, so the nodes follow
                first = fit_policy(model, solver.steady, targets, grid, values)
                update = functools.partial(Updates(problem, targets, work), first)
                grid, values, facts["refinement"] = refined(update, work)
                values, facts["risk"] = time_iteration(problem, targets, grid, values, work)
    facts |= {"nodes": values.shape[0] * values.shape[1], "solved_by": dict(solve_nodes.solved_by)}
    with clock("fit"):
        policy = fit_policy(model, solver.steady, targets, SplitFit(grid, work), values)
    return Result(policy, facts, None if with_risk else solver, grid)
