"""Rounds of NLCEQ with risk, for a wide model: refine the grid, the horizon or the wedge."""

import functools
import itertools
import math
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.approximation import Grid, SmolyakGrid
from nlceq_hpc.approximation.rule_ladder import rule_at
from nlceq_hpc.approximation.slanted import SlantedBox, placed
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError, NodeError, NumericalError
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.methods.nlceq.adaptive_grid import target_scales
from nlceq_hpc.methods.nlceq.method import grid_and_values
from nlceq_hpc.methods.nlceq.node_values import NodeValues, SplitFit
from nlceq_hpc.methods.nlceq.path_settings import Course, Trials
from nlceq_hpc.methods.nlceq.region import Region
from nlceq_hpc.methods.nlceq.wedge_sweep import DEGREE, Sweeper, Swept
from nlceq_hpc.methods.nlceq.wide_grid import KnownNodes, Structure, wide_grid
from nlceq_hpc.parallel import Work
from nlceq_hpc.parallel.threads import limited_threads
from nlceq_hpc.policies.fitted import fit_policy
from nlceq_hpc.policies.fitted_quantities import NoExpectations, Targets
from nlceq_hpc.problem.defaults import short_solver
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import HorizonSettings

_TESTS, _PROBES = 64, 8
_FIRST_SCALES, _GROWTHS, _LARGEST_SCALE = (1.0, 0.6, 0.3), (3.0, 2.0, 1.4), 30
_FINEST_SWEEP, _MOST_SWEEPS = 3, 12
_PERSISTENCE = 30  # about what slow roots make of an error that is in every period's wedge
_SURPLUS = 1e-2  # of the tolerance: a sparse node that adds less needs no finer ones
_ROUNDING = 1e-9


