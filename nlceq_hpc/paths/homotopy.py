"""Newton's method that does not give up at once: it rounds off kinks, then moves by small steps."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING, Anchor, Newton, Outcome, smoothings

_SHORTEST_STEP = 1 / 512
_MOST_STEPS = 60
# Newton's method takes no more steps than this from beside a root. After more, it may have strayed.
_DIRECT = 6


@dataclass(frozen=True)
class NodeInputs:
    """What differs between nodes, each (nodes, periods, columns). See `Newton.solve`."""

    given: Floats
    before: Floats
    after: Floats
    forcing: Floats | None = None

    def __getitem__(self, rows: Any) -> "NodeInputs":
        forcing = None if self.forcing is None else self.forcing[rows]
        return NodeInputs(self.given[rows], self.before[rows], self.after[rows], forcing)

    def toward(self, target: "NodeInputs", share: Floats, by_ratio: bool = False) -> "NodeInputs":
        """Go a share of the way. With `by_ratio`, what keeps its sign moves evenly in logarithms."""
        share = share[:, None, None]
        pairs = zip(vars(self).values(), vars(target).values())

        def between(start: Any, end: Any) -> Any:
            if start is None and end is None:
                return None
            start, end = (0.0 if item is None else item for item in (start, end))
            even = (1 - share) * start + share * end
            if not by_ratio:
                return even
            with np.errstate(all="ignore"):
                ratio = end / start
                return np.where((ratio > 1e-30) & (ratio < 1e30), start * ratio**share, even)

        return NodeInputs(*(between(start, end) for start, end in pairs))


@dataclass
class Continuation:
    """Solves nodes from an `anchor`: one node whose `path` (periods, unknowns) is known.

    With `orientation`, the sign of the Jacobian's determinant, a root that was slow to find gives
    way to the one that joins on to the anchor's, and is refused if it lies across a fold.
    `reweigh` gives weights from one node's own path: marginal utility can differ between nodes by
    so many orders that the anchor's weights ask for more digits than a float has.
    """

    newton: Newton
    weights: Floats
    anchor: NodeInputs
    path: Floats
    kinked: bool
    discounts: Floats | None = None
    orientation: Callable[[NodeInputs, Floats], Floats] | None = None
    reweigh: Callable[[NodeInputs, Floats], Floats] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_factored"}

    @functools.cached_property
    def _factored(self) -> Anchor | None:
        node, path = self.anchor, self.path[: self.newton.periods]
        return self.newton.factored(node.given, path, self.weights, node.before, node.after)

    def solve(
        self, nodes: NodeInputs, guess: Floats | None = None, kept: int | None = None
    ) -> Outcome:
        """A node that fails is left unsolved in the outcome."""
        start, anchor = (self.path, self._factored) if guess is None else (guess, None)
        outcome = self.attempt(nodes, start, kept=kept, anchor=anchor)
        if not self.orientation and outcome.solved.all():
            return outcome
        if self.orientation:
            doubted = ~outcome.solved | (outcome.steps > _DIRECT)
            self._refuse_folded(outcome, nodes, doubted)
            open_ = doubted.copy()
            for by_ratio in (True, False):
                if len(rows := np.flatnonzero(open_)):
                    again = self.walk(nodes[rows], iterations=_DIRECT, by_ratio=by_ratio)[1]
                    self._refuse_folded(again, nodes[rows], again.solved)
                    take_over(outcome, rows, again)
                    open_[rows[again.solved]] = False
        remedies = [self._smoothing, self._stepping_smoothly] if self.kinked else []
        for remedy in (*remedies, self._stepping):
            _mend(outcome, nodes, ~outcome.solved, remedy)
        for row in np.flatnonzero(~outcome.solved) if self.reweigh else ():
            take_over(outcome, np.array([row]), self.walk(nodes[row : row + 1], afresh=True)[1])
        if self.orientation:
            self._refuse_folded(outcome, nodes, open_)
        return outcome

    def _refuse_folded(self, outcome: Outcome, nodes: NodeInputs, doubted: Booleans) -> None:
        """Two roots that meet at a fold have determinants of opposite signs."""
        assert self.orientation
        if len(rows := np.flatnonzero(doubted & outcome.solved)):
            usual = self.orientation(self.anchor, self.path[None])
            signs = self.orientation(nodes[rows], outcome.values[rows])
            outcome.residual[rows[signs * usual < 0]] = np.inf

    def attempt(
        self,
        nodes: NodeInputs,
        guess: Floats,
        smoothing: float = NO_SMOOTHING,
        kept: int | None = None,
        iterations: int = 40,
        anchor: Anchor | None = None,
    ) -> Outcome:
        """Run Newton's method once, with no remedy."""
        periods = self.newton.periods
        return self.newton.solve(
            nodes.given,
            guess[..., :periods, :],
            self.weights,
            before=nodes.before,
            after=nodes.after,
            discounts=self.discounts,
            smoothing=smoothing,
            iterations=iterations,
            kept=kept or periods + 1,
            anchor=anchor,
            forcing=nodes.forcing,
        )

    def _smoothing(
        self, nodes: NodeInputs, guess: Floats | None = None, widest: float = 3e-2
    ) -> Outcome:
        """Follow the central path, as an interior-point method does."""
        guess = self.path if guess is None else guess
        for smoothing in smoothings(widest):
            outcome = self.attempt(nodes, guess, smoothing)
            guess = self._keep(outcome, guess)
        return self.attempt(nodes, guess)

    def _stepping_smoothly(self, nodes: NodeInputs) -> Outcome:
        return self._smoothing(nodes, self._stepping(nodes, 1e-3).values, 1e-3)

    def following(self, nodes: NodeInputs) -> Outcome:
        """Move from the anchor by steps too short for Newton's method to jump to another root."""
        return self._stepping(nodes, iterations=_DIRECT)

    def _stepping(
        self, nodes: NodeInputs, smoothing: float = NO_SMOOTHING, iterations: int = 40
    ) -> Outcome:
        return self.walk(nodes, smoothing, iterations)[1]

    def walk(
        self,
        nodes: NodeInputs,
        smoothing: float = NO_SMOOTHING,
        iterations: int = 40,
        afresh: bool = False,
        by_ratio: bool = False,
    ) -> tuple[Floats, Outcome]:
        """Move nodes from the anchor by steps that grow on success and shrink on failure.

        Return the share of the way that each covered, too. One node can be weighed `afresh`.
        """
        method, count = self, len(nodes.given)
        reached, step = np.zeros(count), np.full(count, 0.25)
        start = self._keep(self.attempt(self.anchor, self.path, smoothing), self.path)
        guess = np.repeat(start, count, axis=0)
        for _ in range(_MOST_STEPS):
            moving = np.flatnonzero((reached < 1) & (step >= _SHORTEST_STEP / (8 if afresh else 1)))
            if not len(moving):
                break
            share = np.minimum(reached[moving] + step[moving], 1.0)
            between = self.anchor.toward(nodes[moving], share, by_ratio)
            outcome = method.attempt(between, guess[moving], smoothing, iterations=iterations)
            guess[moving] = self._keep(outcome, guess[moving])
            step[moving] = (share - reached[moving]) * np.where(outcome.solved, 2.0, 0.25)
            reached[moving[outcome.solved]] = share[outcome.solved]
            if afresh and self.reweigh and outcome.solved[0]:
                method = replace(self, weights=self.reweigh(between, guess[0]))
        return reached, method.attempt(nodes, guess, smoothing, iterations=iterations)

    def _keep(self, outcome: Outcome, guess: Floats) -> Floats:
        periods = self.newton.periods
        solved = outcome.solved[:, None, None]
        return np.where(solved, outcome.values[:, :periods], guess[..., :periods, :])


def _mend(
    outcome: Outcome, nodes: NodeInputs, chosen: Booleans, remedy: Callable[[NodeInputs], Outcome]
) -> None:
    """Give the chosen nodes to a remedy, and take over those that it solves."""
    if len(rows := np.flatnonzero(chosen)):
        take_over(outcome, rows, remedy(nodes[rows]))


def take_over(outcome: Outcome, rows: Integers, again: Outcome) -> None:
    """Replace some rows of an outcome, where a second attempt at them succeeded."""
    for field in fields(outcome):
        old, new = getattr(outcome, field.name), getattr(again, field.name)
        new = new[:, : old.shape[1]] if new.ndim > 1 else new
        old[rows[again.solved]] = new[again.solved]
