"""Solve a period at many points, given a block series for its expected terms.

The data are (states and variables, points), and are solved in place. A point that fails is NaN.
"""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.block_series.series import BlockSeries
from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.kernels.tiles.newton import TiledNewton
from nlceq_hpc.model.calculus import symbols, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS_NOW, KINK
from nlceq_hpc.paths.denominators import signed_variables
from nlceq_hpc.period.blockwise.newton_step import NewtonSteps, kink_gap
from nlceq_hpc.period.blockwise.stages import stages
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

EXACT = 1e-9  # a step this short leaves an error that is shorter still
GIVEN, CHOSEN, REPORTED = range(3)
_STEPS = 30
# A failed point is approached from a solved one in so many strides, with its kinks so rounded.
# The last is slow, and is only for a solution that is wanted exactly.
_CONTINUATIONS = ((1, 0.0), (3, 0.03), (12, 0.1))
_STEPS_A_STRIDE = 6


@dataclass(frozen=True)
class _Stage:
    newton: TiledNewton
    rows: Integers
    reads_fit: bool


@dataclass(frozen=True)
class Expecting:
    """The expectations that a period is solved under. `shifts` (terms, points) add to what is fitted."""

    series: BlockSeries
    group: int
    shifts: Floats | None = None

    def __getitem__(self, points: Integers | Booleans) -> "Expecting":
        if self.shifts is None:
            return self
        return Expecting(self.series, self.group, self.shifts[:, points])


