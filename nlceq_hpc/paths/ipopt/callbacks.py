"""A path as a sparse nonlinear program: the same few functions, repeated over periods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import SMOOTHING, gradient
from nlceq_hpc.model.expressions import Expr, symbol, total, variable


class Stage:
    """A cost and constraints for some periods, with exact first and second derivatives.

    `index` (periods + 2, unknowns) numbers the program's unknowns from period -1, with -1 for
    a value that is fixed. `weights` discount the cost of each of `periods`.
    """

    def __init__(
        self,
        cost: Expr,
        constraints: Sequence[Expr],
        names: Sequence[str],
        known: Sequence[Sequence[Expr]],
        constants: Mapping[Expr, float],
        index: Integers,
        periods: slice,
        weights: Floats,
    ) -> None:
        self.periods, self.weights = periods, weights[periods, None]
        self.width, self.rows = len(constraints), len(constraints) * len(self.weights)
        dated = [[variable(name, shift) for name in names] for shift in (-1, 0, 1)]
        place = {item: k for k, item in enumerate(item for group in dated for item in group)}
        places = np.hstack(self._around(index))
        inputs = [*dated, *known, [SMOOTHING]]
        prices = [symbol("setting", f"price {k}") for k in range(self.width + 1)]
        functions = [cost, *constraints]

        first = {
            (k, place[by]): s for k, f in enumerate(functions) for by, s in gradient(f).items()
        }
        function, column = np.array([*first], dtype=int).reshape(-1, 2).T
        self._of_cost = function == 0
        self._cost_columns = places[:, column[self._of_cost]]
        columns = places[:, column[~self._of_cost]]
        rows = np.arange(len(places))[:, None] * self.width + function[~self._of_cost] - 1
        self._in_jacobian = columns >= 0
        self.jacobian_places = rows[self._in_jacobian], columns[self._in_jacobian]

        lagrangian = total(price * f for price, f in zip(prices, functions))
        second = {
            (place[a], place[b]): entry
            for a, slope in gradient(lagrangian).items()
            for b, entry in gradient(slope).items()
            if place[a] >= place[b]
        }
        a, b = (places[:, side] for side in np.array([*second], dtype=int).reshape(-1, 2).T)
        self._in_hessian = (a >= 0) & (b >= 0)
        self.hessian_places = np.maximum(a, b)[self._in_hessian], np.minimum(a, b)[self._in_hessian]

        self._values = Program(functions, inputs, constants)
        self._first = Program([*first.values()], inputs, constants)
        self._second = Program([*second.values()], [*inputs, prices[:1], prices[1:]], constants)

    def _around(self, path: np.ndarray) -> list[np.ndarray]:
        return [path[:-2][self.periods], path[1:-1][self.periods], path[2:][self.periods]]

    def arguments(self, path: Floats, exogenous: Floats, smoothing: float) -> list[Floats]:
        known = [exogenous[:-1][self.periods], exogenous[1:][self.periods]]
        return [*self._around(path), *known, np.array([smoothing])]

    def values(self, arguments: list[Floats]) -> tuple[float, Floats]:
        values = self._values(*arguments)
        return float(values[:, 0] @ self.weights[:, 0]), values[:, 1:].ravel()

    def derivatives(self, arguments: list[Floats], size: int) -> tuple[Floats, Floats]:
        slopes = self._first(*arguments)
        weighted = (slopes[:, self._of_cost] * self.weights).ravel()
        cost = np.bincount(self._cost_columns.ravel() + 1, weighted, size + 1)[1:].astype(float)
        return cost, slopes[:, ~self._of_cost][self._in_jacobian]

    def hessian(self, arguments: list[Floats], factor: float, multipliers: Floats) -> Floats:
        prices = multipliers.reshape(len(self.weights), self.width)
        return self._second(*arguments, factor * self.weights, prices)[self._in_hessian]

    def at_nodes(self, path: Floats, exogenous: Floats, multipliers: Floats) -> list[Floats]:
        """Return the constraints, their Jacobian and the Lagrangian's Hessian, each (entries, nodes).

        `path` and `exogenous` are (periods, nodes, columns), and `multipliers` is (rows, nodes).
        """
        arguments, nodes = self.arguments(path, exogenous, NO_SMOOTHING), path.shape[1]
        prices = multipliers.reshape(len(self.weights), self.width, nodes).swapaxes(1, 2)
        values, slopes = (f(*arguments).swapaxes(1, 2) for f in (self._values, self._first))
        bends = self._second(*arguments, self.weights[:, None], prices).swapaxes(1, 2)
        periods, entries = np.nonzero(self._in_jacobian)
        slopes = slopes[periods, np.flatnonzero(~self._of_cost)[entries]]
        return [values[:, 1:].reshape(-1, nodes), slopes, bends[self._in_hessian]]


class Callbacks:
    """The functions that cyipopt asks for: stages, then linear constraints and a linear cost."""

    def __init__(self, stages: list[Stage], index: Integers, linear: Any, cost: Floats) -> None:
        self.stages, self._index, self._linear, self._cost = stages, index, linear.tocoo(), cost
        self.starts = np.cumsum([0, *(stage.rows for stage in stages)])
        self.size, self.rows = len(cost), int(self.starts[-1]) + linear.shape[0]

    def at(self, path: Floats, exogenous: Floats, smoothing: float) -> None:
        """Set the node: `path` (periods + 2, unknowns) holds the values that are fixed."""
        self._fixed, self._exogenous, self._smoothing = path, exogenous, smoothing
        self._latest: dict[str, tuple[Floats, list[Any]]] = {}

    def path(self, x: Floats) -> Floats:
        return np.where(self._index >= 0, x[self._index], self._fixed)

    def _each(self, method: str, x: Floats, *extra: Any) -> list[Any]:
        # IPOPT asks for the cost and the constraints apart, at the same point.
        if method not in self._latest or not np.array_equal(self._latest[method][0], x):
            results = [getattr(s, method)(self._arguments(s, x), *extra) for s in self.stages]
            self._latest[method] = x.copy(), results
        return self._latest[method][1]

    def _arguments(self, stage: Stage, x: Floats) -> list[Floats]:
        return stage.arguments(self.path(x), self._exogenous, self._smoothing)

    def objective(self, x: Floats) -> float:
        return sum(cost for cost, _ in self._each("values", x)) + float(self._cost @ x)

    def constraints(self, x: Floats) -> Floats:
        return np.concatenate(
            [*(rows for _, rows in self._each("values", x)), self._linear.tocsr() @ x]
        )

    def gradient(self, x: Floats) -> Floats:
        return sum((cost for cost, _ in self._each("derivatives", x, self.size)), self._cost)

    def jacobian(self, x: Floats) -> Floats:
        parts = [slopes for _, slopes in self._each("derivatives", x, self.size)]
        return np.concatenate([*parts, self._linear.data])

    def jacobianstructure(self) -> tuple[Integers, Integers]:
        places = [*(stage.jacobian_places for stage in self.stages), self._linear.coords]
        rows = [row + start for (row, _), start in zip(places, self.starts)]
        return np.concatenate(rows), np.concatenate([column for _, column in places])

    def hessian(self, x: Floats, multipliers: Floats, factor: float) -> Floats:
        shares = np.split(multipliers, self.starts[1:])
        parts = [s.hessian(self._arguments(s, x), factor, m) for s, m in zip(self.stages, shares)]
        return np.concatenate([*parts, [0.0]])

    def hessianstructure(self) -> tuple[Integers, Integers]:
        # cyipopt takes an empty Hessian for a missing one, so there is always one entry.
        rows, columns = zip(*(stage.hessian_places for stage in self.stages), ([0], [0]))
        return np.concatenate(rows), np.concatenate(columns)
