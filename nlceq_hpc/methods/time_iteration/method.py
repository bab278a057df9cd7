"""Rounds of time iteration: settle the domain, solve, and refine what limits the error."""

import functools
import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.approximation.grids.cubic import MAX_DIMENSIONS, CubicGrid
from nlceq_hpc.approximation.rule_ladder import FINEST, rule_at
from nlceq_hpc.exceptions import InputError, NoSolution, NumericalError
from nlceq_hpc.expansions.first_order import STABLE, first_order
from nlceq_hpc.methods.time_iteration.clouds import Economy
from nlceq_hpc.methods.time_iteration.fixed_point import (
    Effort,
    Exploding,
    OutOfTime,
    Settled,
    settle,
)
from nlceq_hpc.methods.time_iteration.layouts import Given, Polynomials, Splines
from nlceq_hpc.methods.time_iteration.start import LastPeriod, NodePaths, linear_rules
from nlceq_hpc.methods.time_iteration.sweep import Sweep, Sweeper
from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.expressions import EXOGENOUS
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.build_grid import ADAPTIVE, grid_on
from nlceq_hpc.problem.domain import given_intervals
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.solution.columns import Reported
from nlceq_hpc.solution.expectations import quadrature
from nlceq_hpc.solution.policies.base import Policy
from nlceq_hpc.solution.policies.iterated.policy import IteratedPolicy
from nlceq_hpc.solution.policies.iterated.post_decision import post_decision
from nlceq_hpc.solution.wedge import wedge_of
from nlceq_hpc.steady_state.search import steady_state

DEBUG = bool(os.environ.get("TI_DEBUG"))
_MARGIN, _WIDEST = 1.25, 4.0  # the stretch of the simulated cloud
_OUTSIDE, _RUNAWAY = 2e-3, 0.1  # the share of a cloud that may lie beyond the nodes
_DOMAIN_PASSES, _KNOT_PASSES = 12, 10
_CONVERGED = 1e-3  # a larger change is no fixed point, even for a first round
_COLD, _WARM = 0.1, 1e-6
_PROBES = 200


