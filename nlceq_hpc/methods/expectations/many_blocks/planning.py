"""Propose a plan. It follows from the last solution and the size asked for, and from nothing else."""

import math

import numpy as np

from nlceq_hpc.approximation.block_series.features import Family
from nlceq_hpc.arrays import Booleans, Integers
from nlceq_hpc.methods.expectations.many_blocks import survey
from nlceq_hpc.methods.expectations.many_blocks.coordinates import choose_coordinates
from nlceq_hpc.methods.expectations.many_blocks.draws import DrawRule
from nlceq_hpc.methods.expectations.many_blocks.features import laid_out
from nlceq_hpc.methods.expectations.many_blocks.region import Region
from nlceq_hpc.methods.expectations.many_blocks.selection import Selection
from nlceq_hpc.methods.expectations.many_blocks.setting import Setting
from nlceq_hpc.methods.expectations.many_blocks.sweep import Plan, Terms

# Points that choose the coordinates. Pooled blocks share them out.
_SAMPLE, _LEAST_SAMPLE = 1536, 192
_NODES_A_FEATURE, _POINTS_A_POOLED_FEATURE = 5, 40
_FEWEST_POINTS, _FEWEST_NODES = 256, 64
_SHARD = 128  # nodes


def propose(
    setting: Setting,
    region: Region,
    terms: Terms,
    draws: DrawRule,
    in_levels: Booleans,
    size: float,
    surcharges: Integers,
    seed: int,
) -> Plan:
    """`size` is about the count of a term's features, beside those that are linear."""
    rng, kinds, period = np.random.default_rng([seed, 2**31 + 10]), setting.kinds, setting.period
    members = min(len(kind.terms) if kind.pooled else 1 for kind in kinds)
    sample = region.nodes(max(_SAMPLE // members, _LEAST_SAMPLE), rng)[0]
    sides = np.zeros((len(period.kink_rows), sample.shape[1]), dtype=bool)
    if region.policy:
        sides = survey.sides_tomorrow(region.policy, sample, rng)
    coding = survey.coding_for(terms, sample[:, :128], kinds, in_levels)
    slopes = survey.mean_slopes(terms, sample, region.scaling, coding)
    slopes[:, np.setdiff1d(np.arange(slopes.shape[1]), setting.used)] = 0
    by_block = [[sides[np.isin(period.kink_rows, rows)] for rows in kind.kinks] for kind in kinds]
    x, decided = region.scaling.standardised(sample), setting.motion.decided
    coordinates = choose_coordinates(
        kinds,
        x,
        slopes,
        setting.used,
        decided,
        setting.degrees,
        by_block,
        setting.coupled,
        len(draws.direction) > 0,
    )
    selection = Selection.of_size(coordinates, surcharges, size)
    compiled, priors = laid_out(coordinates, selection, region.scaling, decided, coding, sample)
    nodes = max(
        *map(_nodes_for, compiled.features.families), _FEWEST_POINTS / members, _FEWEST_NODES
    )
    shards = 2 ** max(round(math.log2(nodes / _SHARD)), 2)
    return Plan(compiled, priors, region, draws, seed, shards, 8 * math.ceil(nodes / (8 * shards)))


def _nodes_for(family: Family) -> float:
    """A node gives a pooled fit a point for each block, but only one for what they share."""
    if not family.pooled:
        return _NODES_A_FEATURE * family.widths.sum()
    pooled = _POINTS_A_POOLED_FEATURE * family.widths.sum() / len(family.terms)
    return max(2 * _NODES_A_FEATURE * family.widths[0], pooled)
