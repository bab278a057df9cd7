"""One sweep of quadrature: measure what risk adds to each expected term, and fit it."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.approximation import Quadrature, SmolyakGrid
from nlceq_hpc.approximation.adaptive.aggregates.grid import AggregateGrid
from nlceq_hpc.approximation.adaptive.aggregates.random_nodes import GivenNodes
from nlceq_hpc.approximation.rule_ladder import rule_at
from nlceq_hpc.arrays import Arrays, Booleans, Floats, finite
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.integration.expectations import Draws, Expectations, quadrature
from nlceq_hpc.integration.wedge import wedge_of
from nlceq_hpc.methods.nlceq.forced_paths import FittedWedge, Forcing
from nlceq_hpc.methods.nlceq.node_values import with_regime
from nlceq_hpc.methods.nlceq.path_settings import Course
from nlceq_hpc.methods.nlceq.region import BLOCK, Region
from nlceq_hpc.methods.nlceq.wide_grid import Structure
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.period.expected_terms import ExpectedTerms
from nlceq_hpc.policies.base import PathPolicy, Policy
from nlceq_hpc.steady_state.scales import Scales

_POINTS, _FEW_POINTS, _SIGN_TESTS = 20 * BLOCK, 4, 24
_A_BATCH = 8  # points that share their draws
_CHECKS = 16  # points that are measured again with a finer rule
_INSIDE = 0.85  # of the box, so that most draws stay within it
_WILD, _NEGLIGIBLE = 30, 1e-6  # times the usual wedge; and of a term
DEGREE = 4  # a sweep differentiates twice, so it would magnify the wiggles of a closer fit
_LEAST_SHARE = 0.05  # of a term's median, for its wedge to be relative to it


@dataclass(frozen=True)
class Rules:
    """Gives each batch a rule of its own, so that the fit averages their errors out."""

    level: int
    direction: Floats
    kinked: bool
    given: Quadrature | None = None

    def __call__(self, seed: int) -> Quadrature:
        return self.given or rule_at(self.level, self.direction, self.kinked, seed)


@dataclass(frozen=True)
class Swept:
    """`quadrature` is how far a finer rule moves the mean wedge, relative to the terms."""

    wedge: FittedWedge
    rules: Rules
    points: int
    degree: int
    quadrature: float | None


@dataclass(frozen=True)
class _Expected:
    """The expected terms at a range of points, (points, regimes, terms), with shocks and without."""

    policy: Policy
    expectations: Expectations
    rules: Rules
    points: Floats

    def __call__(self, span: tuple[int, int]) -> Arrays:
        policy, found = self.policy, []
        rules = (
            quadrature(policy.model, "gauss-hermite", 1),
            Draws(policy.model, self.rules(1 + span[0])),
        )
        for levels in policy.processes.levels:
            states = with_regime(self.points[slice(*span)], levels)
            with np.errstate(all="ignore"):
                today = policy(states)
                found.append([self.expectations(policy, d, states, today)[0][:, 0] for d in rules])
        calm, risky = np.transpose(found, (1, 2, 0, 3))
        return {"calm": calm, "risky": risky}


def _on_paths(course: Course, forcing: Forcing, points: Floats, span: tuple[int, int]) -> Arrays:
    """Return the terms in the first period of paths, before any wedge is added to them."""
    solver, found = course.solver, []
    for levels in solver.processes.levels:
        states = with_regime(points[slice(*span)], levels)
        if course.wedge:
            paths = course.wedge.solve(solver, states, False)[0]
        else:
            paths = solver.solve(states, 2, strict=False)
        y, z = paths.variables, paths.exogenous
        found.append(forcing.integrands(states, y[:, 0], y[:, 1], z[:, 1]))
    return {"terms": np.stack(found, axis=1)}


class Sweeper:
    """Calling it fits the wedge of a policy. A higher `level` takes more draws and more points."""

    def __init__(
        self,
        model: Model,
        solver: NodeSolver,
        terms: ExpectedTerms,
        structure: Structure,
        given: Quadrature | None,
        work: Work,
    ) -> None:
        self._model, self._structure, self._given, self._work = model, structure, given, work
        self._forcing = Forcing(model, solver, terms)
        self._expectations = Expectations(model, solver.steady, terms.integrands)
        self._typical = Scales(model, solver.steady).of(terms.integrands)

    def __call__(
        self, policy: Policy, course: Course, region: Region, level: int, degree: int = DEGREE
    ) -> Iterator[Swept]:
        """Yield fits of ever lower degree. `policy` was fitted to the paths of `course`."""
        points, focused = self._points(region, _POINTS * (1 + level))
        rules = self._rules(policy, region, level)
        task = _Expected(policy, self._expectations, rules, region.states(points))
        sizes, gaps, usable = self._measured(task, course, _A_BATCH)
        relative = _keep_their_sign(sizes)
        shares = (gaps / np.where(relative, sizes, 1.0)).reshape(len(gaps), -1)
        # Where draws leave the box, a polynomial policy can give any wedge at all.
        usual = np.quantile(np.abs(shares), 0.75, axis=0)
        usual += _NEGLIGIBLE * np.resize(np.where(relative, 1.0, self._typical), len(usual))
        tame = (np.abs(shares) <= _WILD * usual).all(axis=1)
        tame |= tame.mean() < 0.5
        sample, shares = GivenNodes(points[usable][tame], focused[usable][tame]), shares[tame]
        owners = self._structure.owners
        if len(owners) != len(relative):  # the targets are variables, not these terms
            owners = np.full(len(relative), -1)
        error = self._quadrature_error(task, relative)
        least, most = shares.min(axis=0), shares.max(axis=0)
        limits = np.array([1.5 * least - most / 2, 1.5 * most - least / 2])
        while degree:
            grid = AggregateGrid(
                SmolyakGrid(region.box, 0),
                sample,
                self._structure.groups,
                np.resize(owners, shares.shape[1]),
                self._work,
                self._structure.aggregates,
                degree,
                linear=8 * region.box.dimensions <= len(points),
            )
            fit = grid.fit(np.vstack([np.median(shares, axis=0), shares]))
            wedge = FittedWedge(self._forcing, fit, relative, region, limits)
            yield Swept(wedge, rules, len(points), degree, error)
            degree //= 2

    def from_paths(self, policy: Policy, now: Course, far: NodeSolver, region: Region) -> Swept:
        """Take a constant wedge from fresh paths, since `policy` is too coarse to give curvature.

        A path's linear ending takes curvature away too, so these come from a `far`-sighted solver.
        """
        rules, points = self._rules(policy, region, 0), self._points(region, _FEW_POINTS)[0]
        paths = PathPolicy(self._model, far, strict=False)
        task = _Expected(paths, self._expectations, rules, region.states(points))
        sizes, gaps, _ = self._measured(task, replace(now, solver=far), 1)
        others = self._along(now, region.states(region.tests(_SIGN_TESTS)))
        others = others[np.isfinite(others).all(axis=(1, 2))]
        relative = _keep_their_sign(np.concatenate([sizes, others]))
        mean = (gaps / np.where(relative, sizes, 1.0)).mean(axis=0)
        fit = SmolyakGrid(region.box, 0).fit(mean.reshape(1, -1))
        wedge = FittedWedge(self._forcing, fit, relative, region, np.tile(mean.ravel(), (2, 1)))
        return Swept(wedge, rules, len(points), 0, None)

    def _points(self, region: Region, count: int) -> tuple[Floats, Booleans]:
        """Paths spend most of their time nearer the steady state than where they start."""
        points, focused = region.sample(count, 2, self._structure.groups)
        for first, onward in enumerate(region.onward):
            points[first::7] = region.mean + (points[first::7] - region.mean) @ onward.T
        reach = _INSIDE * region.box.radius
        return np.clip(points, region.box.centre - reach, region.box.centre + reach), focused

    def _rules(self, policy: Policy, region: Region, level: int) -> Rules:
        states = with_regime(region.states(region.tests(4)), policy.processes.levels[0])
        direction = wedge_of(policy).direction(policy, states)
        return Rules(level, direction, self._model.kinked, self._given)

    def _along(self, course: Course, points: Floats) -> Floats:
        task = functools.partial(_on_paths, course, self._forcing, points)
        size = course.solver.batch_size
        return self._work.gather("terms on paths", task, len(points), size, quiet=True)["terms"]

    def _measured(
        self, task: _Expected, course: Course, batch: int
    ) -> tuple[Floats, Floats, Booleans]:
        """Return the terms with no risk and what risk adds, at the points that are marked last."""
        count = len(task.points)
        found = self._work.gather("wedges", task, count, batch, quiet=True)
        # If both come from the fit, its own error cancels. But a path takes a chain at its mean,
        # which is no regime of the fit.
        sizes = self._along(course, task.points) if self._model.chains else found["calm"]
        gaps = found["risky"] - sizes
        usable = finite(gaps.reshape(count, -1))
        if usable.mean() < 0.5:
            raise NumericalError(
                f"the expectations have no finite value at {(~usable).sum():,} of {count:,} states"
            )
        return sizes[usable], gaps[usable], usable

    def _quadrature_error(self, task: _Expected, relative: Booleans) -> float:
        finer = replace(task.rules, level=task.rules.level + 1, given=None)
        own, better = (
            self._work.gather("finer wedges", replace(task, rules=rules), _CHECKS, 2, quiet=True)
            for rules in (task.rules, finer)
        )
        moves = (better["risky"] - own["risky"]) / np.where(relative, own["calm"], self._typical)
        moves = moves[np.isfinite(moves).all(axis=(1, 2))]
        return float(np.abs(moves.sum(axis=0) / max(len(moves), 1)).max(initial=0))


def _keep_their_sign(sizes: Floats) -> Booleans:
    """A steep term falls far below its median, but then rises far above it too."""
    middle = np.median(sizes, axis=(0, 1))
    with np.errstate(all="ignore"):
        least, most = (extreme(sizes / middle, axis=(0, 1)) for extreme in (np.min, np.max))
        return np.asarray(least > np.minimum(_LEAST_SHARE, most**-3.0))
