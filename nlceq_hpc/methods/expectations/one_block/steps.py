"""Safeguarded steps toward the expectations that a sweep returns unchanged.

A step solves ((1 + damping) I - J) step = (1 + damping) residual, where J is the sweep's Jacobian.
It goes about as far as 1 / damping plain steps of time iteration would. The damping falls toward
Newton's method while steps succeed, and rises toward the plain step while they fail.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.arrays import Arrays, Booleans, Floats, Integers, finite
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.methods.expectations.one_block.fits import Fits
from nlceq_hpc.methods.expectations.one_block.newton_step import Jacobian
from nlceq_hpc.methods.expectations.one_block.sweep import Sweep
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.iterated.anchors import Anchors

_PLAIN = 2.0  # from this damping on, the step is the plain one
_LONGEST = 3.0  # a step's largest entry, in logarithms or in units of a term's size
_EXPLODED = 30.0  # a rise in logarithms
_PATIENCE = 8  # steps without progress
_INVERSE_ITERATIONS = 3
_NEW_FAILURES = 0.02  # the share of nodes that an accelerated step may lose


class Exploding(NumericalError):
    """An expected term, number `term`, grows without bound as the horizon recedes."""

    def __init__(self, term: int) -> None:
        super().__init__("an expectation grows without bound")
        self.term = term


class WrongSign(Exception):
    """Some terms that were fitted in logarithms change sign."""


@dataclass(frozen=True)
class Effort:
    """Stop at a `tolerance` in what is fitted, or after some `steps`.

    With `checks_stability`, find out too whether plain steps would lead away from the fixed point.
    """

    tolerance: float
    steps: int
    checks_stability: bool = False


def require_enough(usable: Booleans) -> None:
    if (share := usable.mean(axis=1).min()) < 0.25:
        raise NumericalError(
            f"tomorrow's equations have no solution from {1 - share:.0%} of the nodes"
        )


@dataclass(frozen=True)
class _Point:
    """Some `values`, the `residual` of a sweep at them, NaN at failed nodes, and what it `found`."""

    values: Floats
    usable: Booleans
    residual: Floats
    terms: Floats
    found: Arrays


class Steps:
    """The iteration on one set of groups. Each step is saved in the checkpoint."""

    def __init__(
        self,
        fits: Fits,
        first: Sweep,
        guesses: Floats,
        groups: Integers,
        recurrent: bool,
        effort: Effort,
        work: Work,
    ) -> None:
        """`guesses` are tomorrow's variables in the `first` sweep. `recurrent` groups follow themselves."""
        self._fits, self._first, self._groups, self._recurrent = fits, first, groups, recurrent
        self._effort, self._work, self._operator = effort, work, first.operator
        self._links = first.operator.links(groups)
        self._guess = guesses[:, np.flatnonzero(first.links.mix[groups].any(axis=0))]
        self._point: _Point | None = None
        self._jacobian: tuple[_Point, Jacobian] | None = None
        self._last_step: Floats = np.zeros(0)

    def run(self, damping: float) -> Arrays:
        fits, effort = self._fits, self._effort
        first = fits.values[self._groups]
        state: Arrays = {"values": first, "usable": fits.usable[self._groups]}
        state["damping"] = np.array(damping)
        best, since, furthest = state | {"change": np.array(np.inf)}, 0, 0.0
        for step in range(1, effort.steps + 1):
            identity = (step, self._groups, first.shape, len(self._first.rule.weights))
            state = self._work.remember("iteration", identity, functools.partial(self._step, state))
            rise = np.nanmedian(
                np.where(state["usable"][:, :, None], state["values"] - first, np.nan), axis=(0, 1)
            )
            rise = np.where(fits.coding.logs, rise, np.log1p(np.abs(rise)))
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
        unstable = effort.checks_stability and self._is_unstable()
        return best | {"steps": np.array(step), "unstable": np.array(unstable)}

    def _is_unstable(self) -> bool:
        """Tell whether the root of J that is nearest to one lies above it, by inverse iteration.

        Near the edge of existence a model has two solutions, and Newton's method finds either.
        Only the stable one is the limit of ever longer horizons.
        """
        if not (self._jacobian and self._last_step.any()):
            return False
        vector = self._last_step
        for _ in range(_INVERSE_ITERATIONS):
            before = vector / np.linalg.norm(vector)
            vector = self._jacobian[1].solve(before, 0.0, 0.03)
            if not (cosine := np.vdot(before, vector) / np.linalg.norm(vector)) < 0:
                return False
        return bool(cosine < -0.9)

    def _step(self, state: Arrays) -> Arrays:
        point = self._point or self._swept(state["values"], state["usable"], True)
        damping, tolerance = float(state["damping"]), self._effort.tolerance
        while True:
            usable = finite(point.residual)
            require_enough(usable)
            if usable.sum() < 0.6 * self._fits.usable[self._groups].sum():
                raise NumericalError("tomorrow's equations lose their solution at ever more nodes")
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
                    require_enough(left)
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
            self._fits.coding.logs,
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
        first, variables = self._first, point.found["variables"]
        some = slice(None, None, -(-len(variables) * variables[0, :, 0].size // 4000))
        states = self._operator.successors(first.nodes[some], self._links, first.rule)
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
        fits, alive = self._fits, np.asarray(usable.any(axis=0))
        task = replace(
            self._first,
            nodes=np.where(alive[:, None], self._first.nodes, np.nan),
            links=self._links,
            tomorrow=fits.replacing(self._groups, values, usable),
            guess=self._guess,
            linearised=self._recurrent,
        )
        found = self._operator.run(task, self._work)
        terms = self._links.expect(found["terms"])
        terms[~usable] = np.nan
        swept = fits.coding.encode(terms)
        wrong = np.isfinite(terms) & ~np.isfinite(swept)
        if trusted and wrong.mean(axis=(0, 1)).max(initial=0) > _NEW_FAILURES:
            raise WrongSign(wrong.any(axis=(0, 1)))
        return _Point(
            values, usable, np.where(np.isfinite(swept), swept - values, np.nan), terms, found
        )

    def _newton(self, point: _Point, usable: Booleans, residual: Floats, damping: float) -> Floats:
        if not self._jacobian or self._jacobian[0] is not point:
            fits, later = self._fits, self._operator.groups[self._links.regimes]
            within = np.isin(later, self._groups)
            inside = slice(None) if within.all() else within  # a copy would not be shared
            jacobian = Jacobian(
                fits.current,
                fits.fitted,
                point.usable,
                fits.grid.points(0, fits.grid.size),
                self._first.rule.weights,
                reads=point.found["reads"][:, inside],
                reactions=point.found["reactions"][:, inside],
                places=np.searchsorted(self._groups, later[inside]),
                mix=self._links.mix[:, inside],
                scale=np.where(usable[:, :, None], 1 / fits.coding.slopes(point.terms), 0.0),
                work=self._work,
            )
            self._jacobian = point, jacobian
        precision = float(np.clip(np.abs(residual).max(), 1e-4, 1e-2))
        self._last_step = (1 + damping) * self._jacobian[1].solve(residual, damping, precision)
        return self._last_step
