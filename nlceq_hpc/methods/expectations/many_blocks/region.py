"""Where the nodes lie: along a simulation, in the given boxes, and on the way back from those."""

import functools
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.frame import unwarp, warp
from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.period.blockwise.solver import CHOSEN
from nlceq_hpc.policies.blockwise import BlockPolicy

ROUGH = 0.05  # the last Newton step of a point that only has to lie in the right place
_JITTER, _STRETCH = 0.25, 0.25  # at most, in standard deviations and as a share
_MOVED, _MOST_MOVED = 0.02, 4  # the mean share and count of blocks that are put in the tails
_CLEAR = 0.2  # the least value as a share of the largest
_THICKNESS = 0.3  # of the jitter, across arguments that move as one
# Of nodes in a given domain, which is wider than its test box.
_DOMAIN_SHARE, _DOMAIN_WEIGHT = 0.08, 1e-3


@dataclass(frozen=True)
class Scaling:
    """Standardises the arguments, which are the rows `columns` of the data, some in logarithms."""

    columns: Integers
    floors: Floats
    centre: Floats
    spread: Floats

    @classmethod
    def of(
        cls,
        data: Floats,
        columns: Integers,
        allowed: Booleans,
        positive: Booleans,
        sizes: Floats,
        slots: list[Integers],
        classes: list[Integers],
    ) -> "Scaling":
        """Logarithms are for what the equations keep `positive`, or is `allowed` and stays clear of zero.

        The arguments of a slot play one part in their blocks, and those of a class are exchangeable too.
        """
        levels = data[columns]
        least, most = levels.min(axis=1), levels.max(axis=1)
        for members in classes:
            least[members], most[members] = least[members].min(), most[members].max()
        clear = allowed & (least > _CLEAR * most)
        for members in slots:
            clear[members] = clear[members].all()
        with np.errstate(all="ignore"):
            floors = np.where(
                clear | positive & (least > 1e-3 * most), least * least / most / 2, 0.0
            )
        warped = warp(levels.T, floors).T
        centre, spread = warped.mean(axis=1), warped.std(axis=1)
        spread = np.maximum(spread, np.where(floors > 0, sizes / np.maximum(most, 1e-300), sizes))
        for members in slots:  # one that a constraint holds at zero has no size of its own
            usual = np.median(spread[members]) * (floors[members] == 0) / 3
            held = np.abs(centre[members]) < 3 * usual
            spread[members] = np.maximum(spread[members], held * usual)
        for members in classes:
            centre[members] = warped[members].mean()
            spread[members] = max(warped[members].std(), spread[members].mean())
        return cls(columns, floors, centre, spread)

    def standardised(self, data: Floats) -> Floats:
        return ((warp(data[self.columns].T, self.floors) - self.centre) / self.spread).T

    def levels(self, standardised: Floats) -> Floats:
        return unwarp(standardised.T * self.spread + self.centre, self.floors).T


def correlation_roots(x: Floats) -> Floats:
    """Map (blocks, arguments, points) to (blocks, arguments, arguments). What is still gets pure noise."""
    gaps, eye = x - x.mean(axis=2, keepdims=True), np.eye(x.shape[1])
    covariance = gaps @ gaps.mT / x.shape[2]
    lacking = np.maximum(1 - np.einsum("bii->bi", covariance), 0)
    return np.linalg.cholesky(covariance + eye * (lacking[:, None] + _THICKNESS**2))


