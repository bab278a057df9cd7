"""Coordinates relative to the steady state and the spreads, which follow a change of parameters."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.frame import Frame
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.methods.expectations.one_block.start import rests_on_a_constraint
from nlceq_hpc.model.definition import Model
from nlceq_hpc.problem.domain import given_intervals, known_limits, state_spreads
from nlceq_hpc.problem.settings import DomainSettings
from nlceq_hpc.steady_state.search import steady_state

# What a state's coordinates are tied to: its steady state, a bound that it reaches, or its domain.
STEADY, LOWER, UPPER, BOTH, DOMAIN = range(5)


def ties_of(model: Model, settings: DomainSettings, domain: Box) -> Integers:
    """Choose a tie for each continuous state, given the `domain` that the economy fills."""
    limits = known_limits(model, steady_state(model))
    given = [bool(interval) for interval in given_intervals(model, settings)[0]]
    reached = LOWER * (domain.lower <= limits[0]) + UPPER * (domain.upper >= limits[1])
    return np.where(given, DOMAIN, reached).astype(np.int64)


def landmarks(model: Model, settings: DomainSettings, ties: Integers) -> Floats:
    """Return an origin and a width for each state and then each variable, (2, columns).

    A width of zero is one that is not known.
    """
    steady = steady_state(model)
    marks = np.zeros((2, len(model.states) + len(model.variables)))
    marks[0] = np.r_[steady.states(model), steady.variables]
    marks[1, : len(ties)] = state_spreads(model, not rests_on_a_constraint(model))
    limits, given = known_limits(model, steady), given_intervals(model, settings)[0]
    for k, tie in enumerate(ties):
        lower, upper = (tie == DOMAIN and given[k]) or limits[:, k]
        if tie in (BOTH, DOMAIN):
            marks[:, k] = lower, upper - lower
        elif tie != STEADY:
            marks[0, k] = lower if tie == LOWER else upper
    marks[:, len(model.states) + np.array(model.carried, dtype=int)] = marks[
        :, : len(model.carried)
    ]
    return marks


@dataclass(frozen=True)
class Move:
    """Takes points from where they lie among the `old` landmarks to the same place among the `new`."""

    old: Floats
    new: Floats

    def frame(self, frame: Frame, columns: list[int]) -> Frame:
        logged = frame.floors > 0
        shift, stretch = self._affine(columns, logged)
        with np.errstate(divide="ignore"):
            floors = np.where(logged, np.exp(shift + stretch * np.log(frame.floors)), 0.0)
        return Frame(floors, shift + stretch * frame.centre, frame.matrix / stretch[:, None])

    def states(self, states: Floats, positive: Booleans) -> Floats:
        """Move (points, continuous states). The `positive` ones stay so."""
        shift, stretch = self._affine(list(range(len(positive))), positive)
        moved = shift + stretch * np.where(positive, np.log(np.where(positive, states, 1)), states)
        return np.where(positive, np.exp(positive * moved), moved)

    def box(self, box: Box, positive: Booleans) -> Box:
        moved = Box(*self.states(np.array([box.lower, box.upper]), positive))
        if isinstance(box, SlantedBox):
            return SlantedBox(moved.centre, box.axes * (moved.radius / box.radius)[:, None])
        return moved

    def _affine(self, columns: list[int], logged: Booleans) -> tuple[Floats, Floats]:
        """Return the shift and the stretch of each coordinate, or where `logged`, of its logarithm."""
        (a, width), (b, later) = self.old[:, columns], self.new[:, columns]
        known = (width > 0) & (later > 0)
        relative = logged & (a > 0) & (b > 0)
        with np.errstate(all="ignore"):
            ratio = np.where(known, later / width, 1.0)
            in_logs = np.where(known, np.log1p(later / b) / np.log1p(width / a), 1.0)
            stretch = np.where(relative, in_logs, np.where(logged, 1.0, ratio))
            of_level = np.where(logged, np.log(ratio), b - ratio * a)
            return np.where(relative, np.log(b) - in_logs * np.log(a), of_level), stretch
