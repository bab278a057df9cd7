"""Look at the last expectations on a sample of nodes, to learn what the next plan needs."""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.approximation.block_series.series import slopes_at
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.methods.expectations.many_blocks.draws import DrawRule
from nlceq_hpc.methods.expectations.many_blocks.features import Coding
from nlceq_hpc.methods.expectations.many_blocks.region import Scaling
from nlceq_hpc.methods.expectations.many_blocks.structure import Kind
from nlceq_hpc.methods.expectations.many_blocks.sweep import Terms
from nlceq_hpc.period.blockwise.solver import Expecting
from nlceq_hpc.period.blockwise.successors import Successors
from nlceq_hpc.policies.blockwise import BlockPolicy

_CLOSE = 1e-6  # the last Newton step
_DOMINANT = 0.4  # one shock's share of the main direction
_SLOPE_NUMBERS = 1_000_000  # points, times arguments, times terms


def coding_for(terms: Terms, sample: Floats, kinds: Sequence[Kind], in_levels: Booleans) -> Coding:
    """Take logarithms of a term that keeps its sign, unless it has been found to need `in_levels`."""
    values = np.hstack([*terms(sample)])
    if not (sound := np.isfinite(values).all(axis=0)).any():
        raise NumericalError("the expectations to start from have no value at the nodes")
    values = values[:, sound]
    typical, sizes = np.median(values, axis=1), np.sqrt((values**2).mean(axis=1))
    with np.errstate(all="ignore"):
        logs = (np.quantile(values / typical[:, None], 0.01, axis=1) > 1e-6) & ~in_levels
    for alike in (kind.terms for kind in kinds if kind.pooled):
        logs[alike] = logs[alike].all(axis=0)
        typical[alike], sizes[alike] = np.median(typical[alike], axis=0), sizes[alike].mean(axis=0)
    return Coding(np.where(logs, typical, np.where(sizes > 0, sizes, 1.0)), logs)


def mean_slopes(terms: Terms, sample: Floats, scaling: Scaling, coding: Coding) -> Floats:
    """Differentiate what is fitted by the standardised arguments, at a few points: (terms, arguments)."""
    found = []
    count = np.clip(_SLOPE_NUMBERS // (len(scaling.columns) * len(coding.logs) + 1), 2, 8)
    for point in sample.T[:count]:
        units = scaling.spread * np.where(scaling.floors > 0, point[scaling.columns], 1.0)
        level = np.where(coding.logs, terms(point[:, None]).mean(axis=0)[:, 0], coding.scales)
        found.append(slopes_at(terms, point, scaling.columns, units).mean(axis=0) / level[:, None])
    known = np.isfinite(found)
    return np.where(known, found, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)


def sides_tomorrow(policy: BlockPolicy, sample: Floats, rng: np.random.Generator) -> Booleans:
    """Say which side of each kink is in force after one draw, (kinks, points)."""
    motion, count = policy.motion, sample.shape[1]
    sides = np.zeros((len(policy.period.kink_rows), count), dtype=bool)
    if len(sides):
        later = policy.solved(motion.drawn_once(sample, rng), sample, 1e-3)
        groups = motion.groups_at(later[: motion.states])
        for group in np.unique(groups).tolist():
            gaps = policy.period.gaps(later[:, groups == group], Expecting(policy.series, group))
            sides[:, groups == group] = gaps > 0
    return sides


def main_direction(policy: BlockPolicy, direction: Floats) -> Floats:
    """Return the unit combination of the shocks that moves the integrands most, starting from `direction`."""
    motion, shocks = policy.motion, len(direction)
    direction = direction + 1 / shocks
    today = np.repeat(policy.typical[:, :1], shocks + 1, axis=1)
    later = policy.solved(motion.stepped(today, np.eye(shocks + 1, shocks), None), today, _CLOSE)
    moves = policy.series.features.encode(motion.integrands(later, today))
    moves = np.nan_to_num(moves[:, :-1] - moves[:, -1:], posinf=0, neginf=0)
    for _ in range(30):
        pulled = (moves @ direction) @ moves + 1e-100 * direction
        direction = pulled / np.linalg.norm(pulled)
    # A shock common to all blocks is best taken alone: each block then meets a whole product rule.
    common = int(np.argmax(direction**2))
    return np.eye(1, shocks, common)[0] if direction[common] ** 2 > _DOMINANT else direction


def quadrature_errors(
    policy: BlockPolicy, nodes: Floats, rules: tuple[DrawRule, DrawRule], rng: np.random.Generator
) -> tuple[float, float]:
    """Return how far two rules differ at the nodes, and how much of that a fit fails to average out."""
    series = policy.series
    first, second = (
        series.features.encode(
            Successors(policy.period, policy.motion, nodes, rule(nodes, rng)).expected(
                series, _CLOSE
            )
        )
        for rule in rules
    )
    gaps = np.nan_to_num(first - second, posinf=0, neginf=0)
    kept = gaps**2 / 4  # with five nodes a feature
    for alike in (family.terms for family in series.features.families if family.pooled):
        kept[:, alike] = (
            gaps[:, alike].mean(axis=1, keepdims=True) ** 2 / 4 + gaps[:, alike] ** 2 / 25
        )
    return float(np.sqrt((gaps**2).mean())), float(np.sqrt(kept.mean()))
