"""Where the expectations are needed: points from simulations, and from the domains that were given."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.analysis.pilot_simulation import first_state, pilot_histories, random_drivers
from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.frame import Frame
from nlceq_hpc.arrays import Arrays, Booleans, Floats, finite
from nlceq_hpc.model.definition import Interval
from nlceq_hpc.parallel import Work
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.problem.domain import boxes_around, known_limits, positive_states
from nlceq_hpc.steady_state.scales import Scales

_PERIODS, _OLDEST = 96, 3000  # a block of a simulation, and the longest wait for it to settle
_FENCE = 5.0  # in the fit's unit coordinates
_ONWARD = 8  # periods for which histories from a given test domain are followed
_KEPT, _BOXED = 12_000, 1500  # the most points from a simulation, and from a domain
# A state that has not forgotten its start by then has tails that no history has reached yet. The
# nodes go this many times as far from its mean.
_SLOW_STRETCH = 2.0
_DRIFT = 10.0  # a state that shrinks or grows for ever is followed to this factor past its domain


@dataclass(frozen=True)
class ErgodicSample:
    """End-of-period points (points, arguments): `simulated`, and `boxed` from given domains.

    `limits` (2, arguments) are known bounds, and `given` the given domains, or NaN. A `drifting`
    argument shrinks or grows for ever.
    """

    simulated: Floats
    boxed: Floats
    limits: Floats
    given: Floats
    positive: Booleans
    drifting: Booleans
    tested: int  # the first of `boxed` follow from the test domain

    def central(self, share: float) -> "ErgodicSample":
        """Keep this share of each sample: the points nearest to the middle, given the correlations."""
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


class PilotSimulation:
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
        unit_root: bool,
        work: Work,
    ) -> None:
        self._model, self._steady = model, steady = start.model, start.steady
        self._form, self._fit, self._test, self._guess = (
            post_decision(model, steady),
            fit,
            test,
            guess,
        )
        levels = start.processes.levels
        self._levels, self._unit_root = levels[self._form.has_future(levels)], unit_root
        self._work, self._simulations = work, 0
        self._rng = np.random.default_rng([0, 2**31 + 3])
        self._scales = Scales(model, steady).states[: len(fit)]
        self._limits = known_limits(model, steady)
        origin, self._tested = first_state(model, steady), 0
        if not guess[0].contains(origin[: len(fit)]):
            origin[: len(fit)] = np.clip(origin[: len(fit)], guess[1].lower, guess[1].upper)
        histories = int(np.clip(2**15 // len(model.variables) ** 1.7, 24, 192))
        self._age, self.share = 0, 1.0
        self._origin = self._latest = self.visited = np.tile(origin, (histories, 1))
        # With no steady state, a positive stock may have no long run either.
        lower, upper = guess[0].lower, guess[0].upper
        self._may_drift = (np.arange(len(fit)) < len(model.carried)) & (lower >= 0)
        self._may_drift &= bool(steady.failure) and start.last_period is None
        self._bulk = np.array([np.maximum(lower, upper / 100), upper])
        self._slow = self._drifting = np.zeros(len(fit), dtype=bool)

    def restart(self) -> None:
        self._latest, self._age = self._origin, 0

    def guessed(self, start: Policy) -> ErgodicSample:
        """Fill the guessed box, where nothing can be simulated yet."""
        states = self._with_regimes(self._guess[0].sample(300, self._rng))
        return self._sample((boxed := self._as_decided(start, states))[:0], boxed)

    def recalled(self, start: Policy) -> ErgodicSample:
        """Take the states that an earlier solution visited, and go on from them."""
        assert start.visited is not None
        with np.errstate(all="ignore"):
            variables = start(start.visited)
        if not np.isfinite(variables).all():
            return self.follow(start, None)
        self.visited = start.visited
        if start.last_period is None:
            self._latest = np.resize(self.visited, self._origin.shape)
        return self._sample(self._form.at(self.visited, variables), self._from_boxes(start))

    def follow(self, policy: Policy, frame: Frame | None) -> ErgodicSample:
        """Most histories go on from the last round's, so that a slow economy settles."""
        self._simulations += 1
        simulate = functools.partial(self._simulated, policy, frame)
        found = self._work.remember("simulation", self._simulations, simulate)
        self._latest, self._age = found["latest"], int(found["age"])
        self._slow, self._drifting = found["slow"], found["drifting"]
        if not len(found["visited"]):
            return self.guessed(policy)
        self.visited = found["visited"]
        return self._sample(found["arguments"], self._from_boxes(policy))

    def _simulated(self, policy: Policy, frame: Frame | None) -> Arrays:
        form, count, last = self._form, len(self._origin), policy.last_period
        rng = np.random.default_rng([self._simulations, 2**31 + 3])
        size, age, slow, drifting = len(self._fit), self._age, self._slow, self._drifting

        def reach(states: Floats, variables: Floats) -> Floats:
            assert frame
            return np.abs(frame.to_unit(form.at(states, variables))).max(axis=1, initial=0)

        def fence(states: Floats, variables: Floats) -> Booleans:
            inside = reach(states, variables) < _FENCE if frame else np.ones(len(states), bool)
            return (
                inside & ~self._far(states)[:, drifting].any(axis=1) if drifting.any() else inside
            )

        # With a last date, a unit root or a drift there is no long run, so the horizon is fixed.
        fixed = last is not None or self._unit_root or bool(drifting.any())
        periods = last + 1 if last is not None else (1 + fixed) * _PERIODS
        fresh = count if fixed else count // 16
        now, found = np.vstack([self._origin[:fresh], self._latest[fresh:]]), []
        for _ in range(1 if fixed else count // 6):
            normals, chances = random_drivers(policy, periods, count, rng)
            with np.errstate(all="ignore"):
                block = pilot_histories(policy, now, self.share * normals, chances, fence)
                leaving = frame and (reach(block[0][-1], block[1][-1]) > 1.2).mean() > 0.1
            found.append(block)
            if (drifting := drifting | self._gone_for_good(block[0])).any():
                break
            now, before = np.where(finite(block[1][-1])[:, None], block[0][-1], self._origin), now
            age, memory = 0 if leaving else age + periods, _memory(before, now) * form.active
            if age > _OLDEST:
                slow = slow | (3 * memory[:size] > _OLDEST)
            if leaving or age > min(3 * memory.max(initial=0), _OLDEST):
                break
        kept = found[0 if drifting.any() else len(found) // 2 :]
        states, variables = (
            np.concatenate(a).reshape(len(kept) * periods * count, -1) for a in zip(*kept)
        )
        usable = finite(variables) & ~self._far(states)[:, drifting].any(axis=1)
        rows = rng.permutation(np.flatnonzero(usable))[:_KEPT]
        going_on = rows[form.has_future(states[rows])]
        return {
            "visited": states[rows],
            "arguments": form.at(states[going_on], variables[going_on]),
            "latest": now,
            "age": np.array(age),
            "slow": slow,
            "drifting": drifting,
        }

    def _far(self, states: Floats) -> Booleans:
        own = states[..., : len(self._fit)]
        return (own < self._bulk[0] / _DRIFT) | (own > self._bulk[1] * _DRIFT)

    def _gone_for_good(self, states: Floats) -> Booleans:
        """Mark the states that leave their domain far behind, and return only by a restart."""
        if not self._may_drift.any():
            return self._may_drift
        own, gone = states[..., : len(self._fit)], np.maximum.accumulate(self._far(states))
        restarted = np.maximum.accumulate(gone & (own == own[0]))
        back = gone & ~restarted & (own >= self._bulk[0]) & (own <= self._bulk[1])
        left = gone[-1].sum(axis=0)
        return (
            self._may_drift
            & (left > len(gone[-1]) / 4)
            & (back.any(axis=0).sum(axis=0) < left / 10)
        )

    def boxes(self, stretch: float = 1.0) -> tuple[Box, Box]:
        """Return the domain of today's states, and the test domain."""
        count = len(self._fit)
        fit, test = (
            self._with_still(given, box) for given, box in zip((self._fit, self._test), self._guess)
        )
        stretches = np.where(self._slow, max(stretch, _SLOW_STRETCH), stretch)
        return boxes_around(self.visited[:, :count], fit, test, self._limits, stretches)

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
            # The economy may go on away from a test domain that it never visits.
            if any(self._test):
                drivers = random_drivers(policy, _ONWARD, len(tested), self._rng)
                later, variables = (a[-1] for a in pilot_histories(policy, tested, *drivers))
                points.append(self._form.at(later, variables)[self._form.has_future(later)])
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

    def _sample(self, simulated: Floats, boxed: Floats) -> ErgodicSample:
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
        positive, slow, drifting, may_drift = (
            by_argument(marks * 1.0, 0) > 0
            for marks in (positive_states(model), self._slow, self._drifting, self._may_drift)
        )
        boxed = boxed[finite(boxed)]
        tested = min(self._tested, len(boxed))
        if slow.any() and len(simulated):
            boxed = np.vstack([boxed, _further(simulated, slow, positive)])
        lowest = by_argument(self._bulk[0], 0) / _DRIFT
        limits[0] = np.where(drifting, lowest / 2, limits[0])
        simulated, boxed = np.clip(simulated, *limits), np.clip(boxed, *limits)
        # Such a stock is taken to drift before any simulation, and while it falls short of zero.
        least = simulated.min(axis=0, initial=np.inf)
        falling = (least < lowest) & (least > 1e-8 * lowest) if len(simulated) else True
        drifting |= may_drift & falling & (boxed > 0).all(axis=0)
        return ErgodicSample(simulated, boxed, limits, given, positive, drifting, tested)


def _further(points: Floats, slow: Booleans, positive: Booleans) -> Floats:
    """Stretch some points along the `slow` arguments, which carry the others as they usually do."""
    gaps = points - points.mean(axis=0)
    carried = gaps[:, slow] @ np.linalg.lstsq(gaps[:, slow], gaps)[0]
    ends = np.r_[gaps[:, slow].argmin(axis=0), gaps[:, slow].argmax(axis=0)]
    rows = np.union1d(ends, np.arange(min(len(points), _BOXED // 2)))
    moved = (points + (_SLOW_STRETCH - 1) * carried)[rows]
    return np.maximum(moved, np.where(positive, points.min(axis=0) / 2, -np.inf))


def _memory(before: Floats, after: Floats) -> Floats:
    """Estimate the periods that each state takes to forget, from histories a block apart."""
    spreads = before.std(axis=0), after.std(axis=0)
    moving = spreads[1] > 1e-9 * np.abs(after).max(axis=0)
    product = ((before - before.mean(axis=0)) * (after - after.mean(axis=0))).mean(axis=0)
    correlation = product / (spreads[0] * spreads[1] + 1e-300)
    correlation = np.where(spreads[1] > 1.5 * spreads[0], 1, correlation)  # it is still spreading
    significant = moving & (correlation > min(3 / len(after) ** 0.5, 0.99))
    return significant * _PERIODS / -np.log(np.clip(correlation, 0.001, 0.999))
