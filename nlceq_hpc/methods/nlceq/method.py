"""NLCEQ: solve a deterministic problem at each node of a grid, and fit the results."""

from typing import Any

from nlceq_hpc.approximation import Grid
from nlceq_hpc.arrays import Floats
from nlceq_hpc.methods.nlceq.adaptive_grid import refine
from nlceq_hpc.methods.nlceq.node_values import NodeValues, SplitFit
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.fitted import fit_policy
from nlceq_hpc.policies.fitted_quantities import Targets
from nlceq_hpc.problem.build_grid import ADAPTIVE, fixed_grid
from nlceq_hpc.problem.problem import Problem, Result


def solve(problem: Problem, work: Work) -> Result:
    model, clock = problem.model, problem.clock
    with clock("setup"):
        solver = problem.node_solver()
        targets = Targets.choose(model, solver, problem.settings.grid.fit, problem.centre)
        solve_nodes = NodeValues(clock, solver, targets, work, bool(model.planner))
    grid, values, facts = grid_and_values(problem, targets, solve_nodes, work)
    facts |= {"nodes": values.shape[0] * values.shape[1], "solved_by": dict(solve_nodes.solved_by)}
    with clock("fit"):
        policy = fit_policy(model, solver.steady, targets, SplitFit(grid, work), values)
    return Result(policy, facts, solver, grid)


def grid_and_values(
    problem: Problem, targets: Targets, solve_nodes: NodeValues, work: Work
) -> tuple[Grid, Floats, dict[str, Any]]:
    """Build the job's grid and solve its nodes. An adaptive one says how its refinement ended."""
    model, settings, clock = problem.model, problem.settings.grid, problem.clock
    if settings.kind in ADAPTIVE:
        with clock("fit"):
            grid, values, ending = refine(
                model, settings, problem.domain, problem.test, targets, solve_nodes, work
            )
        return grid, values, {"refinement": ending}
    with clock("setup"):
        grid = fixed_grid(model, settings, problem.domain)
    return grid, solve_nodes(grid), {}