@dataclass(frozen=True)
class Region:
    """`visited` and `returning` are data, the second from histories that began in the `test` box.

    A `share` of the nodes come from that box, with a `weight`, or the way back; and a few from a `domain`.
    Jitter keeps the arguments within their `limits` (2, arguments), and moves each class as a whole too.
    It follows the correlations within blocks: `links` has their arguments, and square roots of those.
    A few of the `movable` blocks, given as (blocks, arguments), are put in the tails of their distribution,
    with what they decide up to `stretch` times as far out.
    """

    policy: BlockPolicy | None
    visited: Floats
    returning: Floats
    test: Box
    domain: Box | None
    share: float
    weight: float
    scaling: Scaling
    limits: Floats
    classes: list[Integers]
    movable: list[Integers]
    stretch: float
    links: list[tuple[Integers, Floats]]
    carried: Integers
    continuous: int  # arguments; the chains follow them

    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return end-of-period data (rows, count), and their weights."""
        data, weights = (
            self.visited[:, rng.integers(self.visited.shape[1], size=count)],
            np.ones(count),
        )
        if policy := self.policy:
            kinds, motion = (rng.permutation(count) + rng.random()) / count, policy.motion
            back = np.flatnonzero((kinds < self.share / 2) & (self.returning.size > 0))
            data[:, back] = self.returning[
                :, rng.integers(max(self.returning.shape[1], 1), size=len(back))
            ]
            states = motion.drawn_once(data, rng)
            boxed = (self.share / 2 <= kinds) & (kinds < self.share)
            states[: motion.first_chain, boxed] = self.test.sample(int(boxed.sum()), rng).T
            weights[boxed] = self.weight
            if self.domain:
                weights[wide := kinds > 1 - _DOMAIN_SHARE] = _DOMAIN_WEIGHT
                states[: motion.first_chain, wide] = self.domain.sample(int(wide.sum()), rng).T
            solved = policy.solved(states, data, ROUGH, CHOSEN)
            data = np.where(np.isfinite(solved.sum(axis=0)), solved, data)
        return self._jittered(np.ascontiguousarray(data), rng), weights

    @functools.cached_property
    def _tails(self) -> list[Floats]:
        """List what each set of blocks has been seen to hold at its extremes, (points, arguments)."""
        found = []
        for own in self.movable:
            seen = (
                self.visited[self.scaling.columns[own]].transpose(0, 2, 1).reshape(-1, own.shape[1])
            )
            ranks = np.geomspace(1, len(seen) / 4, 48).astype(int) - 1
            rows = seen[:, own[0] < self.continuous].argsort(axis=0)[np.r_[ranks, -1 - ranks]]
            middle, tails = np.median(seen, axis=0), seen[rows.ravel()]
            factors = self.stretch ** np.random.default_rng(0).random((len(tails), 1))
            with np.errstate(all="ignore"):
                logged, further = self.scaling.floors[own[0]] > 0, (tails - middle) * factors
                further = np.where(
                    logged & (further < 0), middle * (tails / middle) ** factors, middle + further
                )
            decided = np.isin(self.scaling.columns[own[0]], self.carried)
            found.append(np.where(decided, np.clip(further, *self.limits[:, own[0]]), tails))
        return found

    def _move_some(
        self, data: Floats, own: Integers, tails: Floats, rng: np.random.Generator
    ) -> None:
        """The others make room, in proportion to their distance from a lower limit, so the mean stays."""
        rows, count = self.scaling.columns[own], data.shape[1]
        moved = rng.random((len(own), count)) < 2 * min(
            _MOVED, _MOST_MOVED / len(own)
        ) * rng.random(count)
        if not len(tails):
            return
        chosen = tails[rng.integers(len(tails), size=moved.shape)]
        for k, (slot, lower) in enumerate(zip(rows.T, self.limits[0, own[0]])):
            levels = np.where(moved, chosen[:, :, k], data[slot])
            if len(own) > 1 and own[0, k] < self.continuous and np.isfinite(lower):
                before, after = (
                    part.mean(axis=0) - lower + 1e-100 for part in (data[slot], levels)
                )
                levels = np.where(
                    moved, levels, lower + (levels - lower) * np.clip(before / after, 0.7, 1.4)
                )
            data[slot] = levels

    def _jittered(self, data: Floats, rng: np.random.Generator) -> Floats:
        """A thin cloud says nothing of the slopes across it, and tomorrow lies a little beyond it."""
        count, first = data.shape[1], len(self.carried)
        # Newton's method starts from states that are held, so the fit must be sound on the way from there.
        back = np.maximum(rng.uniform(-2, 1, count), 0)
        data[self.carried] += back * (data[:first] - data[self.carried])
        for own, tails in zip(self.movable, self._tails):
            self._move_some(data, own, tails, rng)
        x = self.scaling.standardised(data)
        noise, size = rng.standard_normal(x.shape), _JITTER * rng.uniform(0.3, 1, count)
        moved = x * (1 + _STRETCH * rng.uniform(-0.5, 1, count) * size / _JITTER)
        for own, roots in self.links:
            noise[own] = roots @ noise[own]
        for members in self.classes:
            # The members differ already, and noise on all would blur their distribution.
            noise[members] *= rng.random((len(members), count)) < 0.05 + 4 / len(members)
            noise[members] += (x[members].mean(axis=0).std() + 0.1) * rng.standard_normal(count)
        levels = self.scaling.levels(moved + size * noise)
        before, (lower, upper) = data[self.scaling.columns], self.limits[:, :, None]
        with np.errstate(invalid="ignore"):
            levels = np.where(levels < lower, (before + lower) / 2, levels)
            levels = np.where(levels > upper, (before + upper) / 2, levels)
        data[self.scaling.columns[: self.continuous]] = levels[: self.continuous]
        return data
