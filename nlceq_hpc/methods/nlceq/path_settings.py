"""Choose how paths are solved, by trial at a few states: their horizon, ending and passes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.methods.nlceq.forced_paths import FittedWedge
from nlceq_hpc.paths.node_solver import MAX_PATH_UNKNOWNS, NodeSolver
from nlceq_hpc.policies.base import Policy

_LONGER = 1.4
_NEXT_SWEEP = 0.01  # a sweep leaves about this share of the error that it finds
_LONGEST_HORIZON, _MOST_PASSES = 1000, 30


@dataclass(frozen=True, eq=False)
class Course:
    """A way to solve paths. `rung` counts how often the first horizon was lengthened."""

    rung: int
    solver: NodeSolver
    wedge: FittedWedge | None

    @property
    def effort(self) -> float:
        """A border's cost grows faster than the horizon."""
        return (1 + (self.wedge.passes if self.wedge else 0)) * self.solver.periods**1.3


class Trials:
    """`probe` solves the same few states by a course, and `scales` are the targets' least sizes."""

    def __init__(
        self, solver: NodeSolver, fixed: bool, scales: Floats, probe: Callable[[Course], Floats]
    ) -> None:
        self._solvers, self._longest = [solver], fixed
        self._scales, self._probe = scales, probe

    def distance(self, values: Floats, others: Floats) -> float:
        """Return the largest relative distance of two sets of targets, where both have a value."""
        gaps = np.abs(values - others) / np.maximum(np.abs(others), self._scales)
        return float(gaps[np.isfinite(gaps)].max()) if np.isfinite(gaps).any() else math.inf

    def compare(
        self, now: Course, wedge: FittedWedge | None, policy: Policy | None, goal: float
    ) -> tuple[float, list[Course]]:
        """Return the error of `now`, against long paths that carry a newer wedge.

        Also list ever longer courses with that wedge, up to the first that errs less than `goal`.
        They may end on the `policy` that was fitted to the paths of `now`.
        """
        variants = [wedge]
        if wedge:
            wedge = replace(wedge, passes=now.wedge.passes if now.wedge else 1)
            endings: list[tuple[Policy, FittedWedge | None] | None] = [None]
            if policy and now.solver.terminal == "manifold" and not now.solver.model.chains:
                endings.insert(0, (policy, now.wedge and replace(now.wedge, ending=None)))
            passes = self._passes(replace(now, wedge=replace(wedge, ending=endings[0])), goal / 3)
            variants = [replace(wedge, ending=item, passes=passes) for item in endings]
        top = self._beyond(now)
        courses = [Course(top, self._solvers[top], variants[0])]
        truth = self._probe(courses[0])
        known = self._probe(now)
        if 2 * np.isfinite(truth).sum() <= np.isfinite(known).sum():
            return math.inf, [now]
        error = self.distance(known, truth)
        goal = max(goal, _NEXT_SWEEP * error)
        for rung, solver in enumerate(self._solvers[:top]):
            trials = [Course(rung, solver, variant) for variant in variants]
            errors = [self.distance(self._probe(course), truth) for course in trials]
            courses.insert(-1, trials[int(np.argmin(errors))])
            if min(errors) <= goal:
                courses.pop()
                break
        return error, courses

    def far_sighted(self, now: Course) -> NodeSolver:
        """Return a solver whose horizon leaves far less error than that of `now`."""
        return self._solvers[self._beyond(now)]

    def _passes(self, course: Course, accuracy: float) -> int:
        """Count the passes after which more would not matter."""
        assert course.wedge
        passes, found = course.wedge.passes, self._probe(course)
        while passes < _MOST_PASSES:
            more = replace(course.wedge, passes=math.ceil(_LONGER * passes))
            before, found = found, self._probe(replace(course, wedge=more))
            if not accuracy < self.distance(found, before) < math.inf:
                break
            passes = more.passes
        return passes

    def _beyond(self, now: Course) -> int:
        """Prepare a few solvers longer than that of `now`, and return the last one's rung."""
        rung = max(now.rung + 2, 3)
        while len(self._solvers) <= rung and not self._longest:
            last = self._solvers[-1]
            periods = math.ceil(_LONGER * last.periods)
            most = min(_LONGEST_HORIZON, MAX_PATH_UNKNOWNS // len(last.model.variables))
            if (
                periods <= most
                and (longer := last.lengthened(periods)).has_newton == last.has_newton
            ):
                self._solvers.append(longer)
            else:
                self._longest = True
        return min(rung, len(self._solvers) - 1)
