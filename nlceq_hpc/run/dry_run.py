"""Size a run before making it, from a few sample nodes and test points."""

import math
import time
from collections.abc import Callable

import numpy as np

from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.approximation import SmolyakGrid
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.methods.node_values import NodeTask, nodes_to_a_batch
from nlceq_hpc.problem.build_grid import ADAPTIVE, GIBIBYTE, fixed_grid, node_count, value_bytes
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.solution.expectations import quadrature
from nlceq_hpc.solution.policies.fitted import fit_policy
from nlceq_hpc.solution.policies.fitted_quantities import Targets

_INTERPRETER = 0.2 * GIBIBYTE  # Python, its libraries and a model
_WORTH_A_RANK = 10.0  # seconds of work that repay starting one
# Rank 0's cost of receiving and saving results, from benchmarks/projection.py.
_SECONDS_A_BATCH, _SECONDS_A_BYTE = 5e-4, 3e-9


def estimate(problem: Problem) -> list[list[str]]:
    """Return rows of text. Times are projections from samples on this machine."""
    model, settings = problem.model, problem.settings
    if settings.method.name != "nlceq" or settings.target.tolerance:
        raise InputError('--dry-run sizes only method.name = "nlceq", and without a tolerance')
    nodes = node_count(model, settings.grid)
    solver = problem.node_solver()
    targets = Targets.choose(model, solver, settings.grid.fit, problem.centre)
    setup = problem.clock.total
    regimes, adaptive = len(solver.processes.levels), settings.grid.kind in ADAPTIVE
    grid = (
        SmolyakGrid(problem.domain, 1, "fejer2")
        if adaptive
        else fixed_grid(model, settings.grid, problem.domain)
    )
    picked = np.random.default_rng(0).integers(
        grid.size, size=2 if solver.solver == "ipopt" else 16
    )
    task = NodeTask(solver, targets, np.vstack([grid.points(k, k + 1) for k in picked]), False)
    solving = _seconds(lambda: task((0, len(picked)))) / len(picked) * nodes / regimes

    checking = 0.0
    if errors := settings.errors.points and settings.errors:
        # The cost of the error check depends on the fit's size, not on its values.
        wide = 8 * grid.size * targets.count > GIBIBYTE // 4
        stand_in = SmolyakGrid(problem.domain, 1, "fejer2") if wide else grid
        flat = np.tile(targets.anchor[2], (stand_in.size, regimes, 1))
        policy = fit_policy(model, solver.steady, targets, stand_in, flat)
        draws = quadrature(model, errors.rule, errors.nodes, errors.draws)
        states = uniform_states(model, problem.test, min(max(20_000 // len(draws), 1), 8), 0)
        meter = ErrorMeter(model, solver.steady)
        checking = (
            _seconds(lambda: meter(policy, draws, states, None)) / len(states) * errors.points
        )
        if wide:  # a quarter of the terms vary with the draws, at about 60 GFLOP a second
            checking += errors.points * len(draws) * grid.size * targets.count / 2 / 6e10

    batches = math.ceil(nodes / regimes / nodes_to_a_batch(solver, nodes // regimes))
    values = value_bytes(model, settings.grid)
    gathering = batches * _SECONDS_A_BATCH + values * _SECONDS_A_BYTE
    ranks = min(
        max(round((solving + checking) / max(_WORTH_A_RANK, gathering)), 1),
        max(batches, settings.errors.points // 4, 1),
    )
    on_ranks = setup + max(solving / min(ranks, batches), gathering) + checking / ranks
    each = _INTERPRETER + solver.workspace_bytes
    rows = [
        ["nodes", f"{'at most ' * adaptive}{nodes:,}"],
        ["unknowns a node", f"{solver.periods * len(model.variables):,}"],
        ["memory, rank 0", f"{(each + values) / GIBIBYTE:.2f} GiB"],
        ["memory, each other rank", f"{each / GIBIBYTE:.2f} GiB"],
        ["memory, shared on each machine", f"{values / GIBIBYTE:.2f} GiB"],
        ["set-up time, measured", f"{setup:.3g} s"],
        ["time for nodes, projected", f"{solving:,.1f} core-seconds"],
        ["time for errors, projected", f"{checking:,.1f} core-seconds"],
        ["suggested ranks", f"{ranks:,}"],
        ["time on those ranks, projected", f"{on_ranks:,.1f} s"],
    ]
    return rows + [["time iteration", "not included"]] * (settings.risk.treatment == "iterate")


def _seconds(action: Callable[[], object]) -> float:
    action()  # the first call pays for fresh memory
    began = time.perf_counter()
    action()
    return time.perf_counter() - began
