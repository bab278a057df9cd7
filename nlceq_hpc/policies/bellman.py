"""Maximise the right side of a planner's Bellman equation, and the policy that always does so."""

from collections.abc import Callable
from typing import Self

import numpy as np

from nlceq_hpc.approximation.splines import FEWEST_KNOTS, CubicWeights, Surfaces
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import evaluate, gradient
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import ZERO, exogenous, total, variable
from nlceq_hpc.model.planner import lagrangians
from nlceq_hpc.period.period_solver import Implicit
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.forecasts import Forecasts
from nlceq_hpc.steady_state.search import SteadyState

MAX_KNOTS = 2000
Worth = Callable[[Integers, Floats], tuple[Floats, Floats, Floats]]
"""Maps some rows, and the states that they carry to tomorrow, to the discounted expected value of
those, its gradient and its Hessian."""

_MOST_STEPS = 80
_SETTLED = 1e-9  # a step, as a share of the domain's width
_NOISE = 1e-10  # in the objective, as a share of its change across the domain
_BATCH = 20_000


class Maximiser:
    """Climbs by replacing tomorrow's worth with a concave parabola, and solving the period's
    problem exactly under that. Every step is feasible, and is kept only if it is no worse.

    `anchor` is a state and its optimal variables. `widths` size the endogenous states.
    """

    def __init__(
        self, model: Model, steady: SteadyState, anchor: tuple[Floats, Floats], widths: Floats
    ) -> None:
        assert model.planner
        self.anchor, self._widths, self._carried = anchor, widths, model.carried
        self.discount = float(evaluate([model.planner.discount], model.constants)[0])
        slopes, size = gradient(lagrangians(model.planner)[0]), len(widths)
        carried = [variable(model.variable_names[k]) for k in model.carried]
        inputs = [[state.symbol for state in model.states], model.dated(0)]
        constants = steady.constants(model)
        self._reward = Program([model.planner.objective], inputs, constants)
        self._prices = Program([-slopes.get(x, ZERO) for x in carried], inputs, constants)

        known = [exogenous(f"_worth{k}") for k in range(size * (size + 2))]
        moves = [x - centre for x, centre in zip(carried, known)]
        marginal = {
            x: known[size + i] + total(h * move for h, move in zip(known[(2 + i) * size :], moves))
            for i, x in enumerate(carried)
        }
        equations = {
            row: model.equations[row].residual
            if item.role in ("multiplier", "terminal")
            else own - float(anchor[1][row])  # held, as no choice reads it
            if item.role == "forecast"
            else slopes.get(own, ZERO) + marginal.get(own, ZERO)
            for row, (item, own) in enumerate(zip(model.variables, model.dated(0)))
        }
        at_anchor = self._rationalising(anchor[0][None], anchor[1][None])[0]
        self._solve = Implicit(model, steady, equations, known, anchor, at_anchor)

    def reward(self, states: Floats, variables: Floats) -> Floats:
        return self._reward(states, variables)[:, 0]

    def feasible_near(self, states: Floats, variables: Floats) -> Floats:
        """Return choices that meet the constraints exactly, and are close to `variables`."""
        return self._solve(states, self._rationalising(states, variables), variables)

    def __call__(self, states: Floats, worth: Worth, guess: Floats) -> tuple[Floats, Floats]:
        """Return the best variables, and their value. Both are NaN where the climb failed."""
        count, rows = len(states), np.arange(len(states))
        best, value = np.array(guess), np.full(count, -np.inf)
        _, slopes, curvatures = worth(rows, best[:, self._carried])
        caution, last = np.ones(count), np.zeros_like(slopes)
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            centres = best[rows][:, self._carried]
            parabola = self._parabola(centres, slopes[rows], curvatures[rows], caution[rows])
            trial = self._solve(states[rows], parabola, best[rows])
            later, slope, curvature = worth(rows, trial[:, self._carried])
            reached = self.reward(states[rows], trial) + later
            kept = reached >= value[rows] - _NOISE * np.abs(slopes[rows]) @ self._widths
            step = (trial[:, self._carried] - centres) / self._widths
            moved = rows[kept]
            best[moved], value[moved] = trial[kept], reached[kept]
            slopes[moved], curvatures[moved] = slope[kept], curvature[kept]
            # Steps that swing back and forth are too small for the objective to tell apart.
            swings = (step * last[rows]).sum(axis=1) < -0.5 * (last[rows] ** 2).sum(axis=1)
            settled = kept & (np.abs(step).max(axis=1) <= _SETTLED)
            caution[rows] = np.where(
                kept & ~swings, np.fmax(caution[rows] / 2, 1), 4 * caution[rows]
            )
            last[moved] = step[kept]
            rows = rows[~settled & (caution[rows] < 1e12)]
        failed = caution >= 1e12
        failed[rows] = True
        best[failed], value[failed] = np.nan, np.nan
        return best, value

    def _rationalising(self, states: Floats, variables: Floats) -> Floats:
        """The parabola whose slope makes `variables` optimal."""
        prices = self._prices(states, variables)
        bend = np.abs(prices) @ self._widths
        curvatures = -bend[:, None, None] * np.diag(self._widths**-2.0)
        return self._parabola(variables[:, self._carried], prices, curvatures, np.ones(len(states)))

    def _parabola(
        self, centres: Floats, slopes: Floats, curvatures: Floats, caution: Floats
    ) -> Floats:
        areas = np.outer(self._widths, self._widths)
        scaled, least = np.nan_to_num(curvatures * areas), 1e-4 * np.abs(slopes) @ self._widths
        if len(areas) == 1:
            scaled = -np.maximum(np.abs(scaled), least[:, None, None])
        else:
            roots, axes = np.linalg.eigh(scaled)
            scaled = (axes * -np.maximum(np.abs(roots), least[:, None])[:, None]) @ axes.mT
        concave = caution[:, None, None] * scaled / areas
        return np.hstack([centres, slopes, concave.reshape(len(centres), -1)])


