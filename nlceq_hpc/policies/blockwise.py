"""The policy of a wide model: each period is solved exactly, given a block series for its expectations."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from nlceq_hpc.approximation.block_series.compiled import CompiledFeatures
from nlceq_hpc.approximation.block_series.features import Features
from nlceq_hpc.approximation.block_series.series import BlockSeries
from nlceq_hpc.approximation.block_series.validation import check_features
from nlceq_hpc.arrays import Arrays, Booleans, Floats
from nlceq_hpc.model.definition import Model
from nlceq_hpc.period.blockwise.motion import Motion
from nlceq_hpc.period.blockwise.solver import CHOSEN, EXACT, REPORTED, BlockPeriod, Expecting
from nlceq_hpc.policies.base import Policy, Tomorrow
from nlceq_hpc.steady_state.search import SteadyState

_POINTS = 256  # solved at once, so that their data stay in the cache


class BlockPolicy(Policy):
    """Data are (states and variables, points). `typical` holds a few that the economy visits."""

    kind = "blockwise"
    direction: Floats | None = None  # the combination of the shocks that matters most

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        series: BlockSeries,
        period: BlockPeriod,
        motion: Motion,
        typical: Floats,
    ) -> None:
        super().__init__(model, steady)
        self.series, self.period, self.motion, self.typical = series, period, motion, typical

    @property
    def shape(self) -> tuple[int, ...]:
        """What another policy must share with this one for its expectations to serve as a start."""
        return *self.motion.columns, *self.motion.mix.shape, self.motion.integrands.count

    def __call__(self, states: Floats) -> Floats:
        return self.period.without_rounding(self.solved(states.T))

    def solved(
        self,
        states: Floats,
        near: Floats | None = None,
        tolerance: float = EXACT,
        last: int = REPORTED,
        shifts: Floats | None = None,
    ) -> Floats:
        """Return the data at (states, points), starting from the data `near` them."""
        data = self.period.guessed(states, self.typical[:, :1] if near is None else near)
        if near is not None and (lost := ~np.isfinite(data.sum(axis=0))).any():
            data[:, lost] = self.period.guessed(states[:, lost], self.typical[:, :1])
        groups = self.motion.groups_at(states)
        for group in np.unique(groups).tolist():
            points = np.flatnonzero(groups == group)
            for first in range(0, len(points), _POINTS):
                some = points[first : first + _POINTS]
                part = data if len(some) == len(groups) else data.take(some, axis=1)
                expecting = Expecting(self.series, group, shifts)[some]
                self.period.solve(part, expecting, tolerance, last=last)
                if part is not data:
                    data[:, some] = part
        return data

    def carried(self, states: Floats) -> Floats:
        return self.solved(states.T, last=CHOSEN)[self.period.carried].T

    def follower(self) -> Callable[[Floats], Floats]:
        before: Floats | None = None

        def follow(states: Floats) -> Floats:
            nonlocal before
            same = before is not None and before.shape[1] == len(states)
            before = self.solved(states.T, before if same else None)
            return self.period.without_rounding(before)

        return follow

    def ahead(
        self, today: Floats, regime: int, columns: Sequence[int], single: bool = False
    ) -> Tomorrow:
        carried, rows = today[:, self.model.carried], self.period.states + np.array(columns, int)

        def tomorrow(points: slice, draws: Floats) -> Floats:
            middle = self._joined(carried[points], draws.mean(axis=1, keepdims=True), regime)
            near = self.solved(middle.T, tolerance=1e-3).repeat(draws.shape[1], axis=1)
            data = self.solved(self._joined(carried[points], draws, regime).T, near, 10 * EXACT)
            return data[rows].T.reshape(*draws.shape[:2], len(rows))

        return tomorrow

    def extrapolates(self, states: Floats, variables: Floats) -> Booleans:
        reach = np.abs(self.coordinates(np.vstack([states.T, variables.T])))
        return reach.max(axis=0, initial=0) > 1

    def coordinates(self, data: Floats) -> Floats:
        """Return the series' (coordinates, points). Outside [-1, 1], it is extrapolated."""
        first = 1 + len(self.series.features.columns)
        return self.series.compiled.sources(data)[first : first + len(self.series.features.bends)]

    def to_arrays(self) -> Arrays:
        arrays = {f"features/{k}": array for k, array in self.series.features.to_arrays().items()}
        arrays |= {"coefficients": self.series.coefficients, "typical": self.typical}
        arrays |= {} if self.direction is None else {"direction": self.direction}
        return arrays | {"listed": self.motion.listed, "rank": np.array(self.period.rank)}

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        motion, rank = Motion(model, steady, arrays["listed"].astype(int)), int(arrays["rank"])
        features = _features(arrays)
        check_features(features, motion.columns, motion.decided, motion.integrands.count)
        typical = (
            arrays["typical"].astype(float).reshape(len(model.states) + len(model.variables), -1)
        )
        if (
            arrays["coefficients"].shape != (len(motion.mix), features.size)
            or rank > motion.decided
        ):
            raise ValueError("the coefficients do not fit the model")
        series = series_from(arrays | {"typical": typical}, rank)
        terms = series.terms(typical[:, :1])[0, :, 0]
        period = BlockPeriod(model, steady, series.compiled.own_slopes, rank, typical[:, 0], terms)
        policy = cls(model, steady, series, period, motion, typical)
        if "direction" in arrays:
            policy.direction = (
                arrays["direction"].astype(float).reshape(motion.processes.loading.shape[1])
            )
        return policy


def _features(arrays: Arrays) -> Features:
    prefix = "features/"
    return Features.restore(
        {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
    )


def series_from(arrays: Arrays, rank: int) -> BlockSeries:
    coefficients = np.array(arrays["coefficients"], dtype=float, order="C")
    return BlockSeries.of(
        CompiledFeatures(_features(arrays)), coefficients, arrays["typical"], rank
    )
