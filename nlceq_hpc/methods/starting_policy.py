"""Where a reference method begins: an earlier solution, or else NLCEQ's path from each node."""

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.model.definition import Model, describe_state
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.policies.base import PathPolicy, Policy


def starting_policy(model: Model, solver: NodeSolver, start: Policy | None) -> Policy:
    suits = start and start.model.variable_names == model.variable_names
    return start if start and suits else PathPolicy(model, solver)


def require_finite(model: Model, states: Floats, values: Floats, fault: str) -> None:
    """Name the first of (nodes, states) at which `values` (nodes, ...) are not all finite."""
    failed = np.flatnonzero(~np.isfinite(values.reshape(len(states), -1)).all(axis=1))
    if len(failed):
        where = describe_state(model, states[failed[0]], states.mean(axis=0))
        raise NumericalError(
            f"{fault} at {len(failed):,} of {len(states):,} nodes, first at {where}; "
            "try another domain, or more nodes"
        )
