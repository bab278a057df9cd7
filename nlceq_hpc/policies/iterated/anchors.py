"""Solved states, from which Newton's method starts at any other."""

import functools
from typing import Any, Self

import numpy as np

from nlceq_hpc.approximation.grids.scattered import spread_out
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.policies.iterated.compiled import Structure, floats

_MOST, _LOOKED_AT = 96, 2000
_AT_ONCE = 4096


class Anchors:
    """`states` (anchors, states) and their `variables`."""

    def __init__(self, states: Floats, variables: Floats) -> None:
        self.states, self.variables = states, variables
        self._centre, self._weights = states.mean(axis=0), _weights(states)
        self._unit = (states - self._centre) * self._weights
        design = np.column_stack([np.ones(len(states)), self._unit])
        self._slopes = np.linalg.lstsq(design, variables, rcond=1e-3)[0][1:]

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "structure"}

    @functools.cached_property
    def structure(self) -> Structure:
        halves, frame = (self._unit**2).sum(axis=1) / 2, (self._centre, self._weights)
        return Structure(*floats(self.variables, self._unit, halves, *frame, self._slopes))

    @classmethod
    def among(cls, states: Floats, variables: Floats) -> Self:
        """Choose a few that are well spread."""
        rows = np.flatnonzero(np.isfinite(variables).all(axis=1))
        rows = np.random.default_rng(0).permutation(rows)[:_LOOKED_AT]
        unit = (states[rows] - states[rows].mean(axis=0)) * _weights(states[rows])
        rows = rows[np.union1d(spread_out(unit, _MOST // 2), np.arange(min(_MOST // 2, len(rows))))]
        return cls(states[rows], variables[rows])

    def nearest(self, states: Floats) -> Integers:
        unit, halves = (states - self._centre) * self._weights, (self._unit**2).sum(axis=1) / 2
        parts = (unit[k : k + _AT_ONCE] for k in range(0, len(unit) or 1, _AT_ONCE))
        return np.concatenate([(part @ self._unit.T - halves).argmax(axis=1) for part in parts])

    def guesses(self, states: Floats) -> tuple[Floats, Floats]:
        """Return the nearest anchors' variables, and those moved along the average slopes."""
        rows = self.nearest(states)
        near = self.variables[rows]
        return near, near + ((states - self.states[rows]) * self._weights) @ self._slopes


def _weights(states: Floats) -> Floats:
    spread = states.std(axis=0)
    moves = spread > 1e-12 * np.abs(states).max(axis=0, initial=0)
    return moves / np.where(moves, spread, 1.0)