class TimeIteration:
    """`solve` gives a round's result, and `improve` plans the next."""

    name = "time iteration"

    def __init__(self, problem: Problem, work: Work) -> None:
        self._problem, self._work = problem, work
        model, settings = problem.model, problem.settings
        self._steady = steady = steady_state(model)
        self._form = post_decision(model, steady)
        self._sweeper = Sweeper(model, self._steady)
        size, searching = len(self._form.arguments), settings.target.tolerance is not None
        self._tolerance = settings.risk.tolerance
        if settings.target.tolerance:
            self._tolerance = min(self._tolerance, max(settings.target.tolerance / 1000, 1e-11))
        kinked = model.kinked or settings.grid.kind == "adaptive"
        self._layout: Polynomials | Splines | Given = (
            Splines() if kinked and 0 < size < MAX_DIMENSIONS else Polynomials()
        )
        if not searching and size and settings.grid.kind not in ADAPTIVE:
            names = [item.name.removesuffix("(+1)") for item in self._form.arguments]
            self._layout = Given(functools.partial(grid_on, settings.grid, names))
        chosen = settings.risk.rule != "auto" or settings.risk.nodes or not searching
        self._given_rule = (
            quadrature(model, settings.risk.rule, settings.risk.nodes).rule if chosen else None
        )
        self._level, self._margin = 0, _MARGIN
        shocks = self._sweeper.processes.loading.shape[1]
        self._direction = np.ones(shocks) / np.sqrt(shocks or 1)
        self._most_nodes = settings.target.max_nodes if searching else settings.grid.max_nodes
        # How much smoother, and how many times larger, the next splines may be.
        self._wanted: tuple[float, float] | None = None
        self._history: list[tuple[float, dict[str, float]]] = []
        self._policy: IteratedPolicy | None = None
        self._last: Settled
        self._deadline, self._steps = np.inf, 0

    def solve(self, seconds: float = np.inf) -> Result:
        settings, first = self._problem.settings, self._policy is None
        self._deadline, self._steps = time.monotonic() + seconds, 0
        with self._problem.clock("risk"):
            try:
                if first:
                    self._begin()
                else:
                    self._refine()
                if settings.target.tolerance is None:
                    self._finish_as_given()
            except Exploding as error:
                raise NoSolution(self._explosion(error.term)) from None
        policy, last = self._policy, self._last
        assert policy
        policy.visited = self._economy.visited[:1024]
        policy.test_rule = rule_at(
            self._level + 1 + (self._given_rule is not None), self._direction, policy.model.kinked
        )
        facts: dict[str, Any] = {
            "method": self.name,
            "iterations": self._steps,
            "change": last.change,
        }
        facts |= {"arguments": len(self._form.arguments), "draws": len(self._rule().weights)}
        facts |= {
            "grid": policy.fit.approximants[0].kind,
            "failed_nodes": int((~last.usable).sum()),
        }
        domain, test = self._economy.boxes()
        if isinstance(self._layout, Given) and all(
            given_intervals(policy.model, settings.domain)[0]
        ):
            domain = self._problem.domain
        return Result(policy, {"nodes": last.usable.size, "risk": facts}, domain=domain, test=test)

    def improve(self, errors: dict[str, Any], shortfall: float, room: float) -> str | None:
        """The error is `shortfall` times the tolerance, and a round may cost `room` times the last."""
        parts, variables = self._residuals(), errors["policy"]
        worst = max(errors["global"]["max"] or np.inf, variables["max"] or 0)
        outside = min((variables.get("outside", {}).get("max") or 0) / worst, 1)
        # Errors of opposite signs cancel, so the equations have a say too.
        inside = max(1 - outside, (errors["global"]["max"] or 0) / worst) * shortfall
        largest, raised = max(parts.values()), False
        if DEBUG:
            print("   parts", parts, "outside", outside, "change", variables.get("change"))
        before, earlier = (
            self._history[-1] if self._history else (np.inf, dict.fromkeys(parts, np.inf))
        )
        self._history.append((shortfall, parts))
        self._wanted = None
        unexplained = shortfall > before / 1.5 and largest < max(earlier.values()) / 2
        if (outside > 0.3 or unexplained) and self._margin < _WIDEST:
            self._margin, raised = 1.3 * self._margin, True
            if inside < 1:
                return None
        elif parts["grid"] == largest > earlier["grid"] / 1.5:  # as at a kink
            few = 0 < self._grid.box.dimensions < MAX_DIMENSIONS
            self._layout = (
                Splines() if few and isinstance(self._layout, Polynomials) else self._layout
            )
        if parts["quadrature"] > largest / 3 and self._given_rule is None and self._level < FINEST:
            draws, self._level = len(self._rule().weights), self._level + 1
            room, raised = room * draws / len(self._rule().weights), True
        if parts["grid"] > largest / min(shortfall, 30) and room > 1.2:
            room = min(room, self._most_nodes / self._last.usable.size)
            if room < 1.1:
                return (
                    None
                    if raised
                    else f"a finer grid would pass the budget of {self._most_nodes:,} nodes"
                )
            if isinstance(self._layout, Splines):
                self._wanted, raised = (min(2 * shortfall, 100), room), True
            elif isinstance(self._layout, Polynomials) and (
                finer := self._layout.finer(self._grid, room)
            ):
                self._layout, raised = finer, True
        return (
            None
            if raised
            else "neither the grid nor the quadrature can be made finer in the time left"
        )

    def _rule(self, finer: int = 0) -> Quadrature:
        if self._given_rule and not finer:
            return self._given_rule
        return rule_at(self._level + finer, self._direction, self._problem.model.kinked)

    def _begin(self) -> None:
        """Try each start in turn, on the coarsest grid, until one leads to a fixed point."""
        problem, failures = self._problem, []
        model, wanted, rule = problem.model, self._layout, self._given_rule
        intervals = given_intervals(model, problem.settings.domain)
        for name, start, lasting in self._starts():
            self._economy = Economy(start, *intervals, (problem.domain, problem.test), lasting)
            cheap = not isinstance(start, NodePaths | LastPeriod)
            self._clouds = (
                self._economy.follow(start, None) if cheap else self._economy.guessed(start)
            )
            self._policy = None
            if isinstance(wanted, Given):
                self._layout = (
                    Splines()
                    if model.kinked and len(self._form.arguments) < MAX_DIMENSIONS
                    else Polynomials()
                )
            try:
                if cheap:
                    self._direction = wedge_of(start).direction(start, self._economy.visited[:8])
                self._settle_domain(start, _COLD)
            except (Exploding, OutOfTime):
                raise
            except NumericalError as error:
                if DEBUG:
                    print("   start failed", name, error)
                failures.append(f"from {name}, {error}")
                continue
            self._layout, self._given_rule = (
                wanted if isinstance(wanted, Given) else self._layout,
                rule,
            )
            return
        text = f"time iteration did not converge: {'; '.join(failures)}"
        if self._steady.failure:
            raise InputError(
                f"no steady state was found: {self._steady.failure}. Without one, {text}"
            )
        if failure := first_order(model).failure:
            raise InputError(f"{failure}; and {text}")
        raise NumericalError(
            f"{text}. The model may have no solution under shocks this large; or give guesses, or a domain"
        )

    def _starts(self) -> Iterator[tuple[str, Policy, bool]]:
        """Yield rules to start from, and whether the economy has a unit root."""
        problem, model = self._problem, self._problem.model
        linear = None if self._steady.failure else first_order(model)
        stable = linear is not None and not linear.failure
        if (
            linear
            and "indeterminacy" in (linear.failure or "")
            and not self._rests_on_a_constraint()
        ):
            linear.require("a unique solution")
        lasting = bool(
            linear
            and stable
            and np.abs(np.linalg.eigvals(linear.transition)).max(initial=0) > 2 - STABLE
        )
        if problem.start and problem.start.model.variable_names == model.variable_names:
            yield "the earlier solution", problem.start, lasting
        for rule in linear_rules(model) if stable else ():
            yield "the first-order solution", rule, lasting
        if stable or (model.planner and model.planner.terminal is not None):
            try:
                solver = problem.node_solver()
            except InputError:
                pass
            else:
                solver.solver = (
                    "newton" if solver.has_newton else solver.solver
                )  # IPOPT is slow to give up
                yield "NLCEQ's paths", NodePaths(model, solver), lasting
        yield "a last period", LastPeriod(model, self._steady), lasting

    def _rests_on_a_constraint(self) -> bool:
        """If so, the linearised model says nothing of where the economy goes."""
        model, steady = self._problem.model, self._steady
        return bool(
            Reported(model, steady)
            .binding(steady.states(model)[None], steady.variables[None])
            .any()
        )

    def _settle_domain(self, start: Policy, damping: float) -> None:
        """Solve and simulate in turn, until the nodes cover where the solution leads."""
        for _ in range(_DOMAIN_PASSES):
            self._solve_once(start, damping)
            assert self._policy
            self._clouds = self._economy.follow(self._policy, self._frame)
            outside = self._clouds.share_outside(self._frame)
            if DEBUG:
                print(
                    "   outside",
                    outside,
                    self._clouds.simulated.min(axis=0)[:4],
                    self._clouds.simulated.max(axis=0)[:4],
                    time.process_time(),
                )
            if outside <= _OUTSIDE * (1 + self._grid.box.dimensions):
                if (
                    damping == _COLD
                ):  # the start chose the scales and coordinates, and may be far off
                    self._solve_once(self._policy, 1e-3)
                break
            start, damping = self._policy, 1e-3
        if outside > _RUNAWAY:
            raise NumericalError(
                "the simulated economy leaves every domain, as with a trend or an unstable state"
            )
        if self._last.change > _CONVERGED:
            raise NumericalError(f"the expectations still change by {self._last.change:.1e} a step")

    def _solve_once(self, start: Policy, damping: float) -> None:
        last = self._last if self._policy else None
        self._frame, self._grid = self._layout.place(self._clouds, self._margin, last)
        effort = Effort(
            self._tolerance, self._problem.settings.risk.max_iterations, damping, self._deadline
        )
        found = settle(
            self._sweeper, self._frame, self._grid, self._rule(), start, effort, self._work
        )
        if DEBUG:
            print(
                "   solved",
                type(self._layout).__name__,
                self._grid.size,
                len(self._rule().weights),
                "steps",
                found.steps,
                found.change,
                "failed",
                (~found.usable).sum(),
                "logs",
                found.fit.coding.logs.sum(),
                len(found.fit.coding.logs),
                time.process_time(),
            )
        self._last, self._steps = found, self._steps + found.steps
        self._policy = IteratedPolicy(
            self._problem.model, self._steady, found.fit, found.anchors, self._sweeper.solver
        )

    def _refine(self) -> None:
        assert self._policy
        self._direction = wedge_of(self._policy).direction(self._policy, self._economy.visited[:8])
        if self._wanted:
            self._split_knots(*self._wanted)
        self._settle_domain(self._policy, _WARM)

    def _split_knots(self, smoother: float, growth: float) -> None:
        """Split and solve in turn. The last split is left for the caller to solve."""
        if not isinstance(self._grid, CubicGrid):
            assert self._policy
            self._solve_once(self._policy, _WARM)
        level, most = 0.0, min(growth, max(4, 2000 / self._last.usable.size)) * self._grid.size
        for _ in range(_KNOT_PASSES):
            assert (
                isinstance(self._layout, Splines)
                and isinstance(self._grid, CubicGrid)
                and self._policy
            )
            split = functools.partial(
                self._layout.split, self._frame, self._grid, self._clouds, self._last
            )
            largest = split(np.inf)[1]
            level = bar = level or largest / smoother
            while (finer := split(bar)[0]).size > most and bar < largest:
                bar = max(1.5 * bar, largest / 30)
            self._layout = finer
            if largest < 3 * level or bar > level:
                return
            self._solve_once(self._policy, _WARM)

    def _finish_as_given(self) -> None:
        """Go on from the coarse solution to the job's own grid, or to its budget of nodes."""
        settings = self._problem.settings
        while not isinstance(self._layout, Given) and self._grid.box.dimensions:
            room, missed = (
                settings.grid.max_nodes / self._last.usable.size,
                self._residuals()["grid"],
            )
            if room < 1.15 or missed <= settings.grid.tolerance:
                break
            before = self._grid.size
            if isinstance(self._layout, Splines):
                self._split_knots(30, room)
            else:
                self._layout = self._layout.finer(self._grid, room) or self._layout
            assert self._policy
            self._solve_once(self._policy, _WARM)
            if self._grid.size <= before:
                break
        if isinstance(self._layout, Given):
            assert self._policy
            self._solve_once(self._policy, _WARM)
        if self._last.change > self._tolerance:
            raise NumericalError(
                f"time iteration did not converge: its best change was {self._last.change:.1e}, against "
                f"risk.tolerance = {self._tolerance:g}. Try another grid or domain, or leave both to the run"
            )

    def _residuals(self) -> dict[str, float]:
        """Split the misses of the fit at fresh points between the grid and the quadrature."""
        policy, sweeper, clouds = self._policy, self._sweeper, self._clouds
        assert policy
        count = min(_PROBES, max(self._grid.size // 2, 50))
        points = np.vstack([clouds.simulated[:count], clouds.boxed[: clouds.tested][: count // 2]])
        links, fit, found = sweeper.links(), policy.fit, []
        for rule in (self._rule(), self._rule(1)):
            swept = sweeper.run(
                Sweep(sweeper, points, links, rule, fit, policy.anchors), self._work
            )
            found.append(fit.coding.encode(links.expect(swept["terms"])))
        unit = fit.frame.to_unit(points)
        fitted = np.array([fit.fitted(unit, np.full(len(unit), k)) for k in range(len(links.mix))])
        misses = {"grid": found[0] - fitted, "quadrature": found[1] - found[0]}
        return {
            name: float(np.nan_to_num(np.abs(miss)).max(initial=0)) for name, miss in misses.items()
        }

    def _explosion(self, term: int) -> str:
        terms, model = self._form.terms, self._problem.model
        holders = (
            e.name
            for e, own in zip(model.equations, terms.equations)
            if terms.symbols[term] in symbols([own], EXOGENOUS)
        )
        return (
            f'the model has no solution under these shocks: the expectation in equation "{next(holders)}" '
            "grows without bound as the horizon lengthens, as it does when a price is infinite. "
            "Lower the risk, or the discount factor"
        )