class Rounds:
    """`solve` gives a round's result, and `improve` plans the next.

    The first round is NLCEQ on 2d + 1 nodes. Each later one carries the wedge of the round before.
    """

    name = "NLCEQ"
    _structure: Structure

    def __init__(self, problem: Problem, work: Work) -> None:
        self._problem, self._work, self._began = problem, work, problem.clock.total
        model, settings = problem.model, problem.settings
        self._tolerance, open_horizon = settings.target.tolerance, "horizon" in problem.left_open
        if open_horizon:
            settings = replace(settings, horizon=HorizonSettings())
        with problem.clock("setup"):
            solver = short_solver(model, settings, problem.centre)
            try:
                self._targets = Targets.choose(model, solver, "expectations", problem.centre)
            except NoExpectations:
                self._targets = Targets.choose(model, solver, "all", problem.centre)
            self._region = Region.around(model, problem.domain, problem.test)
            self._scales = target_scales(model, self._targets)
        random = solver.processes.loading.size > 0 or len(solver.processes.levels) > 1
        self._has_risk = random and bool(self._targets.terms.integrands)
        fixed = not (self._tolerance or open_horizon)
        self._trials = Trials(solver, fixed, self._scales, self._probe)
        self._swept: Swept | None = None
        self._scale, self._sweeps, self._deadline = 0.0, 0, math.inf
        self._path_errors: list[float] = []
        self._solved_by: Counter[str] = Counter(newton=0, ipopt=0)
        self._grid_errors: list[tuple[float, float]] = []  # each round's scale and error
        self._follow(Course(0, solver, None))

    @limited_threads(1)  # the fits magnify rounding, which must not depend on the cores
    def solve(self, seconds: float = math.inf) -> Result:
        clock, first = self._problem.clock, not self._grid_errors
        self._deadline = math.inf if first else time.monotonic() + seconds
        before, known = dict(clock.seconds), len(self._known)
        while True:
            try:
                self._solve_once()
                break
            except NodeError as error:
                if not (narrower := self._region.narrowed()):
                    raise
                self._work.note(f"{error}; trying a narrower box of nodes")
                self._region = narrower
        self._deadline = math.inf
        nodes, self._fit_seconds = (clock.seconds[key] - before[key] for key in ("solve", "fit"))
        self._node_seconds = nodes / max(len(self._known) - known, 1)
        if not self._tolerance:
            return self._as_given()
        return self._result("aggregates" if self._scale else "smolyak")

    def improve(self, errors: dict[str, Any], shortfall: float, room: float) -> str | None:
        """The error is `shortfall` times the tolerance, and a round may cost `room` times the last."""
        clock, of_grid = self._problem.clock, self._grid_errors[-1][1]
        until, self._began = clock.total + room * (clock.total - self._began), clock.total
        # With time to spare, no plan should depend on how quick the last round was.
        until = max(until, (self._problem.settings.target.seconds or 0) / 2)
        # Nothing is worth taking far below what is needed, or below what the grid will leave.
        goal = max(of_grid * max(self._hope(), 1 / shortfall / 2) / 2, _ROUNDING)
        swept, of_paths, courses = self._sweep(goal)
        refine = of_grid > max(max(of_grid, of_paths) / min(2 * shortfall, 30), _ROUNDING)
        scales = []
        if refine and self._grid_gains():
            scales = [self._scale * g for g in _GROWTHS] if self._scale else [*_FIRST_SCALES]
        most = self._problem.settings.target.max_nodes
        allowed = [scale for scale in scales if self._size(scale) <= most]
        if of_paths <= goal and self._swept:
            courses = [self._course]
        plans = [(scale, course) for scale in allowed for course in reversed(courses)]
        if of_paths > of_grid / 2:
            plans += [(self._scale, c) for c in reversed(courses) if c is not self._course]
        if not plans and scales:
            return f"a finer grid would pass the budget of {most:,} nodes"
        if not plans and self._has_risk and not swept:
            return "Newton's method cannot take this model's paths, and IPOPT cannot add risk"
        if not plans:
            return "neither a finer grid nor a longer horizon gains any more"

        def affordable() -> Arrays:
            costs = np.array([self._cost(*plan) for plan in plans])
            return {"plans": np.flatnonzero(costs <= until - clock.total)}

        # A resumed run repeats the plans of the first, whatever its own speed.
        chosen = self._work.remember("plan", len(self._grid_errors), affordable)["plans"]
        if not len(chosen):
            return "the next round would pass the budget of time"
        self._scale, course = plans[chosen[0]]
        if course is not self._course:
            self._follow(course, swept)
        return None

    def _follow(self, course: Course, swept: Swept | None = None) -> None:
        """Solve later nodes by a new course, which outdates the known ones."""
        self._sweeps += swept is not self._swept
        self._course, self._swept, values = course, swept, self._values(course)
        values.solved_by = self._solved_by

        def solve(points: Floats, strict: bool) -> Floats:
            if time.monotonic() > self._deadline:
                raise NumericalError("the time ran out")
            return values(self._region.states(points), strict)

        self._nodes, self._known = values, KnownNodes(solve)

    def _values(self, course: Course) -> NodeValues:
        clock = self._problem.clock
        return NodeValues(clock, course.solver, self._targets, self._work, False, course.wedge)

    def _probe(self, course: Course) -> Floats:
        points = self._tests[:_PROBES]
        if course is self._course:
            return self._known(points, False)
        return self._values(course)(self._region.states(points), False)

    def _solve_once(self) -> None:
        """Solve the planned grid, and measure its fit against fresh paths."""
        region, work = self._region, self._work
        tests = region.tests(_TESTS)
        truth = self._known(tests, False)
        solved = np.isfinite(truth).all(axis=(1, 2))
        if solved.mean() < 0.5:
            raise NodeError(f"no path was found from {(~solved).sum()} of {_TESTS} test states")
        self._tests, truth = tests[solved], truth[solved]
        grid: Grid
        enough = (self._tolerance or 0) * _SURPLUS
        with self._problem.clock("fit"):
            if self._scale:
                grid, values = wide_grid(
                    region, self._structure, self._scale, self._scales, enough, self._known, work
                )
            else:
                grid = coarse = SmolyakGrid(region.box, 1, "fejer2")
                values = self._known(grid.points(0, grid.size), True)
                self._signs = self._better_in_logs(coarse, values, truth)
                first = coarse.fit(_coded(values[:, 0], self._signs))
                self._structure = Structure.of(self._problem.model, self._targets, first, region)
        self._fit(placed(region.domain, grid), values)

    def _fit(self, grid: Grid, values: Floats) -> None:
        signs = self._signs * (self._signs * values > 0).all(axis=(0, 1))
        problem, steady, self._grid = self._problem, self._course.solver.steady, grid
        with problem.clock("fit"):
            split = SplitFit(grid, self._work)
            self._policy = fit_policy(problem.model, steady, self._targets, split, values, signs)
        states = self._region.states(self._tests)
        fitted = np.stack([fit(states) for fit in self._policy.approximants], axis=1)
        error = self._trials.distance(_decoded(fitted, signs), self._known(self._tests, False))
        self._grid_errors.append((self._scale, error))

    def _better_in_logs(self, grid: Grid, values: Floats, truth: Floats) -> Floats:
        """Return the sign of each expected term whose logarithm fits better, and zero for the rest."""
        signs = np.sign(values[0, 0]) * (self._targets.columns is None)
        signs *= (signs * np.concatenate([values, truth]) > 0).all(axis=(0, 1))
        fits = (
            _decoded(grid.fit(_coded(values[:, 0], s))(self._tests), s) for s in (0 * signs, signs)
        )
        plain, logged = (np.abs(fit - truth[:, 0]).mean(axis=0) for fit in fits)
        return signs * (logged < 1.2 * plain)

    @functools.cached_property
    def _sweeper(self) -> Sweeper:
        model, risk = self._problem.model, self._problem.settings.risk
        given = None
        if risk.rule != "auto" or risk.nodes:
            given = quadrature(model, risk.rule, risk.nodes).rule
        solver, terms = self._course.solver, self._targets.terms
        return Sweeper(model, solver, terms, self._structure, given, self._work)

    def _sweep(self, goal: float) -> tuple[Swept | None, float, list[Course]]:
        """Return the last policy's wedge, the error of the last paths, and courses for the next."""
        now, swept, policy = self._course, self._swept, self._policy
        # A coarse grid lacks cross terms, so it gives curvature only where risk dwarfs its error.
        fine = self._grid.size > 2 * self._region.box.dimensions + 1 and not 0 < self._scale < 1
        of_grid = self._grid_errors[-1][1]
        fine |= of_grid < 0.01 * max(self._path_errors, default=0)
        with self._problem.clock("risk"):
            fits: Iterable[Swept | None] = [swept]
            if self._has_risk and now.solver.has_newton and not swept:
                far = self._trials.far_sighted(now)
                fits = [self._sweeper.from_paths(policy, now, far, self._region)]
            elif swept and fine:
                coarse = _PERSISTENCE * (swept.quadrature or 0) > goal or not swept.rules.level
                level = min(swept.rules.level + coarse, _FINEST_SWEEP)
                fits = self._sweeper(policy, now, self._region, level, swept.degree or DEGREE)
            # A wedge that changes more at each sweep is feeding on itself, and needs a lower degree.
            most = max(self._path_errors[-1], 3 * of_grid) if swept and swept.degree else math.inf
            for fit in itertools.chain(fits, [swept]):
                wedge = fit.wedge if fit else None
                error, courses = self._trials.compare(now, wedge, policy if fine else None, goal)
                if error <= most and error < math.inf:
                    break
        self._path_errors.append(error)
        return fit, error, courses

    def _hope(self) -> float:
        """Return the share of the grid's error that the next grid may be expected to leave."""
        return 0.3 if self._scale else 0.1 if self._problem.model.kinked else 0.03

    def _grid_gains(self) -> bool:
        """Tell whether the grid may grow: not after two refinements in vain."""
        errors = [*dict(self._grid_errors).values()]
        stalled = len(errors) > 3 and min(errors[-2:]) > 0.8 * errors[-3]
        return bool(self._region.box.dimensions) and not stalled and self._scale < _LARGEST_SCALE

    def _size(self, scale: float) -> int:
        first = 2 * self._region.box.dimensions + 1
        regimes = len(self._course.solver.processes.levels)
        return regimes * (_TESTS + (sum(self._structure.sizes(scale)) if scale else first))

    def _cost(self, scale: float, course: Course) -> float:
        """Project the seconds of a round from those of the last."""
        size, last = self._size(scale), self._size(self._scale)
        new = (size - last * (course is self._course)) / len(course.solver.processes.levels)
        nodes = new * self._node_seconds * course.effort / self._course.effort
        if not self._scale:  # random nodes lie further out than the first grid's, and are regressed
            return nodes * (1.5 if scale else 1)
        return nodes + self._fit_seconds * size / last

    def _as_given(self) -> Result:
        """Sweep on the job's own grid, until the paths err less than their fit."""
        problem, risk = self._problem, self._problem.settings.risk
        if self._has_risk and not self._course.solver.has_newton:
            raise InputError("risk in a wide model needs Newton's method; use --solver auto")
        grid: Grid | None = None
        facts, least = dict[str, Any](), math.inf
        for _ in range(min(risk.max_iterations, _MOST_SWEEPS)):
            goal = max(self._grid_errors[-1][1] * (0.3 if grid else self._hope()), risk.tolerance)
            swept, error, courses = self._sweep(goal)
            if grid and (error <= goal or error > 0.8 * least):
                break
            least = error if grid else least
            self._follow(courses[-1], swept)
            if grid is None:
                grid, values, facts = grid_and_values(
                    problem, self._targets, self._nodes, self._work
                )
            else:
                values = self._nodes(grid)
            self._fit(grid, values)
        result = self._result(problem.settings.grid.kind)
        return replace(result, facts=result.facts | facts, domain=None)

    def _result(self, grid: str) -> Result:
        policy, swept, region, course = self._policy, self._swept, self._region, self._course
        facts: dict[str, Any] = {
            "nodes": self._grid.size * len(course.solver.processes.levels),
            "grid": grid,
            "horizon": course.solver.periods,
            "solved_by": dict(self._solved_by),
        }
        if swept and course.wedge:
            rules = swept.rules
            policy.test_rule = rule_at(rules.level + 1, rules.direction, rules.kinked)
            facts["risk"] = {
                "method": "wedge",
                "sweeps": self._sweeps,
                "points": swept.points,
                "degree": swept.degree,
                "draws": len(rules(0).weights),
                "passes": course.wedge.passes,
                "quadrature_error": swept.quadrature,
            }
        domain = None if isinstance(region.domain, SlantedBox) else region.box
        return Result(policy, facts, None, self._grid, domain)


def _coded(values: Floats, signs: Floats) -> Floats:
    return np.where(signs, np.log(np.where(signs, signs * values, 1.0)), values)


def _decoded(values: Floats, signs: Floats) -> Floats:
    return np.where(signs, signs * np.exp(np.minimum(values, 700)), values)
