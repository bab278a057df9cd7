"""Solve many nodes across the ranks, collect their values, and fit those across the ranks."""

import functools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Approximant, Box, Grid
from nlceq_hpc.approximation.grids.smolyak import NestedGrid
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.approximation.slanted import SlantedFit, SlantedGrid
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.model.definition import describe_state
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.policies.fitted_quantities import Targets
from nlceq_hpc.problem.problem import Stopwatch

_MOST_BATCHES = 2**15  # rank 0 pays for each one; this still leaves 16 for each of 2,048 ranks


def with_regime(points: Floats, levels: Floats) -> Floats:
    """Append one regime's chain values to (points, continuous states)."""
    return np.hstack([points, np.tile(levels, (len(points), 1))]) if len(levels) else points


def count_of(points: Grid | Floats) -> int:
    return len(points) if isinstance(points, np.ndarray) else points.size


def nodes_to_a_batch(solver: NodeSolver, count: int) -> int:
    return solver.batch_size * max(math.ceil(count / solver.batch_size / _MOST_BATCHES), 1)


def points_in(points: Grid | Floats, span: tuple[int, int]) -> Floats:
    return points[slice(*span)] if isinstance(points, np.ndarray) else points.points(*span)


@dataclass(frozen=True)
class NodeTask:
    """Solves a range of points in every regime: `values` is (points, regimes, outputs)."""

    solver: NodeSolver
    targets: Targets
    points: Grid | Floats
    valued: bool

    def __call__(self, span: tuple[int, int]) -> Arrays:
        points = points_in(self.points, span)
        values, by_ipopt = [], np.zeros(len(points), dtype=np.int16)
        for levels in self.solver.processes.levels:
            states = with_regime(points, levels)
            paths = self.solver.solve(states, self.targets.periods)
            found = self.targets.along(states, paths)
            values.append(np.column_stack([found, paths.value]) if self.valued else found)
            by_ipopt += paths.by_ipopt
            for row in np.flatnonzero(~np.isfinite(values[-1]).all(axis=1))[:1]:
                where = describe_state(self.solver.model, states[row], self.targets.anchor[0])
                raise NumericalError(f"the node {where} has a value that is not finite")
        return {"values": np.stack(values, axis=1), "by_ipopt": by_ipopt}


class NodeValues:
    """Calling it returns (nodes, regimes, outputs): the targets, then a planner's value."""

    def __init__(
        self,
        clock: Stopwatch,
        solver: NodeSolver,
        targets: Targets,
        work: Work,
        valued: bool,
    ) -> None:
        self._clock, self._solver, self._targets, self._work = clock, solver, targets, work
        self._valued = valued
        self.solved_by = Counter(newton=0, ipopt=0)

    def __call__(self, points: Grid | Floats) -> Floats:
        count = count_of(points)
        task = NodeTask(self._solver, self._targets, points, self._valued)
        quiet = isinstance(points, np.ndarray)  # refinement reports its own rounds
        size = nodes_to_a_batch(self._solver, count)
        with self._clock("solve"):
            found = self._work.gather("nodes", task, count, size, quiet=quiet)
        by_ipopt = int(found["by_ipopt"].sum())
        self.solved_by.update(newton=count * found["values"].shape[1] - by_ipopt, ipopt=by_ipopt)
        return found["values"]


@dataclass(frozen=True)
class SplitFit:
    """A grid whose fit is split over the ranks by outputs, if it is sparse and the values are many."""

    grid: Grid
    work: Work

    @property
    def box(self) -> Box:
        return self.grid.box

    @property
    def size(self) -> int:
        return self.grid.size

    def points(self, start: int, stop: int) -> Floats:
        return self.grid.points(start, stop)

    def fit(self, values: Floats) -> Approximant:
        grid = self.grid
        if isinstance(grid, SlantedGrid):
            return SlantedFit(grid.box, SplitFit(grid.inner, self.work).fit(values))
        if not (isinstance(grid, NestedGrid) and self.work.splits(values)):
            return grid.fit(values)
        coefficients = self.work.by_columns(functools.partial(_coefficients, grid), values)
        return Series(grid.box, grid.basis, coefficients)


def _coefficients(grid: NestedGrid, values: Floats) -> Floats:
    return grid.fit(values).coefficients
