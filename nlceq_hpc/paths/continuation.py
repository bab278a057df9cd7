"""Newton's method that does not give up at once: it rounds off kinks, then moves by small steps."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.newton import NO_SMOOTHING, Anchor, Newton, Outcome

_SMOOTHINGS = (3e-2, 1e-2, 3e-3, 1e-3, 2e-4, 3e-5, 3e-6, 1e-7)
_SHORTEST_STEP = 1 / 512
_MOST_STEPS = 60


@dataclass(frozen=True)
class Setting:
    """What differs between nodes, each (nodes, periods, columns). See `Newton.solve`."""

    given: Floats
    before: Floats
    after: Floats

    def __getitem__(self, rows: Any) -> "Setting":
        return Setting(self.given[rows], self.before[rows], self.after[rows])

    def toward(self, target: "Setting", share: Floats) -> "Setting":
        share = share[:, None, None]
        pairs = zip(vars(self).values(), vars(target).values())
        return Setting(*((1 - share) * start + share * end for start, end in pairs))


@dataclass
class Continuation:
    """Solves nodes from an `anchor`: one node whose `path` (periods, unknowns) is known."""

    newton: Newton
    weights: Floats
    anchor: Setting
    path: Floats
    kinked: bool
    discounts: Floats | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_factored"}

    @functools.cached_property
    def _factored(self) -> Anchor | None:
        node, path = self.anchor, self.path[: self.newton.periods]
        return self.newton.factored(node.given, path, self.weights, node.before, node.after)

    def solve(
        self, nodes: Setting, guess: Floats | None = None, kept: int | None = None
    ) -> Outcome:
        """A node that fails is left unsolved in the outcome."""
        if guess is None:
            outcome = self._newton(nodes, self.path, kept=kept, anchor=self._factored)
        else:
            outcome = self._newton(nodes, guess, kept=kept)
        remedies: list[Callable[[Setting], Outcome]] = [self._stepping]
        if self.kinked:
            remedies = [self._smoothing, self._stepping_smoothly, self._stepping]
        for remedy in remedies:
            failed = np.flatnonzero(~outcome.solved)
            if not len(failed):
                break
            again = remedy(nodes[failed])
            for field in fields(outcome):
                old, new = getattr(outcome, field.name), getattr(again, field.name)
                new = new[:, : old.shape[1]] if new.ndim > 1 else new
                old[failed[again.solved]] = new[again.solved]
        return outcome

    def _newton(
        self,
        nodes: Setting,
        guess: Floats,
        smoothing: float = NO_SMOOTHING,
        kept: int | None = None,
        anchor: Anchor | None = None,
    ) -> Outcome:
        periods = self.newton.periods
        return self.newton.solve(
            nodes.given,
            guess[..., :periods, :],
            self.weights,
            before=nodes.before,
            after=nodes.after,
            discounts=self.discounts,
            smoothing=smoothing,
            kept=kept or periods + 1,
            anchor=anchor,
        )

    def _smoothing(self, nodes: Setting, guess: Floats | None = None, first: int = 0) -> Outcome:
        """Follow the central path, as an interior-point method does."""
        guess = self.path if guess is None else guess
        for smoothing in _SMOOTHINGS[first:]:
            outcome = self._newton(nodes, guess, smoothing)
            guess = self._keep(outcome, guess)
        return self._newton(nodes, guess)

    def _stepping_smoothly(self, nodes: Setting) -> Outcome:
        first = len(_SMOOTHINGS) // 2 - 1
        return self._smoothing(nodes, self._stepping(nodes, _SMOOTHINGS[first]).values, first)

    def _stepping(self, nodes: Setting, smoothing: float = NO_SMOOTHING) -> Outcome:
        """Move each node from the anchor, doubling its step on success and halving it on failure."""
        count = len(nodes.given)
        reached, step = np.zeros(count), np.full(count, 0.25)
        start = self._keep(self._newton(self.anchor, self.path, smoothing), self.path)
        guess = np.repeat(start, count, axis=0)
        for _ in range(_MOST_STEPS):
            moving = np.flatnonzero((reached < 1) & (step >= _SHORTEST_STEP))
            if not len(moving):
                break
            share = np.minimum(reached[moving] + step[moving], 1.0)
            outcome = self._newton(
                self.anchor.toward(nodes[moving], share), guess[moving], smoothing
            )
            guess[moving] = self._keep(outcome, guess[moving])
            step[moving] = (share - reached[moving]) * np.where(outcome.solved, 2.0, 0.25)
            reached[moving[outcome.solved]] = share[outcome.solved]
        return self._newton(nodes, guess, smoothing)

    def _keep(self, outcome: Outcome, guess: Floats) -> Floats:
        periods = self.newton.periods
        solved = outcome.solved[:, None, None]
        return np.where(solved, outcome.values[:, :periods], guess[..., :periods, :])
