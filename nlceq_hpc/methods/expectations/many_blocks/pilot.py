"""The pilot simulation, which shows where each policy leads, and so where the next nodes go."""

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.methods.expectations.many_blocks.region import (
    ROUGH,
    Region,
    Scaling,
    correlation_roots,
)
from nlceq_hpc.methods.expectations.many_blocks.structure import Kind, pooled_classes
from nlceq_hpc.period.blockwise.motion import Motion
from nlceq_hpc.period.blockwise.solver import CHOSEN
from nlceq_hpc.policies.blockwise import BlockPolicy
from nlceq_hpc.problem.domain import boxes_around, given_intervals, known_limits, positive_states
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

_KEPT, _NUMBERS = 4096, 1_500_000  # points of the simulation, and the numbers that they may hold
_SHORTEST, _LONGEST = 16, 1024  # periods at a time
_RENEWED = 64
_WAY_BACK = (0, 1, 2, 3, 5, 7, 10, 14, 19, 25)
_BEYOND, _FENCE = 1.15, 3.0  # in the fit's coordinates: outside the nodes, and too far to trust
_BENT_FENCE = 1.12  # a bent coordinate is nearly a logarithm, so this is about half as far again
_UNASKED = 0.02  # the weight of a node in a test box that the user did not give
_STRETCHES = (1.4, 4.0)  # of the tails: as a rule, and after the economy has left its nodes
_LEAST_SPREAD = 2e-3  # of an argument's size


