"""What stays the same in every round: the blocks, their families, and which chains are listed."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.policy_errors.estimate import is_wide
from nlceq_hpc.approximation.block_series.features import pairs_by_term
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.model.definition import Model
from nlceq_hpc.period.blockwise.blocks import Blocks
from nlceq_hpc.period.blockwise.motion import MOST_LISTED
from nlceq_hpc.period.post_decision import PostDecision
from nlceq_hpc.problem.domain import has_trend

_MOST_OWN = 24  # arguments; a larger block keeps those that matter most
_FEWEST_POOLED = 4
_FEW_REGIMES = 16
_MOST_STATES = 45  # of one dense block


@dataclass(frozen=True)
class Kind:
    """Blocks of one shape: `terms` (blocks, outputs) and `own` arguments (blocks, count).

    The first `decided` of those are chosen today. `kinks` lists each block's kinked equations.
    """

    terms: Integers
    own: Integers
    decided: int
    kinks: list[list[int]]
    pooled: bool

    def only(self, blocks: Integers) -> "Kind":
        kinks = [self.kinks[k] for k in blocks]
        return Kind(self.terms[blocks], self.own[blocks], self.decided, kinks, self.pooled)


def needs_blocks(model: Model) -> bool:
    """Say whether one dense block, on a domain that the economy stays in, is out of the question."""
    return is_wide(model) or len(model.continuous_states) > _MOST_STATES or has_trend(model)


def listed_chains(model: Model, form: PostDecision, blocks: Blocks) -> Integers:
    """List all chains if their regimes are few, and otherwise those that no block owns.

    One whose level today enters tomorrow's side must be an argument, so it is drawn.
    """
    sizes, first = [len(chain.values) for chain in model.chains.values()], len(form.columns)
    owned = {place - first for places in blocks.own for place in places}
    listed: list[int] = []
    for k in np.flatnonzero(~form.chains_felt).tolist():
        common = k not in owned or math.prod(sizes) <= _FEW_REGIMES
        if common and math.prod(sizes[i] for i in (*listed, k)) <= MOST_LISTED:
            listed.append(k)
    return np.array(listed, dtype=int)


def kinds_of(blocks: Blocks, used: Integers, decided: int, effects: Floats) -> list[Kind]:
    """`used` lists the arguments of the fit, and `effects` (terms, arguments) says how much each matters."""
    whole = tuple(used.tolist()) if len(used) <= _MOST_OWN and not any(blocks.own) else ()
    members, known = defaultdict(list), set(used.tolist())
    for term, places in enumerate(blocks.own):
        own = [place for place in places or whole if place in known]
        if len(own) > _MOST_OWN:
            own = sorted(sorted(own, key=lambda place: -effects[term, place])[: _MOST_OWN // 4])
        # Terms that own nothing each get a direction of their own.
        members[tuple(own), -1 if own else term].append(term)
    alike = defaultdict(list)
    for (own_places, _), terms in members.items():
        shape = len(terms), len(own_places), sum(place < decided for place in own_places)
        alike[shape, tuple(blocks.likeness[term] for term in terms)].append((terms, own_places))
    shapes: defaultdict[Any, list[Any]] = defaultdict(list)
    for number, ((shape, _), found) in enumerate(alike.items()):
        read = [place for _, own_places in found for place in own_places]
        pooled = len(found) >= _FEWEST_POOLED and 0 < len(read) == len(set(read))
        shapes[shape, number if pooled else None] += found
    kinds = []
    for (shape, pool), found in shapes.items():
        all_terms, all_own = (np.array(part, dtype=np.int64) for part in zip(*found))
        kinks = [
            sorted({row for term in terms for row in blocks.kinks[term]}) for terms, _ in found
        ]
        kinds.append(Kind(all_terms, all_own, shape[2], kinks, pool is not None))
    return kinds


def own_slopes(kinds: list[Kind]) -> Integers:
    """List (term, argument) for every argument that a term's block decides."""
    return pairs_by_term((kind.terms, kind.own[:, : kind.decided]) for kind in kinds)


def pooled_classes(kinds: list[Kind]) -> list[Integers]:
    """List the sets of arguments that play one part in blocks which are alike."""
    classes = {tuple(column) for kind in kinds if kind.pooled for column in kind.own.T.tolist()}
    return [np.array(members) for members in sorted(classes)]
