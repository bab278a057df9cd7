"""Find which blocks of dimensions interact, by testing many pairs at once.

The mixed difference f(A and B moved) - f(A moved) - f(B moved) + f(centre) is zero unless some
dimension of A interacts with one of B. Sets that test positive are halved, down to single blocks.
"""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.approximation.adaptive.rounds import Rounds
from nlceq_hpc.approximation.box import Box
from nlceq_hpc.arrays import Floats

Span = tuple[int, int]  # a range of blocks
Test = tuple[Span, Span]

# Weaker pairs are taken for part of a diffuse interaction, which the aggregates describe.
_SHARE = 0.2


def interacting_blocks(
    blocks: Sequence[Sequence[int]],
    focus: Box,
    rounds: Rounds,
    scales: Floats,
    tolerance: float,
    budget: int,
) -> list[tuple[int, int]]:
    """Return pairs of blocks whose interaction matters, solving at most `budget` nodes."""
    tests = _separating((0, len(blocks)))
    if not tests or budget < 3 * len(tests) + 1:
        return []
    probe, stop = _Probe(blocks, focus, rounds), rounds.left - budget
    sizes = probe.differences(tests) / scales
    whole = np.maximum(np.sqrt((sizes**2).sum(axis=0)), 1e-300)
    found = []
    while True:
        share = np.where(sizes > max(tolerance, 1e-9), sizes / whole, 0).max(axis=1, initial=0)
        positive = [tests[i] for i in np.argsort(-share, kind="stable") if share[i] > _SHARE]
        found += [(a[0], b[0]) for a, b in positive if _single(a) and _single(b)]
        wide = [test for test in positive if not all(map(_single, test))]
        # Halving a test takes at most 8 nodes. Some of the budget is left for the later rounds.
        wide = wide[: min((rounds.left - stop) // 10, focus.dimensions)]
        tests = [(a, b) for first, second in wide for a in _halves(first) for b in _halves(second)]
        if not tests:
            return sorted(found)
        sizes = probe.differences(tests) / scales


class _Probe:
    """Values at the centre of the focus with some spans of blocks moved, each solved once."""

    def __init__(self, blocks: Sequence[Sequence[int]], focus: Box, rounds: Rounds) -> None:
        rng = np.random.default_rng(0)
        # Unequal steps of either sign, so that interactions do not cancel.
        steps = rng.uniform(0.6, 1, focus.dimensions) * rng.choice([-1, 1], focus.dimensions)
        self.centre, self.moved = focus.centre, focus.centre + steps * focus.radius
        self.order = np.concatenate(blocks)
        self.edges = np.cumsum([0, *map(len, blocks)])
        self.rounds = rounds
        self.known: dict[tuple[Span, ...], Floats] = {}

    def differences(self, tests: list[Test]) -> Floats:
        """Return the magnitudes of the mixed differences, `(tests, outputs)`."""
        corners = [corner for a, b in tests for corner in ((), (a,), (b,), (a, b))]
        new = [corner for corner in dict.fromkeys(corners) if corner not in self.known]
        values = self.rounds(lambda start, stop: self._points(new[start:stop]), 0, len(new))
        self.known.update(zip(new, values))
        at = self.known
        return np.abs([at[a, b] - at[(a,)] - at[(b,)] + at[()] for a, b in tests])

    def _points(self, corners: Sequence[tuple[Span, ...]]) -> Floats:
        points = np.tile(self.centre, (len(corners), 1))
        for point, spans in zip(points, corners):
            for start, stop in spans:
                moved = self.order[self.edges[start] : self.edges[stop]]
                point[moved] = self.moved[moved]
        return points


def _single(span: Span) -> bool:
    return span[1] - span[0] <= 1


def _halves(span: Span) -> list[Span]:
    middle = sum(span) // 2
    return [span] if _single(span) else [(span[0], middle), (middle, span[1])]


def _separating(span: Span) -> list[Test]:
    """Return tests that between them hold every pair of blocks once."""
    if _single(span):
        return []
    first, second = _halves(span)
    return [(first, second), *_separating(first), *_separating(second)]
