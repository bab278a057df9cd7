"""Where a reference method begins: an earlier solution, or else NLCEQ's path from each node."""

from dataclasses import replace

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.methods.node_values import node_solver
from nlceq_hpc.model.definition import describe_state
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.solution.policies.base import PathPolicy, Policy


def starting_policy(problem: Problem, work: Work) -> tuple[Policy, NodeSolver]:
    model, start = problem.model, problem.start
    settings = defaults.horizon(model, problem.settings, work.note)
    solver = node_solver(replace(problem, settings=settings))
    if start is None or start.model.variable_names != model.variable_names:
        start = PathPolicy(model, solver)
    return start, solver


def require_finite(problem: Problem, states: Floats, values: Floats, fault: str) -> None:
    """Name the first of (nodes, states) at which `values` (nodes, ...) are not all finite."""
    failed = np.flatnonzero(~np.isfinite(values.reshape(len(states), -1)).all(axis=1))
    if len(failed):
        where = describe_state(problem.model, states[failed[0]], problem.centre)
        raise NumericalError(
            f"{fault} at {len(failed):,} of {len(states):,} nodes, first at {where}; "
            "try another domain, or more nodes"
        )
