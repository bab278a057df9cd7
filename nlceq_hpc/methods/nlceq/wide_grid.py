"""A wide model's grid: sparse within each group of states, and a regression across groups."""

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.adaptive.aggregates.find import find_aggregates, likely_owners
from nlceq_hpc.approximation.adaptive.aggregates.grid import AggregateGrid
from nlceq_hpc.approximation.adaptive.aggregates.random_nodes import GivenNodes
from nlceq_hpc.approximation.adaptive.by_dimension import partition
from nlceq_hpc.approximation.adaptive.rounds import Rounds
from nlceq_hpc.approximation.adaptive.subspaces import Subspaces
from nlceq_hpc.approximation.series.multi_indices import dimension_of, index_of
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.exceptions import NodeError
from nlceq_hpc.methods.nlceq.adaptive_grid import interacting_states
from nlceq_hpc.methods.nlceq.region import BLOCK, Region
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.fitted_quantities import Targets

Solve = Callable[[Floats, bool], Floats]
"""Maps points to (points, regimes, targets). A failure raises if the flag is set, or else is NaN."""

_FIRST_RANDOM = 1200
_FEW_DIMENSIONS = 24  # up to here, every pair of states gets nodes of its own
_LARGEST_FOUND_GROUP, _STANDS_OUT = 4, 3
_MOST_FAILURES = 0.2


@dataclass(frozen=True, eq=False)
class Structure:
    """`groups` partition the states, and `owners` gives each target's group, or -1.

    The other groups act on a target through `aggregates`.
    """

    groups: list[list[int]]
    owners: Integers
    aggregates: Series

    @classmethod
    def of(cls, model: Model, targets: Targets, coarse: Series, region: Region) -> "Structure":
        """Take the groups from the equations' blocks, and complete them from a `coarse` fit."""
        groups, owned = _attached(*_blocks(model, targets, coarse), coarse)
        points = region.sample(25 * BLOCK, 0, groups)[0]
        return cls(groups, owned, find_aggregates(coarse, groups, owned, points))

    def sizes(self, scale: float) -> tuple[int, int]:
        """Return the most sparse nodes, and the random ones. The first grid has a `scale` of one."""
        count = sum(map(len, self.groups))
        linked = [count] if count <= _FEW_DIMENSIONS else map(len, self.groups)
        second_level = 1 + 4 * count + sum(2 * size * (size - 1) for size in linked)
        growth = scale if count <= _FEW_DIMENSIONS else scale**0.6
        random = BLOCK * round(scale * _FIRST_RANDOM / BLOCK)
        return int(second_level * max(1.4 * growth, 1)), random


def _blocks(model: Model, targets: Targets, coarse: Series) -> tuple[list[list[int]], Integers]:
    """With no blocks, each state is a group, and owns the targets that it moves most."""
    blocks, owners = interacting_states(model, targets)
    if len(blocks) > 2:
        groups, numbers = partition(blocks, coarse.box.dimensions)
        return groups, numbers[owners]
    groups = [[state] for state in range(coarse.box.dimensions)]
    return groups, likely_owners(coarse, groups)


def _attached(
    groups: list[list[int]], owners: Integers, coarse: Series
) -> tuple[list[list[int]], Integers]:
    """Move each lone state that owns nothing to the group of a target that it singles out."""
    terms = coarse.basis.terms[:, 0]
    effects, linear = np.zeros((coarse.box.dimensions, coarse.outputs)), index_of(terms) == 1
    effects[dimension_of(terms[linear])] = np.abs(coarse.coefficients[linear])
    effects = (effects / np.maximum(np.linalg.norm(effects, axis=0), 1e-300)).round(9)
    groups = [list(group) for group in groups]
    lone = [k for k, group in enumerate(groups) if len(group) == 1 and k not in owners]
    for k in sorted(lone, key=lambda k: -effects[groups[k][0]].max()):
        effect = effects[groups[k][0]]
        owner = owners[effect.argmax()]
        singled = effect.max() > _STANDS_OUT * np.median(effect)
        if singled and owner >= 0 and len(groups[owner]) < _LARGEST_FOUND_GROUP:
            groups[owner].append(groups[k].pop())
    numbers = np.append(np.cumsum([bool(group) for group in groups]) - 1, -1)
    return [group for group in groups if group], numbers[owners]


class KnownNodes:
    """Remembers what a `Solve` returned, so that a finer grid pays only for its new nodes."""

    def __init__(self, solve: Solve) -> None:
        self._solve, self._known = solve, dict[bytes, Floats]()

    def __len__(self) -> int:
        return len(self._known)

    def __call__(self, points: Floats, strict: bool) -> Floats:
        keys = [hashlib.blake2b(point.tobytes(), digest_size=16).digest() for point in points]
        if new := [row for row, key in enumerate(keys) if key not in self._known]:
            self._known.update(zip([keys[row] for row in new], self._solve(points[new], strict)))
        return np.array([self._known[key] for key in keys])


def wide_grid(
    region: Region,
    structure: Structure,
    scale: float,
    scales: Floats,
    enough: float,
    solve: Solve,
    work: Work,
) -> tuple[AggregateGrid, Floats]:
    """Return the grid and its values (nodes, regimes, targets), less the random nodes that fail.

    The sparse grid stops growing where it misses each target by less than `enough` of its scale.
    """
    box, groups, (sparse, random) = region.box, structure.groups, structure.sizes(scale)
    regimes = solve(box.centre[None], True).shape[1]
    rounds = Rounds(lambda at: solve(at, True).reshape(len(at), -1), box.dimensions, sparse)
    spaces = Subspaces(box, "clenshaw-curtis", region.focus, rounds, np.tile(scales, regimes))
    linked = [list(range(box.dimensions))] if box.dimensions <= _FEW_DIMENSIONS else groups
    spaces.link(pair for group in linked for pair in itertools.combinations(group, 2))
    spaces.grow(enough)
    points, focused = region.sample(random, 1, groups)
    values = solve(points, False)
    solved = np.isfinite(values).all(axis=(1, 2))
    if solved.mean() < 1 - _MOST_FAILURES:
        raise NodeError(f"no path was found from {(~solved).sum():,} of {random:,} random nodes")
    sample = GivenNodes(points[solved], focused[solved])
    grid = AggregateGrid(spaces.grid, sample, groups, structure.owners, work)
    return grid, np.concatenate([spaces.values.reshape(-1, *values.shape[1:]), values[solved]])