class BellmanPolicy(Policy):
    """Maximises today's reward plus tomorrow's worth at every state that it is asked about.

    `worth` is (regimes, *exogenous knots, *endogenous knots): the discounted expected value of
    the endogenous states carried to tomorrow. `axes` holds the knots in the order of the states.
    """

    kind = "bellman"

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        maximiser: Maximiser,
        axes: list[Floats],
        worth: Floats,
    ) -> None:
        super().__init__(model, steady)
        self._maximiser, self._axes, self._worth = maximiser, axes, worth
        first = len(model.carried)
        self._forecasts = Forecasts(model, steady)
        self._surfaces = Surfaces(axes[:first], worth)
        self._exogenous = {k: CubicWeights(axes[k]) for k in range(first, len(axes))}

    def __call__(self, states: Floats) -> Floats:
        variables = self._in_batches(states)[0]
        self._forecasts.fill(states, variables, lambda later: self._in_batches(later)[0])
        return variables

    def carried(self, states: Floats) -> Floats:
        return self._in_batches(states)[0][:, self.model.carried]

    def own_value(self, states: Floats) -> Floats:
        return self._in_batches(states)[1]

    def _in_batches(self, states: Floats) -> tuple[Floats, Floats]:
        variables = np.empty((len(states), len(self.model.variables)))
        values = np.empty(len(states))
        for start in range(0, len(states), _BATCH):
            rows = slice(start, start + _BATCH)
            variables[rows], values[rows] = self._best(states[rows])
        return variables, values

    def _best(self, states: Floats) -> tuple[Floats, Floats]:
        count, carried = len(states), self.model.carried
        functions, shares = self.processes.regimes(states)[:, None], np.ones((count, 1))
        for column, weights in self._exogenous.items():
            near, factors = weights(states[:, column])
            functions = functions[:, :, None] * len(self._axes[column]) + near[:, None]
            functions = functions.reshape(count, -1)
            shares = (shares[:, :, None] * factors[0][:, None]).reshape(count, -1)
        guess = np.tile(self._maximiser.anchor[1], (count, 1))
        guess[:, carried] = states[:, : len(carried)]
        return self._maximiser(
            states, lambda rows, x: self._surfaces(functions[rows], shares[rows], x), guess
        )

    def to_arrays(self) -> Arrays:
        arrays: Arrays = {f"knots{k}": knots for k, knots in enumerate(self._axes)}
        state, variables = self._maximiser.anchor
        return arrays | {"worth": self._worth, "anchor/state": state, "anchor/variables": variables}

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        first = len(model.carried)
        axes = [arrays[f"knots{k}"].astype(float) for k in range(len(model.continuous_states))]
        for knots in axes:
            sized = knots.ndim == 1 and FEWEST_KNOTS <= len(knots) <= MAX_KNOTS
            if not sized or not (np.diff(knots) > 0).all():
                raise ValueError("the knots are too few, too many or out of order")
        regimes = int(np.prod([len(chain.values) for chain in model.chains.values()]))
        worth = (
            arrays["worth"].astype(float).reshape(regimes, *map(len, axes[first:] + axes[:first]))
        )
        if not model.planner or not first or not np.isfinite(worth).all():
            raise ValueError("the value function does not fit the model")
        anchor = (
            arrays["anchor/state"].astype(float).reshape(len(model.states)),
            arrays["anchor/variables"].astype(float).reshape(len(model.variables)),
        )
        widths = np.array([np.ptp(knots) for knots in axes[:first]])
        return cls(model, steady, Maximiser(model, steady, anchor, widths), axes, worth)
