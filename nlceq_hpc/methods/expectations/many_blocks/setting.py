"""What every round of a run shares: the blocks, the period's solver, and the law of motion."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nlceq_hpc.approximation.block_series.features import pairs_by_term
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.methods.expectations.many_blocks.selection import MOST_DEGREE
from nlceq_hpc.methods.expectations.many_blocks.structure import Kind, kinds_of, own_slopes
from nlceq_hpc.model.definition import Model
from nlceq_hpc.period.blockwise.blocks import Blocks
from nlceq_hpc.period.blockwise.motion import Motion
from nlceq_hpc.period.blockwise.solver import BlockPeriod
from nlceq_hpc.steady_state.search import SteadyState

# Newton's matrix takes the directions whose slopes are above this share of the largest, up to so many:
# where terms have blocks of their own, and where those directions are all that they have.
_BESIDE_BLOCKS, _ALONE = (0.15, 4), (1e-3, 12)


@dataclass(frozen=True)
class Setting:
    """`used` lists the arguments that the fit reads, and `degrees` the highest degree of each."""

    model: Model
    steady: SteadyState
    motion: Motion
    period: BlockPeriod
    kinds: list[Kind]
    coupled: bool
    used: Integers
    degrees: Integers

    @classmethod
    def of(
        cls,
        model: Model,
        steady: SteadyState,
        motion: Motion,
        blocks: Blocks,
        slopes: Floats,
        usual: Floats,
        terms: Floats,
    ) -> Self:
        """`slopes` (terms, arguments) are those of the start, and `terms` its values at the data `usual`."""
        first = len(motion.columns) - len(model.chains)
        used = np.r_[:first, first + motion.drawn].astype(int)
        kinds = kinds_of(blocks, used, motion.decided, np.abs(slopes))
        pattern, others = own_slopes(kinds), slopes[:, : motion.decided].copy()
        others[tuple(pattern.T)] = 0
        sizes = np.linalg.svd(others, compute_uv=False)
        share, most = _BESIDE_BLOCKS if len(pattern) else _ALONE
        rank = min(int((sizes > max(share * sizes.max(initial=0), 1e-9)).sum()), most)
        period = BlockPeriod(model, steady, pattern, rank, usual, terms)
        degrees = [MOST_DEGREE] * first + [len(chain.values) - 1 for chain in model.chains.values()]
        return cls(model, steady, motion, period, kinds, blocks.coupled, used, np.array(degrees))

    @property
    def chain_owners(self) -> Integers:
        """List (term, drawn chain) wherever a term's block has that chain."""
        first = len(self.degrees) - len(self.model.chains)
        pairs = pairs_by_term((kind.terms, kind.own) for kind in self.kinds)
        terms, places = pairs[pairs[:, 1] >= first].T
        return np.column_stack([terms, self.motion.drawn.searchsorted(places - first)])
