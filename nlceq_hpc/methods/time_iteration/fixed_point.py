"""Find the expectations that a sweep returns unchanged, on one grid.

A step solves ((1 + damping) I - J) step = (1 + damping) residual, where J is the sweep's Jacobian.
It goes about as far as 1 / damping plain steps of time iteration would. The damping falls toward
Newton's method while steps succeed, and rises toward the plain step while they fail.
"""

import functools
import graphlib
import time
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.approximation import Approximant, Grid, Quadrature
from nlceq_hpc.approximation.frame import Frame
from nlceq_hpc.approximation.grids.scattered import ScatteredGrid
from nlceq_hpc.arrays import Arrays, Booleans, Floats, Integers, finite
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.methods.time_iteration.newton_step import Jacobian
from nlceq_hpc.methods.time_iteration.sweep import Links, Rule, Sweep, Sweeper
from nlceq_hpc.parallel import Work
from nlceq_hpc.solution.policies.iterated.anchors import Anchors
from nlceq_hpc.solution.policies.iterated.expected_fit import Coding, ExpectedFit

_PLAIN = 2.0  # from this damping on, the step is the plain one
_LONGEST = 3.0  # a step's largest entry, in logarithms or in units of a term's size
_EXPLODED = 30.0  # a rise in logarithms
_PATIENCE = 8
_NEW_FAILURES = 0.02  # the share of nodes that an accelerated step may lose


class Exploding(NumericalError):
    """An expected term, number `term`, grows without bound as the horizon recedes."""

    def __init__(self, term: int) -> None:
        super().__init__("an expectation grows without bound")
        self.term = term


class OutOfTime(NumericalError):
    """The deadline passed."""


class _WrongSign(Exception):
    """Some terms that were fitted in logarithms change sign."""


@dataclass(frozen=True)
class Effort:
    """When to stop: at a `tolerance` in what is fitted, after some `steps`, or at a `deadline`."""

    tolerance: float
    steps: int
    deadline: float = np.inf


@dataclass(frozen=True)
class Settled:
    """`values` (groups, nodes, terms) is what was fitted, where `usable` (groups, nodes)."""

    grid: Grid
    fit: ExpectedFit
    anchors: Anchors
    values: Floats
    usable: Booleans
    steps: int
    change: float


def settle(
    sweeper: Sweeper,
    frame: Frame,
    grid: Grid,
    rule: Quadrature,
    start: Rule,
    damping: float,
    effort: Effort,
    work: Work,
) -> Settled:
    """Iterate from the expectations under `start`. The caller judges the `change` that is left."""
    unit, links = grid.points(0, grid.size), sweeper.links()
    first = Sweep(sweeper, frame.from_unit(unit), links, rule, start)
    found = sweeper.run(first, work)
    terms = links.expect(found["terms"])
    _require_enough(finite(terms))
    coding = _coding(unit, terms)
    while True:
        try:
            return _Iteration(first, found, frame, grid, coding, effort, work).run(damping)
        except _WrongSign as error:
            coding = replace(coding, logs=coding.logs & ~error.args[0])


