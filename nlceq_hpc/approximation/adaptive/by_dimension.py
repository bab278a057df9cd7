"""Dimension-adaptive refinement: probe for interactions, grow a grid, and regress the rest."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from nlceq_hpc.approximation.adaptive.aggregates.find import Groups
from nlceq_hpc.approximation.adaptive.aggregates.grid import AggregateGrid
from nlceq_hpc.approximation.adaptive.aggregates.random_nodes import RandomNodes
from nlceq_hpc.approximation.adaptive.interactions import interacting_blocks
from nlceq_hpc.approximation.adaptive.rounds import Refined, Rounds, Solve, checked_focus
from nlceq_hpc.approximation.adaptive.subspaces import Subspaces
from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.interfaces import Grid
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.exceptions import InputError

_FEW_DIMENSIONS = 24  # up to here, every pair may be tried
_LARGEST_FOUND_GROUP = 8
_FEWEST_RANDOM, _MOST_RANDOM, _MOST_TESTS = 200, 5000, 400


def refine_dimensions(
    box: Box,
    solve: Solve,
    tolerance: float,
    max_nodes: int,
    rule: str = "clenshaw-curtis",
    groups: Groups = (),
    owners: Sequence[int] | None = None,
    scales: Floats | None = None,
    focus: Box | None = None,
) -> Refined:
    """Refine until the scaled error at test nodes in `focus` meets the tolerance.

    It also stops when more nodes no longer help, or when `max_nodes` have been solved, probes
    and tests included. `groups` lists dimensions that are expected to interact, and `owners`
    gives each output's group, or -1.
    """
    focus = checked_focus(box, focus, tolerance, max_nodes)
    blocks, block_of_group = partition(groups, box.dimensions)
    rounds = Rounds(solve, box.dimensions, max_nodes)
    spaces = Subspaces(box, rule, focus, rounds, scales)
    owned = _owners(owners, block_of_group, spaces.values.shape[1])
    spaces.link(pair for group in groups for pair in itertools.combinations(group, 2))
    few = box.dimensions <= _FEW_DIMENSIONS and 2 * box.dimensions**2 < max(rounds.left // 2, 50)
    if not few:
        pairs = interacting_blocks(
            blocks, focus, rounds, spaces.scales, tolerance, rounds.left // 5
        )
        spaces.link(pair for a, b in pairs for pair in itertools.product(blocks[a], blocks[b]))
        blocks = _merged(blocks, pairs, first_free=int(block_of_group.max()) + 1)
    regress = len(blocks) > 2 and rounds.left // 4 >= _FEWEST_RANDOM
    count = min(rounds.left // 4, _MOST_RANDOM) if regress else min(rounds.left // 10, _MOST_TESTS)
    if not count or not box.dimensions:
        fitted = spaces.grid.fit(spaces.values.copy())
        exact = not box.dimensions
        return Refined(spaces.grid, spaces.values, fitted, exact, 0.0 if exact else np.inf)
    random = RandomNodes(box, focus, blocks, count, count // 10 if regress else count)
    truth = rounds(random.points, 0, count)

    def measured() -> Refined:
        grid: Grid = spaces.grid
        values = spaces.values
        if regress:
            grid = AggregateGrid(spaces.grid, random, blocks, owned)
            values = np.concatenate([values, truth])
        fitted = grid.fit(values.copy())
        error = fitted(random.points(random.testing.start, count)) - truth[random.testing]
        estimate = float((np.abs(error) / spaces.scales).max(initial=0))
        return Refined(grid, values, fitted, estimate <= tolerance, estimate)

    all_pairs = itertools.combinations(range(box.dimensions), 2)
    if few and not regress:
        spaces.link(all_pairs)
    threshold = max(10 * tolerance, 1e-5)
    spaces.grow(threshold)
    best = _improved(measured(), spaces, measured, threshold, patience=1 if regress else 3)
    if few and regress and not best.converged:
        # Pairs of groups come last, because aggregates usually describe them with far fewer nodes.
        spaces.link(all_pairs)
        best = _improved(best, spaces, measured, 5 * threshold, patience=3)
    return best


def _improved(
    best: Refined,
    spaces: Subspaces,
    measured: Callable[[], Refined],
    threshold: float,
    patience: int,
) -> Refined:
    """Lower the threshold until the tolerance is met, or `patience` steps in a row gain little."""
    stalls = 0
    while not best.converged and threshold > 1e-13 and stalls < patience:
        threshold /= 5
        if spaces.grow(threshold):
            latest = measured()
            stalls = stalls + 1 if latest.estimate > 0.85 * best.estimate else 0
            best = latest if latest.estimate < best.estimate else best
    return best


def partition(groups: Groups, dimensions: int) -> tuple[list[list[int]], Integers]:
    """Partition the dimensions: the groups less their overlaps, then the others one by one.

    Also return the block of each group, with -1 for an empty one and as a last entry.
    """
    free, blocks, numbers = dict.fromkeys(range(dimensions)), list[list[int]](), []
    for group in groups:
        if not all(0 <= member < dimensions for member in group):
            raise InputError(f"the group {list(group)} is not among {dimensions} dimensions")
        members = [int(member) for member in dict.fromkeys(group) if member in free]
        numbers.append(len(blocks) if members else -1)
        blocks += [members] if members else []
        for member in members:
            del free[member]
    return blocks + [[member] for member in free], np.array([*numbers, -1])


def _owners(
    owners: Sequence[int] | None, block_of_group: Integers, outputs: int
) -> Integers | None:
    if owners is None:
        return None
    if len(owners) != outputs or not all(-1 <= owner < len(block_of_group) - 1 for owner in owners):
        raise InputError(f"each of {outputs} outputs needs an owner: the number of a group, or -1")
    return block_of_group[list(owners)] if len(block_of_group) > 1 else None


def _merged(blocks: Groups, pairs: list[tuple[int, int]], first_free: int) -> list[list[int]]:
    """Join into small groups the interacting dimensions that were in none."""
    merged, home = [list(block) for block in blocks], list(range(len(blocks)))
    for pair in pairs:
        low, high = sorted(home[block] for block in pair)
        if first_free <= low < high and len(merged[low] + merged[high]) <= _LARGEST_FOUND_GROUP:
            merged[low], merged[high] = sorted(merged[low] + merged[high]), []
            home = [low if block == high else block for block in home]
    return [block for block in merged if block]