class Pilot:
    """Histories go on from one policy to the next, so that a slow economy settles.

    With no long run they start anew each time, and run for a fixed `horizon`.
    """

    def __init__(
        self, problem: Problem, steady: SteadyState, motion: Motion, first: Floats, horizon: int
    ) -> None:
        model, self._motion, self._guess = problem.model, motion, (problem.domain, problem.test)
        self._fit, self._test = given_intervals(model, problem.settings.domain)
        self._limits, self._horizon = known_limits(model, steady), horizon
        self._rng, scales = np.random.default_rng([0, 2**31 + 7]), Scales(model, steady)
        self._histories = int(np.clip(2**15 // len(first), 32, 256)) // 32 * 32
        self._origin = self._latest = first[:, : self._histories]
        self.visited, self._periods, self._left, self._settled = first, _SHORTEST, False, False
        self._sizes, self._state_sizes = np.r_[scales.states, scales.variables], scales.states

        def by_argument(of_states: Floats, otherwise: float) -> Floats:
            row = np.full(len(first), otherwise)
            row[: len(of_states)], row[motion.carried] = of_states, of_states[: len(motion.carried)]
            return row[motion.columns]

        self._positive = by_argument(positive_states(model) * 1.0, 0) > 0
        self._bounds = np.array(
            [by_argument(a, b) for a, b in zip(self._limits, (-np.inf, np.inf))]
        )
        self._bounds[0, self._positive] = np.maximum(self._bounds[0, self._positive], 0)

    def reseed(self, seed: int) -> None:
        self._rng = np.random.default_rng([seed, 2**31 + 7])

    def state(self) -> Arrays:
        return {
            "visited": self.visited,
            "latest": self._latest,
            "pilot": np.array([self._periods, self._left, self._settled]),
        }

    def resume(self, state: Arrays) -> None:
        self.visited, self._latest = state["visited"], state["latest"]
        self._periods, self._left, self._settled = state["pilot"].tolist()

    def follow(self, policy: BlockPolicy, longest: int) -> bool:
        """Say whether the histories stay among the nodes.

        They go on in ever longer stretches, up to `longest`, until they forget their start. Once they have,
        a short stretch renews half of what was visited.
        """
        if self._horizon:
            self._latest = self._origin
            self.visited, self._left = self._simulated(policy, self._horizon)
        elif self._settled:
            fresh, self._left = self._simulated(policy, min(self._periods, _RENEWED))
            halves = (
                part[:, self._rng.permutation(part.shape[1])[::2]] for part in (self.visited, fresh)
            )
            self.visited, self._settled = np.hstack([*halves]), not self._left
        else:
            self._settle(policy, min(longest, _LONGEST))
        return not self._left

    def _settle(self, policy: BlockPolicy, longest: int) -> None:
        while True:
            before = self._latest[self._motion.columns]
            self.visited, self._left = self._simulated(policy, self._periods)
            forgot = not self._left and (self._periods == _LONGEST or self._forgot(before))
            # A rough policy may bring the economy to rest in the wrong place.
            self._settled = forgot and longest > 2 * _RENEWED
            if self._left or forgot or self._periods >= longest:
                return
            self._periods *= 2

    def _forgot(self, before: Floats) -> bool:
        after = self._latest[self._motion.columns]
        gaps = [part - part.mean(axis=1, keepdims=True) for part in (before, after)]
        old, new = (np.sqrt((part**2).mean(axis=1)) for part in gaps)
        moving = np.minimum(old, new) > 1e-6 * self._sizes[self._motion.columns]
        kept = (gaps[0] * gaps[1]).mean(axis=1)[moving] / (old * new)[moving]
        drift = ((after.mean(axis=1) - before.mean(axis=1))[moving] / new[moving]) ** 2
        noise = 1 / self._histories
        return not moving.any() or bool(
            np.quantile(kept, 0.8) < 0.2 + noise**0.5 and drift.mean() < 0.05 + 4 * noise
        )

    def _simulated(self, policy: BlockPolicy, periods: int) -> tuple[Floats, bool]:
        """Return some of the periods, and whether the economy has left the nodes."""
        data, kept, strayed = self._latest, [], np.zeros(self._histories, dtype=bool)
        fences = np.where(policy.series.features.bends[:, :1], _BENT_FENCE, _FENCE)
        wanted = max(min(_KEPT, _NUMBERS // len(data)) // self._histories, 8)
        dates = (
            np.linspace(periods, 0, wanted, endpoint=False)
            if not self._horizon
            else np.geomspace(1, periods, 2 * wanted)
        )
        kept_dates = set(np.ceil(dates - 1e-9).tolist())
        for period in range(1, periods + 1):
            data = self._stepped(policy, data)
            if period % 4 == 0 or period == periods:
                reach = np.abs(policy.coordinates(data))
                if (lost := (reach > fences).any(axis=0)).any():
                    data[:, lost], strayed = self._latest[:, lost], strayed | lost
                beyond = (reach > _BEYOND).mean(axis=1) if len(reach) else np.zeros(1)
                if outside := strayed.mean() > 0.2 or beyond.mean() > 0.01 or beyond.max() > 0.3:
                    kept.append(data)
                    break
            if period in kept_dates:
                kept.append(data)
        self._latest = data
        return np.hstack(kept), bool(outside)

    def _stepped(self, policy: BlockPolicy, data: Floats) -> Floats:
        """A history that has no solution tomorrow stays where it is."""
        later = policy.solved(self._motion.drawn_once(data, self._rng), data, ROUGH, CHOSEN)
        failed = ~np.isfinite(later.sum(axis=0))
        later[:, failed] = data[:, failed]
        return later

    def boxes(self) -> tuple[Box, Box]:
        """Return the domain of today's states, and the test domain."""
        states = self.visited[: len(self._fit)].T
        still = np.ptp(states, axis=0) <= 1e-7 * self._state_sizes[: len(self._fit)]
        room = _LEAST_SPREAD * self._state_sizes[: len(self._fit)]
        ends = np.clip([states[0] - room, states[0] + room], *self._limits).T.tolist()
        fit, test = (
            [own or (tuple(ends[k]) if still[k] else None) for k, own in enumerate(given)]
            for given in (self._fit, self._test)
        )
        return boxes_around(states, fit, test, self._limits, np.array(_BEYOND))

    def region(self, policy: BlockPolicy | None, kinds: list[Kind], coupled: bool) -> Region:
        """Until the economy stays among them, the nodes follow the simulation alone."""
        boxed = not self._left
        motion, (domain, test), given = self._motion, self.boxes(), any(self._test)
        returning = (
            self._way_back(policy, test) if policy and boxed and given else self.visited[:, :0]
        )
        data = np.hstack([self.visited[:, : 4 * returning.shape[1] or None], returning])
        continuous = len(motion.columns) - len(motion.processes.chains)
        allowed = (np.arange(len(motion.columns)) < continuous) & (self._bounds[0] != 0)
        sizes = _LEAST_SPREAD * self._sizes[motion.columns] * (1 if policy else 5)
        slots, classes = [slot for kind in kinds for slot in kind.own.T], pooled_classes(kinds)
        scaling = Scaling.of(data, motion.columns, allowed, self._positive, sizes, slots, classes)
        x = scaling.standardised(data)
        links = [(kind.own, correlation_roots(x[kind.own])) for kind in kinds if not kind.pooled]
        movable = [kind.own for kind in kinds if kind.pooled]
        movable += [own[None] for kind in kinds if not (kind.pooled or coupled) for own in kind.own]
        wider = domain if boxed and any(self._fit) else None
        share = boxed * (0.5 if given else 0.1)
        return Region(
            policy,
            self.visited,
            returning,
            test,
            wider,
            share,
            1.0 if given else _UNASKED,
            scaling,
            self._bounds,
            classes,
            movable,
            _STRETCHES[self._left],
            links,
            motion.carried,
            continuous,
        )

    def _way_back(self, policy: BlockPolicy, test: Box) -> Floats:
        states = self._latest[: self._motion.states].copy()
        states[: test.dimensions] = test.sample(self._histories, self._rng).T
        data, kept = policy.solved(states, self._latest, ROUGH, CHOSEN), []
        data = np.where(np.isfinite(data.sum(axis=0)), data, self._latest)
        for period in range(_WAY_BACK[-1] + 1):
            kept += [data] * (period in _WAY_BACK)
            data = self._stepped(policy, data)
        found = np.hstack(kept)
        return found[:, np.abs(policy.coordinates(found)).max(axis=0, initial=0) < 10 * _FENCE]
