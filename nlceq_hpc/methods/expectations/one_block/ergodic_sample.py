"""Where the expectations are needed: points from simulations, and from the domains that were given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.analysis.pilot_simulation import first_state, random_drivers, wander
from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.frame import Frame
from nlceq_hpc.arrays import Booleans, Floats, finite
from nlceq_hpc.model.definition import Interval
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.problem.domain import boxes_around, known_limits, positive_states
from nlceq_hpc.steady_state.scales import Scales

_PERIODS, _OLDEST = 96, 3000  # a block of a simulation, and the longest wait for it to settle
_FENCE = 5.0  # in the fit's unit coordinates
_KEPT, _BOXED = 12_000, 1500


@dataclass(frozen=True)
class Clouds:
    """End-of-period points (points, arguments): `simulated`, and `boxed` from given domains.

    `limits` (2, arguments) are known bounds, and `given` the given domains, or NaN.
    """

    simulated: Floats
    boxed: Floats
    limits: Floats
    given: Floats
    positive: Booleans
    tested: int  # the first of `boxed` follow from the test domain

    def central(self, share: float) -> "Clouds":
        """Keep this share of each cloud: the points nearest to the middle, given the correlations."""
        if share >= 1 or not self.limits.size:
            return self
        kept = []
        for points in (self.simulated, self.boxed):
            gaps = points - points.sum(axis=0) / max(len(points), 1)
            gaps /= np.sqrt((gaps**2).sum(axis=0) / max(len(points), 1)) + 1e-300
            inverse = np.linalg.inv(
                gaps.T @ gaps / max(len(points), 1) + 0.01 * np.eye(gaps.shape[1])
            )
            kept.append(
                np.sort(
                    np.argsort((gaps @ inverse * gaps).sum(axis=1))[
                        : math.ceil(share * len(points))
                    ]
                )
            )
        tested = int((kept[1] < self.tested).sum())
        return replace(
            self, simulated=self.simulated[kept[0]], boxed=self.boxed[kept[1]], tested=tested
        )

    def share_outside(self, frame: Frame) -> float:
        shares = [
            (np.abs(frame.to_unit(points)) > 1 + slack).any(axis=1).mean()
            for points, slack in ((self.simulated, 1e-6), (self.boxed, 0.1))
            if len(points)
        ]
        return float(max(shares))


class Economy:
    """Simulates the policies of successive rounds. `visited` holds the latest states.

    `fit` and `test` give some continuous states an interval, and `guess` is a box for all.
    The shocks have a `share` of their size.
    """

    def __init__(
        self,
        start: Policy,
        fit: Sequence[Interval | None],
        test: Sequence[Interval | None],
        guess: tuple[Box, Box],
        lasting: bool,
    ) -> None:
        self._model, self._steady = model, steady = start.model, start.steady
        self._form, self._fit, self._test, self._guess = (
            post_decision(model, steady),
            fit,
            test,
            guess,
        )
        levels = start.processes.levels
        self._levels, self._lasting = levels[self._form.has_future(levels)], lasting
        self._rng = np.random.default_rng([0, 2**31 + 3])
        self._scales = Scales(model, steady).states[: len(fit)]
        self._limits = known_limits(model, steady)
        origin, self._tested = first_state(model, steady), 0
        if not guess[0].contains(origin[: len(fit)]):
            origin[: len(fit)] = np.clip(origin[: len(fit)], guess[1].lower, guess[1].upper)
        histories = int(np.clip(2**15 // len(model.variables) ** 1.7, 24, 192))
        self._age, self.share = 0, 1.0
        self._origin = self._latest = self.visited = np.tile(origin, (histories, 1))

    def restart(self) -> None:
        self._latest, self._age = self._origin, 0

    def guessed(self, start: Policy) -> Clouds:
        """Fill the guessed box, where nothing can be simulated yet."""
        states = self._with_regimes(self._guess[0].sample(300, self._rng))
        return self._clouds(states[:0], states[:0], self._as_decided(start, states))

    def recalled(self, start: Policy) -> Clouds:
        """Take the states that an earlier solution visited, and go on from them."""
        assert start.visited is not None
        with np.errstate(all="ignore"):
            variables = start(start.visited)
        if not np.isfinite(variables).all():
            return self.follow(start, None)
        self.visited = start.visited
        if start.last_period is None:
            self._latest = np.resize(self.visited, self._origin.shape)
        return self._clouds(self.visited, variables, self._from_boxes(start))

    def follow(self, policy: Policy, frame: Frame | None) -> Clouds:
        """Most histories go on from the last round's, so that a slow economy settles."""
        form, count, last = self._form, len(self._origin), policy.last_period

        def reach(states: Floats, variables: Floats) -> Floats:
            assert frame
            return np.abs(frame.to_unit(form.at(states, variables))).max(axis=1, initial=0)

        # With a last date or a unit root there is no long run, so the horizon is fixed.
        fixed = last is not None or self._lasting
        periods = last + 1 if last is not None else (1 + fixed) * _PERIODS
        fresh = count if fixed else count // 16
        now, found = np.vstack([self._origin[:fresh], self._latest[fresh:]]), []
        for _ in range(1 if fixed else count // 6):
            normals, chances = random_drivers(policy, periods, count, self._rng)
            drivers = self.share * normals, chances
            with np.errstate(all="ignore"):
                block = wander(
                    policy, now, *drivers, (lambda *at: reach(*at) < _FENCE) if frame else None
                )
                leaving = frame and (reach(block[0][-1], block[1][-1]) > 1.2).mean() > 0.1
            found.append(block)
            now, before = np.where(finite(block[1][-1])[:, None], block[0][-1], self._origin), now
            self._age = 0 if leaving else self._age + periods
            if leaving or self._age > min(
                3 * _memory(before[:, form.active], now[:, form.active]), _OLDEST
            ):
                break
        self._latest = now
        kept = found[len(found) // 2 :]
        states, variables = (
            np.concatenate(a).reshape(len(kept) * periods * count, -1) for a in zip(*kept)
        )
        rows = self._rng.permutation(np.flatnonzero(np.isfinite(variables).all(axis=1)))[:_KEPT]
        if not len(rows):
            return self.guessed(policy)
        self.visited = states[rows]
        rows = rows[form.has_future(self.visited)]
        return self._clouds(states[rows], variables[rows], self._from_boxes(policy))

    def boxes(self, stretch: float = 1.0) -> tuple[Box, Box]:
        """Return the domain of today's states, and the test domain."""
        count = len(self._fit)
        fit, test = (
            self._with_still(given, box) for given, box in zip((self._fit, self._test), self._guess)
        )
        return boxes_around(self.visited[:, :count], fit, test, self._limits, stretch)

    def _with_still(self, given: Sequence[Interval | None], box: Box) -> list[Interval | None]:
        """A state that nothing moves keeps its guessed interval."""
        still = np.ptp(self.visited[:, : len(given)], axis=0) <= 1e-7 * self._scales
        return [
            own or ((box.lower[k], box.upper[k]) if still[k] else None)
            for k, own in enumerate(given)
        ]

    def _with_regimes(self, points: Floats) -> Floats:
        return np.hstack(
            [points, self._levels[self._rng.integers(len(self._levels), size=len(points))]]
        )

    def _from_boxes(self, policy: Policy) -> Floats:
        count = min(_BOXED, 8 * len(self._origin))
        tested = self._with_regimes(self.boxes()[1].sample(count // 2, self._rng))
        given, self._tested = self._with_still(self._fit, self._guess[0]), len(tested)
        with np.errstate(all="ignore"):
            points = [self._form.at(tested, policy(tested))]
        if any(given):
            states = self.visited[self._rng.integers(len(self.visited), size=count), : len(given)]
            for k, interval in enumerate(given):
                if interval:  # some of the points lie on the faces
                    share = np.clip(self._rng.uniform(-0.05, 1.05, count), 0, 1)
                    states[:, k] = interval[0] + share * (interval[1] - interval[0])
            points.append(self._as_decided(policy, self._with_regimes(states)))
        return np.vstack(points)

    def _as_decided(self, policy: Policy, states: Floats) -> Floats:
        """Take endogenous states for the ones decided today. Other arguments follow the policy."""
        carried = self._model.carried
        variables: Floats = np.zeros((len(states), len(self._model.variables)))
        if set(self._form.decided) - set(carried):
            with np.errstate(all="ignore"):
                variables = policy(states)
        variables[:, carried] = states[:, : len(carried)]
        return self._form.at(states, variables)

    def _clouds(self, states: Floats, variables: Floats, boxed: Floats) -> Clouds:
        model, form = self._model, self._form

        def by_argument(of_states: Floats, otherwise: float) -> Floats:
            row: Floats = np.full((1, len(model.states) + len(model.variables)), otherwise)
            row[0, : len(of_states)] = of_states
            row[0, len(model.states) + np.array(model.carried, dtype=int)] = of_states[
                : len(model.carried)
            ]
            return row[0, form.columns]

        limits = np.array(
            [by_argument(self._limits[0], -np.inf), by_argument(self._limits[1], np.inf)]
        )
        ends = np.array([interval or (np.nan, np.nan) for interval in self._fit]).reshape(-1, 2).T
        given = np.array([by_argument(end, np.nan) for end in ends])
        simulated = form.at(states, variables) if len(states) else boxed[:0]
        boxed = np.clip(boxed[np.isfinite(boxed).all(axis=1)], *limits)
        positive = by_argument(positive_states(model) * 1.0, 0) > 0
        return Clouds(
            np.clip(simulated, *limits),
            boxed,
            limits,
            given,
            positive,
            min(self._tested, len(boxed)),
        )


def _memory(before: Floats, after: Floats) -> float:
    """Estimate the periods that the slowest state takes to forget, from histories a block apart."""
    spreads = before.std(axis=0), after.std(axis=0)
    moving = spreads[1] > 1e-9 * np.abs(after).max(axis=0)
    if (spreads[1] > 1.5 * spreads[0])[moving].any():
        return np.inf
    product = ((before - before.mean(axis=0)) * (after - after.mean(axis=0))).mean(axis=0)
    correlation = (product[moving] / (spreads[0] * spreads[1])[moving]).max(initial=0)
    return (
        _PERIODS / -math.log(min(correlation, 0.999))
        if correlation > 3 / len(after) ** 0.5
        else 0.0
    )