def _coding(unit: Floats, terms: Floats) -> Coding:
    """Take logarithms of a term that keeps its sign, unless that makes it far less linear."""
    flat = terms[finite(terms)]
    signed = np.asarray((flat > 0).all(axis=0) | (flat < 0).all(axis=0))
    typical = np.where(signed, np.median(flat, axis=0), np.sqrt((flat**2).mean(axis=0)))
    scales, misses = np.where(typical != 0, typical, 1.0), np.zeros((2, len(signed)))
    for values in terms[:: -(-len(terms) // 8)]:
        rows = np.isfinite(values).all(axis=1)
        design = np.column_stack([np.ones(rows.sum()), unit[rows]])
        sizes = np.where(signed, values[rows] / scales, 1.0)
        for k, (target, size) in enumerate(((np.log(sizes), 1), (sizes, sizes))):
            misses[k] += (((design @ np.linalg.lstsq(design, target)[0] - target) / size) ** 2).sum(
                axis=0
            )
    return Coding(scales, signed & (misses[0] <= 100 * misses[1] + 1e-4))


def _require_enough(usable: Booleans) -> None:
    if (share := usable.mean(axis=1).min()) < 0.25:
        raise NumericalError(
            f"tomorrow's equations have no solution from {1 - share:.0%} of the nodes"
        )


class _Iteration:
    def __init__(
        self,
        first: Sweep,
        found: Arrays,
        frame: Frame,
        grid: Grid,
        coding: Coding,
        effort: Effort,
        work: Work,
    ) -> None:
        self._first, self._sweeper, self._guesses = first, first.sweeper, found["variables"]
        self._frame, self._grid, self._coding = frame, grid, coding
        self._effort, self._work = effort, work
        self._values = coding.encode(first.links.expect(found["terms"]))
        self._usable = finite(self._values)
        self._fitters: dict[bytes, tuple[Grid, Integers]] = {}
        self._fits = [self._fitted(*pair) for pair in zip(self._values, self._usable)]

    def run(self, damping: float) -> Settled:
        """Regimes that cannot come back, as earlier dates cannot, are solved after later ones."""
        steps, change, anchors = 0, 0.0, []
        for groups, recurrent in _latest_first(self._sweeper, self._first.links):
            links = self._sweeper.links(groups)
            state = _Steps(self, groups, links, recurrent).run(damping)
            self._values[groups], self._usable[groups] = state["values"], state["usable"]
            self._fits = self.fit(groups, state["values"], state["usable"]).approximants
            steps, change = max(steps, int(state["steps"])), max(change, float(state["change"]))
            anchors.append((state["states"], state["variables"]))
        fit = ExpectedFit(self._frame, self._coding, self._fits)
        near = Anchors(*map(np.vstack, zip(*anchors)))
        return Settled(self._grid, fit, near, self._values, self._usable, steps, change)

    def fit(self, groups: Integers, values: Floats, usable: Booleans) -> ExpectedFit:
        fits = list(self._fits)
        for group, own, kept in zip(groups, values, usable):
            fits[group] = self._fitted(own, kept)
        return ExpectedFit(self._frame, self._coding, fits)

    def _fitted(self, values: Floats, usable: Booleans) -> Approximant:
        """A node that failed is left out, or where the grid needs it, copies its neighbour."""
        if usable.all():
            return self._grid.fit(values.copy())
        if (key := usable.tobytes()) not in self._fitters:
            if len(self._fitters) > 2 * len(self._values):
                self._fitters.clear()
            grid, rows = self._grid, np.flatnonzero(usable)
            if isinstance(grid, ScatteredGrid):
                self._fitters[key] = grid.only(usable), rows
            else:
                from scipy.spatial import KDTree

                unit = grid.points(0, grid.size)
                self._fitters[key] = grid, rows[KDTree(unit[rows]).query(unit)[1]]
        fitter, kept = self._fitters[key]
        return fitter.fit(values[kept])


def _latest_first(sweeper: Sweeper, links: Links) -> list[tuple[Integers, bool]]:
    """List the sets of groups that lead to one another, and whether each can follow itself."""
    count = len(links.mix)
    leads = (links.mix > 0) @ (sweeper.groups[links.regimes][:, None] == np.arange(count))
    reach = leads | np.eye(count, dtype=bool)
    for _ in range(count.bit_length()):
        reach = reach.astype(np.float32) @ reach > 0
    label = (reach & reach.T).argmax(axis=1)
    after = {
        int(k): set(label[leads[label == k].any(axis=0)].tolist()) - {k} for k in np.unique(label)
    }
    order = graphlib.TopologicalSorter(after).static_order()
    return [(np.flatnonzero(label == k), bool(leads[k, label == k].any())) for k in order]


@dataclass(frozen=True)
class _Point:
    """Some `values`, the `residual` of a sweep at them, NaN at failed nodes, and what it `found`."""

    values: Floats
    usable: Booleans
    residual: Floats
    terms: Floats
    found: Arrays


class _Steps:
    """The iteration on one set of groups. Each step is saved in the checkpoint."""

    def __init__(self, whole: _Iteration, groups: Integers, links: Links, recurrent: bool) -> None:
        self._whole, self._groups, self._links, self._recurrent = whole, groups, links, recurrent
        self._effort, self._sweeper = whole._effort, whole._sweeper
        used = np.flatnonzero(whole._first.links.mix[groups].any(axis=0))
        self._guess = whole._guesses[:, used]
        self._point: _Point | None = None
        self._jacobian: tuple[_Point, Jacobian] | None = None

    def run(self, damping: float) -> Arrays:
        whole, effort = self._whole, self._effort
        first = whole._values[self._groups]
        state: Arrays = {"values": first, "usable": whole._usable[self._groups]}
        state["damping"] = np.array(damping)
        best, since, furthest = state | {"change": np.array(np.inf)}, 0, 0.0
        for step in range(1, effort.steps + 1):
            identity = (step, self._groups, first.shape, len(whole._first.rule.weights))
            state = whole._work.remember(
                "iteration", identity, functools.partial(self._step, state)
            )
            rise = np.nanmedian(
                np.where(state["usable"][:, :, None], state["values"] - first, np.nan), axis=(0, 1)
            )
            rise = np.where(whole._coding.logs, rise, np.log1p(np.abs(rise)))
            if rise.max(initial=0) > _EXPLODED:
                raise Exploding(int(rise.argmax()))
            # Values that march one way are going somewhere, if only to infinity.
            distance = float(np.abs(rise).max(initial=0))
            since = (
                0
                if state["change"] < 0.9 * best["change"] or distance > furthest + 0.1
                else since + 1
            )
            furthest = max(furthest, distance)
            best = state if state["change"] < best["change"] else best
            if state["change"] <= effort.tolerance or since > _PATIENCE:
                break
            if state["usable"].sum() < 0.7 * whole._usable[self._groups].sum():
                raise NumericalError("tomorrow's equations lose their solution at ever more nodes")
            if time.monotonic() > effort.deadline:
                raise OutOfTime("the time ran out")
        return best | {"steps": np.array(step)}

    def _step(self, state: Arrays) -> Arrays:
        point = self._point or self._swept(state["values"], state["usable"], True)
        damping, tolerance = float(state["damping"]), self._effort.tolerance
        while True:
            usable = finite(point.residual)
            _require_enough(usable)
            residual = np.where(usable[:, :, None], point.residual, 0.0)
            change = float(np.abs(residual).max(initial=0))
            if not self._recurrent or change <= tolerance / 100:
                return self._state(point, point.values + residual, usable, damping, 0.0)
            plain = damping >= _PLAIN
            step = residual if plain else self._newton(point, usable, residual, damping)
            length = float(np.abs(step).max())
            # Such a step leaves a thousandth of itself, so there is no need to check it.
            if length <= 100 * tolerance and damping <= 1e-5:
                return self._state(
                    point, point.values + step, usable, damping, min(change, tolerance)
                )
            if not plain and self._overshoots(point.values, usable, residual, step):
                damping = max(4 * damping, 1e-3)
                continue
            try:
                trial = self._swept(point.values + step, usable, plain)
            except NumericalError:
                if plain:
                    raise
            else:
                left = finite(trial.residual)
                before, after = (np.linalg.norm(r[left]) for r in (residual, trial.residual))
                surprise = np.linalg.norm((trial.residual - damping * (step - residual))[left])
                intact = (usable & ~left).mean() <= _NEW_FAILURES
                if plain:
                    _require_enough(left)
                if plain or (intact and min(after, 2 * surprise) < before):
                    gain = 4 if plain else np.clip(before / (surprise + 1e-300), 2, 100)
                    self._point, self._guess = trial, trial.found["variables"]
                    change = float(np.abs(trial.residual[left]).max(initial=0))
                    # Slow roots multiply a residual, so the next step must be small too.
                    ahead = length * after / before if damping <= 1e-5 else np.inf
                    change = max(change, min(ahead, 2 * tolerance))
                    return self._state(trial, trial.values, usable, damping / gain, change)
            damping = max(8 * damping, 0.02)

    def _overshoots(self, values: Floats, usable: Booleans, residual: Floats, step: Floats) -> bool:
        """A sum that grows without limit has a fixed point too, of the wrong sign, beyond a pole."""
        values, residual, step, logs = (
            values[usable],
            residual[usable],
            step[usable],
            self._whole._coding.logs,
        )
        if (
            not np.quantile(np.abs(step) / np.where(logs, 1, np.maximum(np.abs(values), 1)), 0.98)
            <= _LONGEST
        ):
            return True
        flips = (values * residual > 0) & (values * (values + step) < 0)
        return bool((~logs & (flips.mean(axis=0) > 0.8)).any())

    def _state(
        self, point: _Point, values: Floats, usable: Booleans, damping: float, change: float
    ) -> Arrays:
        first, variables = self._whole._first, point.found["variables"]
        some = slice(None, None, -(-len(variables) * variables[0, :, 0].size // 4000))
        states = self._sweeper.successors(first.nodes[some], self._links, first.rule)
        variables = variables[some].transpose(2, 1, 0, 3)
        anchors = Anchors.among(
            *(a.reshape(len(a), variables[0].size).T for a in (states, variables))
        )
        found = {
            "values": values,
            "usable": usable,
            "damping": np.array(damping),
            "change": np.array(change),
        }
        return found | {"states": anchors.states, "variables": anchors.variables}

    def _swept(self, values: Floats, usable: Booleans, trusted: bool) -> _Point:
        whole, alive = self._whole, np.asarray(usable.any(axis=0))
        task = replace(
            whole._first,
            nodes=np.where(alive[:, None], whole._first.nodes, np.nan),
            links=self._links,
            tomorrow=whole.fit(self._groups, values, usable),
            guess=self._guess,
            linearised=self._recurrent,
        )
        found = self._sweeper.run(task, whole._work)
        terms = self._links.expect(found["terms"])
        terms[~usable] = np.nan
        swept = whole._coding.encode(terms)
        wrong = np.isfinite(terms) & ~np.isfinite(swept)
        if trusted and wrong.mean(axis=(0, 1)).max(initial=0) > _NEW_FAILURES:
            raise _WrongSign(wrong.any(axis=(0, 1)))
        return _Point(
            values, usable, np.where(np.isfinite(swept), swept - values, np.nan), terms, found
        )

    def _newton(self, point: _Point, usable: Booleans, residual: Floats, damping: float) -> Floats:
        if not self._jacobian or self._jacobian[0] is not point:
            whole, later = self._whole, self._sweeper.groups[self._links.regimes]
            within = np.isin(later, self._groups)
            inside = slice(None) if within.all() else within  # a copy would not be shared
            jacobian = Jacobian(
                ExpectedFit(whole._frame, whole._coding, whole._fits),
                whole._fitted,
                point.usable,
                whole._grid.points(0, whole._grid.size),
                whole._first.rule.weights,
                reads=point.found["reads"][:, inside],
                reactions=point.found["reactions"][:, inside],
                places=np.searchsorted(self._groups, later[inside]),
                mix=self._links.mix[:, inside],
                scale=np.where(usable[:, :, None], 1 / whole._coding.slopes(point.terms), 0.0),
                work=whole._work,
            )
            self._jacobian = point, jacobian
        precision = float(np.clip(np.abs(residual).max(), 1e-4, 1e-2))
        return (1 + damping) * self._jacobian[1].solve(residual, damping, precision)
