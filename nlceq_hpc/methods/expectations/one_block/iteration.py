"""Solve and simulate in turn, until the nodes cover where the solution leads."""

from collections import Counter

import numpy as np

from nlceq_hpc.approximation import Quadrature
from nlceq_hpc.approximation.grids.cubic import MAX_DIMENSIONS, CubicGrid
from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.methods.expectations.one_block.ergodic_sample import ErgodicSample, PilotSimulation
from nlceq_hpc.methods.expectations.one_block.fixed_point import Settled, settle
from nlceq_hpc.methods.expectations.one_block.layouts import Given, Layout, Polynomials, Splines
from nlceq_hpc.methods.expectations.one_block.steps import Effort, Exploding
from nlceq_hpc.methods.expectations.one_block.sweep import ExpectationOperator, Sweep
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.iterated.policy import IteratedPolicy

# How much of the simulated sample the nodes cover: a share of its points, or a stretch of it all.
# Far out, a model often has no solution, as Calvo's prices have none under high inflation.
_REACHES, _FIRST_REACH = (0.6, 0.88, 0.985, 1.25, 1.6, 2.1, 2.8, 3.7), 3
_OUTSIDE, _RUNAWAY = 2e-3, 0.1  # shares of a sample that lie beyond the nodes
_DOMAIN_PASSES = 16  # a domain that starts on a constraint may only double at each pass
_KNOT_PASSES = 10  # each halves the intervals at a kink
_CONVERGED = 1e-3  # a larger change is no fixed point, even for a first round
_COLD, _MOVED, _WARM = 0.1, 1e-3, 1e-6  # the first damping, by how far off the start may be
_PROBES = 200  # fresh points at which the fit is compared with a sweep
# A first-order rule is nearly exact under the smallest shocks, and three steps lead to the full ones.
_SMALLEST_SHOCK_SCALE, _SHOCK_SCALE_GROWTH = 0.1, 2.2


class Runaway(NumericalError):
    """No domain holds the simulated economy."""


