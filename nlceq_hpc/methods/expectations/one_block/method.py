"""Rounds of time iteration: find a start that works, then refine what limits the error."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.approximation.grids.cubic import MAX_DIMENSIONS
from nlceq_hpc.approximation.rule_ladder import FINEST, rule_at
from nlceq_hpc.exceptions import InputError, NoSolution, NumericalError
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.integration.wedge import wedge_of
from nlceq_hpc.methods.expectations.one_block.earlier import as_settled, layout_of
from nlceq_hpc.methods.expectations.one_block.ergodic_sample import PilotSimulation
from nlceq_hpc.methods.expectations.one_block.fixed_point import Settled
from nlceq_hpc.methods.expectations.one_block.iteration import Iteration
from nlceq_hpc.methods.expectations.one_block.layouts import Given, Layout, Polynomials, Splines
from nlceq_hpc.methods.expectations.one_block.plan import facts_of, plan_of, solve_plan
from nlceq_hpc.methods.expectations.one_block.start import (
    Solving,
    has_unit_root,
    rests_on_a_constraint,
    starts,
)
from nlceq_hpc.methods.expectations.one_block.steps import Effort, Exploding
from nlceq_hpc.methods.expectations.one_block.sweep import ExpectationOperator
from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.expressions import EXOGENOUS
from nlceq_hpc.parallel import Work
from nlceq_hpc.parallel.threads import limited_threads
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.iterated.policy import IteratedPolicy
from nlceq_hpc.problem.build_grid import ADAPTIVE, grid_on
from nlceq_hpc.problem.domain import given_intervals
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.steady_state.search import steady_state

_FAR_OFF = 0.1  # an error that refining is unlikely to mend
_MOST_GAIN = 20  # a round seldom lowers the error more, so a source that is smaller can wait
_DEAR_NODES = 2000
_UNSTABLE = 1.02  # the factor by which an error a period later counts today


class TimeIteration:
    """`solve` gives a round's result, and `improve` plans the next."""

    name = "time iteration"

    def __init__(self, problem: Problem, work: Work) -> None:
        self._problem, self._work = problem, work
        model, settings = problem.model, problem.settings
        self._steady = steady_state(model)
        self._form, self._operator = (
            post_decision(model, self._steady),
            ExpectationOperator(model, self._steady),
        )
        risk, aim = settings.risk, settings.target.tolerance
        tolerance = min(risk.tolerance, max(aim / 1000, 1e-11)) if aim else risk.tolerance
        self._effort = Effort(tolerance, risk.max_iterations)
        chosen = risk.rule != "auto" or risk.nodes or not aim
        self._given_rule = quadrature(model, risk.rule, risk.nodes).rule if chosen else None
        shocks = self._operator.processes.loading.shape[1]
        self._level, self._direction = 0, np.ones(shocks) / np.sqrt(shocks or 1)
        self._few = 0 < len(self._form.arguments) < MAX_DIMENSIONS
        self._intervals = given_intervals(model, settings.domain)
        self._iteration: Iteration | None = None
        # How much smoother, and how many times larger, the next splines may be.
        self._wanted: tuple[float, float] | None = None
        self._widened = False
        self._before = np.inf, {"grid": np.inf, "quadrature": np.inf}

    @limited_threads(1)  # the fits magnify rounding, which must not depend on the cores
    def solve(self) -> Result:
        with self._problem.clock("risk"):
            try:
                self._iteration = done = (
                    self._refined(self._iteration) if self._iteration else self._begun()
                )
                if self._problem.settings.target.tolerance is None:
                    self._finish_as_given(done)
            except Exploding as error:
                raise self._explosion(error) from None
            except np.linalg.LinAlgError:
                raise NumericalError(
                    "time iteration did not converge: the simulated states are degenerate"
                ) from None
        policy, last = done.policy, done.last
        policy.visited = done.pilot.visited[:1024]
        policy.test_rule = self._rule(1 + (self._given_rule is not None))
        facts = facts_of(replace(last, steps=done.steps), done.rule, done.reach)
        if done.pilot.share < 1:
            facts["risk"]["share_of_shocks"] = done.pilot.share
        domain, test = done.pilot.boxes(max(done.reach, 1))
        if isinstance(done.layout, Given) and all(self._intervals[0]):
            domain = self._problem.domain
        cost = done.periods_solved * len(policy.model.variables)
        result = Result(policy, facts, domain=domain, test=test, cost=cost)
        if isinstance(done.layout, Given) or done.pilot.share < 1:
            return result
        settings = self._problem.settings
        policy.plan = plan = plan_of(last, done.rule, result, settings)

        def polish() -> Result:
            closer = solve_plan(plan, policy.model, settings, policy, None, self._work).policy
            closer.visited = policy.visited
            return replace(result, policy=closer)

        return replace(result, polish=polish)

    def improve(self, errors: dict[str, Any], shortfall: float) -> str | None:
        """Plan the next round, or say why there is none. The error is `shortfall` times its aim."""
        done, variables = self._iteration, errors["policy"]
        assert done
        if (share := done.pilot.share) < 1:
            return f"no solution was found under shocks of more than {share:.0%} of their size"
        parts, (before, earlier) = done.misses(self._rule(1)), self._before
        self._before, self._wanted = (shortfall, parts), None
        equations, largest = errors["global"]["max"] or 0, max(parts.values())
        worst = max(equations, variables["max"] or 0, 1e-300)
        outside = (variables["outside"]["max"] or 0) / worst
        stalled = shortfall > before / 1.5
        if done.explosion and stalled and worst > _FAR_OFF:
            raise self._explosion(done.explosion)
        if stalled and variables["growth"] > _UNSTABLE and largest < 1e-6 and outside < 0.3:
            raise NoSolution(
                "the model has no solution under these shocks: the only one found is not the limit of "
                "ever longer horizons, as when a price is infinite. Lower the risk, or the discount factor"
            )
        # A wider domain that moved the solution far more than its error may not be wide enough yet.
        unsettled = self._widened and shortfall <= 3 and variables.get("change", 0) > 100 * worst
        stuck = stalled and largest < max(*earlier.values(), worst / 100) / 2
        self._widened = widened = (outside > 0.3 or stuck or unsettled) and done.widen()
        if widened and max(1 - outside, equations / worst) * shortfall < 1:
            return None
        # Doubling a spline's nodes gains a factor of 16 in one dimension, and 2.5 in three.
        slow = (
            largest
            == parts["grid"]
            > earlier["grid"] / 16 ** (1 / max(len(self._form.arguments), 1))
        )
        unsteady = done.last.change > self._effort.tolerance
        if (
            self._few
            and isinstance(done.layout, Polynomials)
            and (unsteady or (slow and not widened))
        ):
            done.layout = Splines()
        rule = parts["quadrature"] > largest / 3 and not self._given_rule and self._level < FINEST
        self._level += rule
        why_not: str | None = "neither the grid nor the quadrature can be made finer"
        # A dense fit costs the cube of its nodes, so a large one grows only when it limits the error.
        dear = rule and isinstance(done.layout, Polynomials) and done.last.usable.size > _DEAR_NODES
        if parts["grid"] > largest / min(shortfall, 3 if dear else _MOST_GAIN):
            why_not = self._finer_grid(done, shortfall)
            # More draws have brought nothing, so it is the grid that limits.
            rule = rule and not (why_not and stalled and equations >= worst)
        return None if widened or rule else why_not

    def _finer_grid(self, done: Iteration, shortfall: float) -> str | None:
        most = self._problem.settings.target.max_nodes
        growth = most / done.last.usable.size
        if growth < 1.2:
            return f"a finer grid would pass the budget of {most:,} nodes"
        if isinstance(done.layout, Splines):
            self._wanted = min(2 * shortfall, 100), growth
        elif finer := Polynomials.finer(done.last, growth):
            done.layout = finer
        elif self._few:
            done.layout, self._wanted = Splines(), (1e4, growth)
        else:
            return "the polynomials can take no more terms"
        return None

    def _rule(self, finer: int = 0) -> Quadrature:
        if self._given_rule and not finer:
            return self._given_rule
        return rule_at(self._level + finer, self._direction, self._problem.model.kinked)

    def _begun(self) -> Iteration:
        """Try each start in turn, on the coarsest grid, until one leads to a fixed point."""
        problem, model, failures = self._problem, self._problem.model, {}
        explosion = None
        for name, start in starts(problem):
            earlier = as_settled(start)
            try:
                return self._begun_from(start, earlier)
            except Exploding as error:
                # These two starts may only be too far off.
                if not (earlier or rests_on_a_constraint(model)):
                    raise
                failures[name], explosion = str(error), explosion if earlier else error
            except NumericalError as error:
                failures[name] = str(error)
        if explosion:
            raise explosion
        text = "time iteration did not converge: " + "; ".join(
            f"from {k}, {v}" for k, v in failures.items()
        )
        if self._steady.failure:
            raise InputError(
                f"no steady state was found: {self._steady.failure}. Without one, {text}"
            )
        if failure := first_order(model).failure:
            raise InputError(f"{failure}; and {text}")
        raise NumericalError(f"{text}. The model may have no solution under shocks this large")

    def _begun_from(self, start: Policy, earlier: Settled | None) -> Iteration:
        problem, model, target = self._problem, self._problem.model, self._problem.settings.target
        kinked, self._level = model.kinked or problem.settings.grid.kind == "adaptive", 0
        boxes = problem.domain, problem.test
        pilot = PilotSimulation(start, *self._intervals, boxes, has_unit_root(model), self._work)
        if isinstance(start, Solving):  # too slow, or too still, to simulate
            sample = pilot.guessed(start)
        else:
            sample = pilot.recalled(start) if earlier else pilot.follow(start, None)
            self._direction = wedge_of(start).direction(start, pilot.visited[:8])
        layout: Layout = Splines() if kinked and self._few else Polynomials()
        rule = min(self._rule(), rule_at(0, self._direction, kinked), key=lambda r: len(r.weights))
        if target.tolerance:
            if earlier and start.test_rule and earlier.usable.size <= target.max_nodes:
                layout, draws = layout_of(earlier, sample), len(start.test_rule.weights)
                while self._level < FINEST and len(self._rule(1).weights) < draws:
                    self._level += 1
            rule = self._rule()
        begun = Iteration(self._operator, pilot, sample, layout, rule, self._effort, self._work)
        if earlier and isinstance(start, IteratedPolicy):
            begun.policy, begun.last = start, earlier
        if earlier:
            begun.settle_domain()
        else:
            begun.begin(start, not isinstance(start, Solving))
        return begun

    def _refined(self, done: Iteration) -> Iteration:
        self._direction = wedge_of(done.policy).direction(done.policy, done.pilot.visited[:8])
        done.rule, done.steps, done.periods_solved = self._rule(), 0, 0
        if self._wanted:
            done.split_knots(*self._wanted)
        done.settle_domain()
        return done

    def _finish_as_given(self, done: Iteration) -> None:
        """Go on from the coarse solution to the job's own grid, or to its budget of nodes."""
        grid, size, done.rule = self._problem.settings.grid, 0, self._rule()
        if done.pilot.share < 1:
            raise NumericalError(
                f"time iteration did not converge past {done.pilot.share:.0%} of the shocks' size"
            )
        if self._form.arguments and grid.kind not in ADAPTIVE:
            names = [item.name.removesuffix("(+1)") for item in self._form.arguments]
            done.layout = Given(functools.partial(grid_on, grid, names))
        done.solve()
        while self._form.arguments and grid.kind in ADAPTIVE and done.last.grid.size > size:
            size, room = done.last.grid.size, grid.max_nodes / done.last.usable.size
            if room < 1.15 or (grid.tolerance and done.misses(done.rule)["grid"] <= grid.tolerance):
                break
            if isinstance(done.layout, Splines):
                done.split_knots(30, room)
            else:
                done.layout = Polynomials.finer(done.last, room) or done.layout
            done.solve()
        if done.last.change > self._effort.tolerance:
            raise NumericalError(
                f"time iteration did not converge: its best change was {done.last.change:.1e}, against "
                f"risk.tolerance = {self._effort.tolerance:g}. Leave the grid and domain to the run"
            )

    def _explosion(self, error: Exploding) -> NoSolution:
        terms, equations = self._form.terms, self._problem.model.equations
        term = terms.symbols[error.term]
        name = next(
            e.name
            for e, own in zip(equations, terms.equations)
            if term in symbols([own], EXOGENOUS)
        )
        return NoSolution(
            f'the model has no solution under these shocks: the expectation in equation "{name}" '
            "grows without bound as the horizon lengthens, as it does when a price is infinite. "
            "Lower the risk, or the discount factor"
        )


class OnEarlierPlan:
    """The first round keeps the plan of the run's `start`. Only if it falls short is more chosen."""

    def __init__(self, problem: Problem, work: Work) -> None:
        self._problem, self._work = problem, work
        self._later: TimeIteration | None = None

    def solve(self) -> Result:
        if self._later:
            return self._later.solve()
        problem = self._problem
        assert problem.start and problem.plan
        with problem.clock("risk"):
            result = solve_plan(
                problem.plan,
                problem.model,
                problem.settings,
                problem.start,
                problem.start,
                self._work,
            )
        self._problem = replace(problem, start=result.policy)
        return result

    def improve(self, errors: dict[str, Any], shortfall: float) -> str | None:
        if self._later:
            return self._later.improve(errors, shortfall)
        self._later = TimeIteration(self._problem, self._work)  # it finds the domain anew
        return None
