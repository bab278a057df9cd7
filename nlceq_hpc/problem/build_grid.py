"""Build the grid that a job asks for, after checking that it can fit in memory."""

import numpy as np

from nlceq_hpc.approximation import (
    Box,
    ChebyshevGrid,
    Grid,
    MultilinearGrid,
    SmolyakGrid,
    smolyak_size,
)
from nlceq_hpc.approximation.interfaces import rough_count
from nlceq_hpc.approximation.slanted import placed
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Model, find_names
from nlceq_hpc.parallel.memory import machine_memory
from nlceq_hpc.problem.settings import GridSettings
from nlceq_hpc.steady_state.processes import processes_of

ADAPTIVE = ("adaptive", "dimension-adaptive")
GIBIBYTE = 2**30


def node_count(model: Model, settings: GridSettings) -> int:
    """Count the nodes over all regimes, without building them. An adaptive grid gives its budget."""
    dimensions = len(model.continuous_states)
    if settings.kind == "smolyak":
        size = smolyak_size(
            dimensions, settings.level or 0, settings.rule, _weights(_names(model), settings)
        )
    elif settings.kind in ADAPTIVE:
        size = settings.max_nodes
    else:
        size = (
            settings.degree + 1 if settings.kind == "chebyshev" else settings.points
        ) ** dimensions
    return int(size) * len(processes_of(model).levels)


def value_bytes(model: Model, settings: GridSettings) -> int:
    """Bound the memory of the node values, which become the coefficients."""
    outputs = sum(item.role != "next" for item in model.variables) + 1
    return 8 * node_count(model, settings) * outputs


def check_fits(model: Model, settings: GridSettings) -> None:
    if settings.kind in ADAPTIVE:
        return
    needed, available = 2 * value_bytes(model, settings), machine_memory()
    if needed > available:
        nodes = node_count(model, settings)
        raise InputError(
            f"the {settings.kind} grid has {rough_count(nodes)} nodes in {len(model.continuous_states)} "
            f"dimensions, and needs {rough_count(needed // GIBIBYTE)} GiB of memory; this machine has "
            f'{available / GIBIBYTE:.0f} GiB. Use a coarser grid, or grid.kind = "dimension-adaptive"'
        )


def fixed_grid(model: Model, settings: GridSettings, domain: Box) -> Grid:
    return placed(domain, grid_on(settings, _names(model), domain.upright()))


def grid_on(settings: GridSettings, names: list[str], box: Box) -> Grid:
    """`names` are those of the box's dimensions."""
    if settings.kind == "smolyak":
        return SmolyakGrid(box, settings.level or 0, settings.rule, _weights(names, settings))
    if settings.kind == "chebyshev":
        return ChebyshevGrid(box, settings.degree, settings.stretch)
    return MultilinearGrid(box, settings.points)


def _names(model: Model) -> list[str]:
    return [state.name for state in model.continuous_states]


def _weights(names: list[str], settings: GridSettings) -> list[float] | None:
    if not settings.weights:
        return None
    weights = np.ones(len(names))
    for name, weight in settings.weights.items():
        weights[find_names(name, names, "state in grid.weights:")] = weight
    return weights.tolist()
