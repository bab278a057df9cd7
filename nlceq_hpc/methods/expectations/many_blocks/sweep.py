"""One step back in time, on shards of the nodes that stay where they were made."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.block_series.compiled import CompiledFeatures
from nlceq_hpc.approximation.block_series.series import BlockSeries
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.methods.expectations.many_blocks.draws import DrawRule
from nlceq_hpc.methods.expectations.many_blocks.features import Priors
from nlceq_hpc.methods.expectations.many_blocks.region import Region
from nlceq_hpc.methods.expectations.many_blocks.regression import NodeDesign
from nlceq_hpc.period.blockwise.solver import BlockPeriod
from nlceq_hpc.period.blockwise.successors import Successors

Terms = Callable[[Floats], Floats]
"""Maps data (rows, points) to expected terms (groups, terms, points)."""

_COLLAPSE = -4.0  # a residual this low, in logarithms, is a term on its way to zero


@dataclass(frozen=True)
class Plan:
    """All that fixes a round's fixed point: features, draws, and the seed and counts of the nodes."""

    compiled: CompiledFeatures
    priors: list[Priors]
    region: Region
    draws: DrawRule
    seed: int
    shards: int
    each: int

    @property
    def nodes(self) -> int:
        return self.shards * self.each


class Shard:
    """Each method returns its part of a sum over the nodes."""

    def __init__(self, plan: Plan, period: BlockPeriod, number: int) -> None:
        rng = np.random.default_rng([plan.seed, number, 2**31 + 8])
        self._nodes, self._weights = plan.region.nodes(plan.each, rng)
        self._compiled, self._roots = plan.compiled, np.sqrt(self._weights)
        self._design = NodeDesign(plan.compiled, self._nodes, self._roots)
        self._tomorrow = Successors(
            period, plan.draws.motion, self._nodes, plan.draws(self._nodes, rng)
        )

    def begun(self, start: Terms) -> Arrays:
        """Return the normal equations that fit the `start`."""
        targets = self._compiled.features.encode(start(self._nodes)) * self._roots
        usual = (
            np.nan_to_num(np.nanmedian(targets, axis=2, keepdims=True))
            if np.isnan(targets).any()
            else 0
        )
        return self._design.gram() | {
            "right": self._design.projected(np.where(np.isfinite(targets), targets, usual))
        }

    def swept(self, parts: tuple[Floats, ...], tolerance: float, anew: bool) -> Arrays:
        """A failed node has no residual, and so no say in the fixed point."""
        series, features = BlockSeries(self._compiled, *parts), self._compiled.features
        terms = self._tomorrow.expected(series, tolerance, anew)
        residuals = features.encode(terms) * self._roots - self._design.fitted(series.coefficients)
        collapsing = (
            np.isfinite(terms) & features.logs.astype(bool)[:, None] & ~(residuals > _COLLAPSE)
        )
        usable = np.isfinite(residuals).all(axis=(0, 1))
        residuals[:, :, ~usable] = 0
        return {
            "right": self._design.projected(residuals),
            "squares": np.array(np.vdot(residuals, residuals)),
            "failed": np.array([self._weights @ ~usable, (~usable).sum()]),
            "collapsing": collapsing.any(axis=0) @ self._weights,
        }