class BlockPeriod:
    """It can be sent to other ranks. `usual` is a typical column of data, and `terms` its expected terms."""

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        own_slopes: Integers,
        rank: int,
        usual: Floats,
        terms: Floats,
    ) -> None:
        form, self.usual, self.rank = post_decision(model, steady), usual, rank
        self.states, self.carried = (
            len(model.states),
            len(model.states) + np.array(model.carried, int),
        )
        steps = NewtonSteps(model, steady, form, own_slopes, rank, usual, terms)
        signed = np.isin(model.variable_names, [*signed_variables(model)])
        self._sizes = Scales(model, steady).variables
        least = 0.01 * self._sizes * np.where(signed, 1e-8, 1)
        signs = signed * np.sign(usual[self.states :])
        constants = steady.constants(model)
        self._stages: list[_Stage | None] = []
        for number, stage in enumerate(stages(model, form, own_slopes)):
            own, read = stage.variables, [form.terms.equations[row] for row in stage.equations]
            reads_fit = not set(form.terms.symbols).isdisjoint(symbols(read, EXOGENOUS_NOW))
            rows, arguments = (
                self.states + np.array(own, np.int64),
                np.r_[form.columns, : self.states],
            )
            step = steps.step(stage, number == CHOSEN) if own else []
            read = arguments[: None if reads_fit else 0]
            newton = TiledNewton(
                step, steps.inputs, constants, rows, least[own], 1.0 * signs[own], read
            )
            self._stages.append(_Stage(newton, rows, reads_fit) if own else None)
        gaps = [
            (row, gap)
            for row, equation in enumerate(steps.equations)
            for item in walk([equation], KINK)
            if (gap := kink_gap(item)) is not None
        ]
        self.kink_rows = np.array([row for row, _ in gaps], dtype=int)
        self._gaps = Program([gap for _, gap in gaps], steps.inputs[:2], constants)

    def guessed(self, states: Floats, near: Floats | None = None) -> Floats:
        """Return data for (states, points), whose variables are those of `near` and whose states persist."""
        near = self.usual[:, None] if near is None else near
        data, first = np.empty((len(near), states.shape[1])), len(self.carried)
        data[: self.states], data[self.states :] = states, near[self.states :]
        before, after = near[:first], near[self.carried]
        with np.errstate(all="ignore"):
            positive = (before > 0) & (after > 0) & (states[:first] > 0) & (after < 2 * before)
            moved = np.where(
                positive, after * states[:first] / before, after + states[:first] - before
            )
        data[self.carried] = moved
        return data

    def solve(
        self,
        data: Floats,
        expecting: Expecting,
        tolerance: float = EXACT,
        first: int = GIVEN,
        last: int = REPORTED,
    ) -> Booleans:
        """Solve the stages from `first` to `last`, and say where that succeeded.

        A reported variable that has no value spoils no other.
        """
        with np.errstate(all="ignore"):
            solved = self._in_turn(data, expecting, tolerance, range(first, min(last, CHOSEN) + 1))
            for strides, width in () if solved.all() else _CONTINUATIONS[: 2 + (tolerance < 1e-7)]:
                failed = np.flatnonzero(~solved & np.isfinite(data[: self.states]).all(axis=0))
                if len(failed):
                    found = self._near(data, solved, failed)
                    goal, own = data[: self.states, failed], expecting[failed]
                    solved[failed] = self._continued(found, goal, own, tolerance, strides, width)
                    data[self.states :, failed] = found[self.states :]
            if not solved.all():
                data[self.states :, ~solved] = np.nan
            if last == REPORTED and (stage := self._stages[REPORTED]):
                unknown = ~self._newton(stage, data, expecting, tolerance, NO_SMOOTHING, _STEPS)
                data[np.ix_(stage.rows, unknown)] = np.nan
        return solved

    def without_rounding(self, data: Floats) -> Floats:
        """Return the variables, (points, variables), with a slack multiplier exactly zero."""
        variables = data[self.states :].T
        return np.where(np.abs(variables) < 1e-14 * self._sizes, 0.0, variables)

    def gaps(self, data: Floats, expecting: Expecting) -> Floats:
        """Return (kinks, points), whose signs say which side of each kink is in force."""
        return self._gaps(data.T, expecting.series.evaluate(expecting.group, data).T).T

    def _near(self, data: Floats, solved: Booleans, failed: Integers) -> Floats:
        """Return, for each failed point, the last solved one before it, or else the usual one."""
        if not len(known := np.flatnonzero(solved)):
            return np.repeat(self.usual[:, None], len(failed), axis=1)
        return data.take(known[np.maximum(known.searchsorted(failed) - 1, 0)], axis=1)

    def _continued(
        self,
        data: Floats,
        goal: Floats,
        expecting: Expecting,
        tolerance: float,
        strides: int,
        width: float,
    ) -> Booleans:
        start, both = data[: self.states].copy(), (GIVEN, CHOSEN)
        path = [(share, width) for share in np.linspace(0, 1, strides + 1)]
        path += [(1.0, width / 6**k) for k in range(1, 4 if len(self.kink_rows) else 0)]
        for share, smoothing in path if width else ():
            data[: self.states] = start + share * (goal - start)
            before = data.copy()
            self._in_turn(data, expecting, 1e-2, both, smoothing, _STEPS_A_STRIDE)
            lost = ~np.isfinite(data.sum(axis=0))
            data[:, lost] = before[:, lost]
        data[: self.states] = goal
        return self._in_turn(data, expecting, tolerance, both)

    def _in_turn(
        self,
        data: Floats,
        expecting: Expecting,
        tolerance: float,
        numbers: range | tuple[int, ...],
        smoothing: float = NO_SMOOTHING,
        most: int = _STEPS,
    ) -> Booleans:
        solved = np.ones(data.shape[1], dtype=bool)
        for number in numbers:
            if stage := self._stages[number]:
                # What is solved only once is solved well; its steps are exact, and square their error.
                wanted = tolerance if number == CHOSEN else min(1e4 * tolerance, 1e-4)
                solved &= self._newton(stage, data, expecting, wanted, smoothing, most)
        return solved

    def _newton(
        self,
        stage: _Stage,
        data: Floats,
        expecting: Expecting,
        tolerance: float,
        smoothing: float,
        most: int,
    ) -> Booleans:
        series, group = expecting.series, expecting.group
        settings = np.concatenate(
            [[smoothing], series.directions[group].flat, series.along[group].flat]
        )
        shifts = None if expecting.shifts is None else np.ascontiguousarray(expecting.shifts)
        given = series.compiled.as_given(
            series.coefficients[group], series.corrections[group], shifts
        )
        return stage.newton(data, given if stage.reads_fit else None, settings, tolerance, most) > 0
