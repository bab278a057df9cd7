"""Tomorrow at every draw from some nodes. It keeps each draw's solution, from which the next starts."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.block_series.series import BlockSeries
from nlceq_hpc.arrays import Floats
from nlceq_hpc.period.blockwise.motion import Integrands, Motion
from nlceq_hpc.period.blockwise.solver import CHOSEN, GIVEN, REPORTED, BlockPeriod, Expecting

_POINTS = 256  # in a batch, whose data then stay in the cache
_LOST = 2e-4  # the chance of draws without a solution that a node may ignore


@dataclass(frozen=True)
class NodeDraws:
    """`normals` is (nodes, draws, factors), and `chains` (drawn chains, nodes, draws) holds levels.

    `weights` is (terms, nodes, draws), or broadcasts to that.
    """

    normals: Floats
    chains: Floats
    weights: Floats


class Successors:
    def __init__(
        self, period: BlockPeriod, motion: Motion, nodes: Floats, draws: NodeDraws
    ) -> None:
        self._period, self._motion, self._nodes = period, motion, nodes
        self._draws = draws
        count, self._each = draws.normals.shape[:2]
        self._weights = np.broadcast_to(draws.weights, (len(draws.weights), count, self._each))
        size = max(_POINTS // self._each, 1)
        size = size + -size % 4 if self._each % 8 else size
        self._spans = [slice(k, min(k + size, count)) for k in range(0, count, size)]
        self._data: list[list[Floats]] = []
        self._failures = np.zeros(count, dtype=int)

    def expected(self, series: BlockSeries, tolerance: float, anew: bool = False) -> Floats:
        """Return the expected terms, (groups, terms, nodes), with NaN at a node that failed.

        Start `anew` after a poor series, which may have led the draws to other roots.
        """
        motion, first = self._motion, CHOSEN
        if anew or not self._data:
            self._data, self._failures[:], first = self._begun(series, self._draws), 0, GIVEN
        means = np.empty((len(motion.levels), len(series.features.scales), self._nodes.shape[1]))
        with np.errstate(all="ignore"):
            for regime, batches in enumerate(self._data):
                expecting = Expecting(series, motion.groups[regime])
                for span, data in zip(self._spans, batches):
                    self._period.solve(data, expecting, tolerance, first, CHOSEN)
                    means[regime, :, span] = self._means(motion.integrands, data, span)
        failed = ~np.isfinite(means.sum(axis=(0, 1)))
        self._retire(failed)
        return np.tensordot(motion.mix, means, 1)

    def others(self, series: BlockSeries, integrands: Integrands) -> Floats:
        """Return the expectations of other `integrands` too, once `expected` has solved the draws."""
        motion = self._motion
        means = np.empty((len(motion.levels), integrands.count, self._nodes.shape[1]))
        with np.errstate(all="ignore"):
            for regime, batches in enumerate(self._data):
                for span, data in zip(self._spans, batches):
                    self._period.solve(
                        data, Expecting(series, motion.groups[regime]), first=REPORTED
                    )
                    means[regime, :, span] = self._means(integrands, data, span)
        return np.tensordot(motion.mix, means, 1)

    def share_outside(self, domain: Box) -> Floats:
        """Return the chance that tomorrow's state lies outside the domain, (groups, nodes)."""
        states = (
            np.hstack([data[: domain.dimensions] for data in batches]) for batches in self._data
        )
        outside = [~domain.contains(own.T).reshape(-1, self._each) for own in states]
        return self._motion.mix @ np.vecdot(outside, self._weights[0])

    def _means(self, integrands: Integrands, data: Floats, span: slice) -> Floats:
        values, weights = integrands(data, self._nodes[:, span]), self._weights[:, span]
        values = values.reshape(len(values), weights.shape[1], self._each)
        means = np.vecdot(values, weights)
        if np.isfinite(means.sum()):
            return means
        sound = np.isfinite(values).all(axis=0)
        total = (weights * sound).sum(axis=2)
        means = np.vecdot(np.where(sound, values, 0.0), weights) / total
        return np.where(total >= 1 - _LOST, means, np.nan)

    def _retire(self, failed: np.ndarray) -> None:
        """A node that keeps failing is tried no more, since each try follows a long continuation."""
        self._failures += failed
        for batches in self._data if (retired := failed & (self._failures == 2)).any() else ():
            for span, data in zip(self._spans, batches):
                data[:, retired[span].repeat(self._each)] = np.nan

    def _begun(self, series: BlockSeries, draws: NodeDraws) -> list[list[Floats]]:
        """Start every draw from the solution for its node with no shock."""
        period, motion, nodes, found = self._period, self._motion, self._nodes, []
        for regime, group in enumerate(motion.groups):
            calm = motion.states_after(
                nodes, 0 * draws.normals[:, :1], regime, draws.chains[:, :, :1]
            )
            calm = period.guessed(calm, nodes)
            if self._each > 1:
                start = calm.copy()
                solved = period.solve(calm, Expecting(series, group), 1e-3, GIVEN, CHOSEN)
                calm[:, ~solved] = start[:, ~solved]
            found.append([calm[:, span].repeat(self._each, axis=1) for span in self._spans])
            for span, data in zip(self._spans, found[-1]):
                drawn = draws.normals[span], regime, draws.chains[:, span]
                data[: motion.states] = motion.states_after(nodes[:, span], *drawn)
        return found