class Iteration:
    """The work that rounds share. The caller sets `layout`, `rule` and `effort` between solves.

    `explosion` is set once an expectation has grown without bound, on any domain.
    """

    policy: IteratedPolicy
    last: Settled

    def __init__(
        self,
        operator: ExpectationOperator,
        pilot: PilotSimulation,
        sample: ErgodicSample,
        layout: Layout,
        rule: Quadrature,
        effort: Effort,
        work: Work,
    ) -> None:
        self._operator, self.pilot, self._sample, self._work = operator, pilot, sample, work
        self.layout, self.rule, self.effort = layout, rule, effort
        self._reach, self._failures = _FIRST_REACH, Counter[int]()
        self.explosion: Exploding | None = None
        self.steps = self.periods_solved = 0
        self._narrowest = 0

    @property
    def reach(self) -> float:
        return _REACHES[self._reach]

    def widen(self) -> bool:
        """Say whether the next solve can cover more."""
        possible = self._reach + 1 < len(_REACHES) and self._failures[self._reach + 1] < 2
        self._reach += possible
        return possible

    def begin(self, start: Policy, first_order: bool) -> None:
        """If a `first_order` start fails under the model's shocks, come up to them from small ones."""
        rising = first_order and bool(start.processes.loading.size)
        self._narrowest = _FIRST_REACH - 1 if rising else 0
        try:
            self.settle_domain(start)
        except NumericalError as error:
            if not rising or isinstance(error, Exploding | Runaway):
                raise
            self.pilot.restart()
            self._by_rising_shocks(start)
        self._narrowest = 0

    def settle_domain(self, start: Policy | None = None) -> None:
        """Go on from the last solution, or begin anew from `start`."""
        for number in range(_DOMAIN_PASSES):
            self.solve(None if number else start, _MOVED if number else _WARM)
            self._sample = self.pilot.follow(self.policy, self.last.fit.frame)
            outside = self._core().share_outside(self.last.fit.frame)
            if outside <= _OUTSIDE * (1 + self.last.grid.box.dimensions):
                break
        if outside > _RUNAWAY:
            raise Runaway(
                "the simulated economy leaves every domain, as with a trend or an unstable state"
            )
        if start and not number:  # the start chose the scales and coordinates, and may be far off
            self.solve(None, _MOVED)

    def _by_rising_shocks(self, start: Policy) -> None:
        """Begin with small shocks, under which a first-order `start` is nearly exact, and raise them.

        `pilot.share` is left at the largest share of their size that has a solution.
        """
        pilot, solved, factor = self.pilot, _SMALLEST_SHOCK_SCALE, _SHOCK_SCALE_GROWTH
        self._reach, self._narrowest, pilot.share = _FIRST_REACH, _FIRST_REACH - 2, solved
        self._sample = pilot.follow(start, None)
        self.solve(start)
        while solved < 1 and factor > 1.1:
            pilot.share, reach = min(solved * factor, 1), self._reach
            self._sample = pilot.follow(self.policy, self.last.fit.frame)
            try:
                self.solve(None, _MOVED)
                solved = pilot.share
            except NumericalError:
                factor = (pilot.share / solved) ** 0.4
                self._reach = reach
        if solved < 0.4:
            raise NumericalError(
                f"there is none under shocks of more than {solved:.0%} of their size"
            )
        self._narrowest, pilot.share = 0, 1.0
        self._sample = pilot.follow(self.policy, self.last.fit.frame)
        pilot.share = solved

    def solve(self, start: Policy | None = None, damping: float = _WARM) -> None:
        """Find the fixed point on the layout. While there is none, give up the sample's far points."""
        rule, last = start or self.policy, None if start else self.last
        draws = Quadrature(self.pilot.share * self.rule.nodes, self.rule.weights)
        while True:
            frame, grid = self.layout.place(self._core(), max(self.reach, 1), last)
            try:
                found = settle(
                    self._operator,
                    frame,
                    grid,
                    draws,
                    rule,
                    _COLD if start else damping,
                    self.effort,
                    self._work,
                )
                self.steps += found.steps
                tomorrows = self._operator.tomorrows(draws)
                self.periods_solved += (found.steps + 1) * grid.size * tomorrows
                if found.change > _CONVERGED:
                    raise NumericalError(
                        f"the expectations still change by {found.change:.1e} a step"
                    )
                break
            except NumericalError as error:
                self.explosion = error if isinstance(error, Exploding) else self.explosion
                if isinstance(self.layout, Given) or self._reach <= (
                    0 if error is self.explosion else self._narrowest
                ):
                    raise
                refined = isinstance(self.layout, Polynomials) and self.layout.terms
                if refined and 0 < grid.box.dimensions < MAX_DIMENSIONS:
                    self.layout = Splines()  # a high degree is the likelier cause
                    continue
                self._failures[self._reach] += 1
                self._reach, damping = self._reach - 1, max(damping, _MOVED)
        self.last = found
        self.policy = IteratedPolicy(
            rule.model, rule.steady, found.fit, found.anchors, self._operator.solver
        )

    def split_knots(self, smoother: float, growth: float) -> None:
        """Split and solve in turn, to make the splines `smoother` within a `growth` in size.

        The last split is left for the caller to solve.
        """
        if not isinstance(self.last.grid, CubicGrid):
            self.solve()
        level, most = 0.0, min(growth, max(4, 2000 / self.last.usable.size)) * self.last.grid.size
        for _ in range(_KNOT_PASSES):
            roughness = Splines.roughness(self._core(), self.last)
            largest = max(float(part.max()) for part in roughness)
            level = bar = level or largest / smoother
            while (finer := Splines.split(self.last, roughness, bar)).size > most and bar < largest:
                bar = max(1.5 * bar, largest / 30)
            self.layout = finer
            if largest < 3 * level or bar > level:
                return
            self.solve()

    def misses(self, finer: Quadrature) -> dict[str, float]:
        """Split the misses of the fit at fresh points between the grid and the quadrature."""
        saved = self._work.remember("misses", len(finer.weights), lambda: self._misses(finer))
        return {name: float(miss) for name, miss in saved.items()}

    def _misses(self, finer: Quadrature) -> Arrays:
        operator, sample, fit = self._operator, self._core(), self.last.fit
        count = min(_PROBES, max(self.last.grid.size // 2, 50))
        points = np.vstack([sample.simulated[:count], sample.boxed[: sample.tested][: count // 2]])
        links, found = operator.links(), []
        for rule in (self.rule, finer)[: 1 + (len(finer.weights) > 1)]:
            swept = operator.run(
                Sweep(operator, points, links, rule, fit, self.last.anchors), self._work
            )
            found.append(fit.coding.encode(links.expect(swept["terms"])))
        unit = fit.frame.to_unit(points)
        fitted = np.array([fit.fitted(unit, np.full(len(unit), k)) for k in range(len(links.mix))])
        misses = {"grid": found[0] - fitted, "quadrature": found[-1] - found[0]}
        return {
            name: np.asarray(np.nan_to_num(np.abs(miss)).max(initial=0))
            for name, miss in misses.items()
        }

    def _core(self) -> ErgodicSample:
        return self._sample.central(self.reach)
