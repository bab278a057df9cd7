"""Refine a grid in rounds of node solutions, guided by the structure of the equations."""

from collections.abc import Callable

import numpy as np

from nlceq_hpc.approximation import Box, Grid, refine_dimensions, refine_locally
from nlceq_hpc.approximation.slanted import SlantedBox, placed
from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.newton.blocks import System, structures
from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS, VARIABLE, variable
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.fitted_quantities import Targets
from nlceq_hpc.problem.domain import TEST_SHARE
from nlceq_hpc.problem.settings import GridSettings
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state


def refine(
    model: Model,
    settings: GridSettings,
    domain: Box,
    test: Box,
    targets: Targets,
    solve: Callable[[Floats], Floats],
    work: Work,
) -> tuple[Grid, Floats, dict[str, float]]:
    """Return the grid, its values (nodes, regimes, outputs), and how refinement ended."""
    regimes = len(processes_of(model).levels)
    centre = solve(domain.centre[None])[0]
    # The planner's value rides along, but does not steer.
    scales = np.full(centre.shape[1], 1e300)
    scales[: targets.count] = target_scales(model, targets)
    slanted = isinstance(domain, SlantedBox)
    counts: list[int] = []

    def rounds(points: Floats) -> Floats:
        values = solve(domain.from_unit(points) if slanted else points)
        counts.append(len(points))
        if len(points) >= 500:
            work.note(f"refining: {sum(counts):,} of at most {settings.max_nodes:,} nodes")
        return values.reshape(len(points), -1)

    common = (domain.upright(), rounds, settings.tolerance, max(settings.max_nodes // regimes, 1))
    steering = (
        np.tile(scales, regimes),
        domain.upright(TEST_SHARE) if isinstance(domain, SlantedBox) else test,
    )
    if settings.kind == "adaptive":
        refined = refine_locally(*common, *steering)
    else:
        groups, owners = interacting_states(model, targets)
        owners = (owners + [-1] * (len(scales) - len(owners))) * regimes
        refined = refine_dimensions(*common, settings.rule, groups, owners, *steering)
    ending = {"converged": bool(refined.converged), "estimate": float(refined.estimate)}
    return (
        placed(domain, refined.grid),
        refined.values.reshape(refined.grid.size, regimes, -1),
        ending,
    )


def target_scales(model: Model, targets: Targets) -> Floats:
    """Size each target by itself, or where it is near zero, by the change that spoils an equation."""
    sizes, scales = np.abs(targets.anchor[2]), Scales(model)
    if targets.columns is None:
        typical = scales.of(targets.terms.integrands)
        return np.where(sizes > 1e-4 * typical, sizes, typical)
    sizes = np.where(scales.around_zero[targets.columns], scales.variables[targets.columns], sizes)
    sizes = np.where(sizes > 0, sizes, scales.variables[targets.columns])
    effects = equations_of(model).effects(*steady_state(model).point)[targets.columns]
    return np.where(effects > 0, 1 / np.maximum(effects, 1e-300), sizes)


def interacting_states(model: Model, targets: Targets) -> tuple[list[list[int]], list[int]]:
    """Group the states by the block of equations that reads them, and give each target its group."""
    residuals = [item.residual for item in model.equations]
    system = System(model.variable_names, [], (residuals, residuals), {})
    structure = max(structures(system, 1), key=lambda s: len(s.blocks), default=None)
    place = {state.lag_of or state.name: k for k, state in enumerate(model.continuous_states)}
    groups: list[list[int]] = []
    group_of: dict[str, int] = {}
    taken: set[int] = set()
    for block in structure.blocks if structure else ():
        read = symbols([residuals[row] for row in block.equations], VARIABLE | EXOGENOUS)
        own = {model.variable_names[k] for k in block.unknowns}
        states = {
            place[s.name]
            for s in read
            if s.name in place and (s.op == "exogenous" or s.name in own)
        }
        if states := states - taken:
            group_of |= dict.fromkeys(own, len(groups))
            groups.append(sorted(states))
            taken |= states
    if targets.columns is None:
        sources = targets.terms.integrands
    else:
        sources = [variable(model.variable_names[k]) for k in targets.columns]
    touched = [
        {group_of[s.name] for s in symbols([e], VARIABLE) if s.name in group_of} for e in sources
    ]
    return groups, [min(found) if len(found) == 1 else -1 for found in touched]
