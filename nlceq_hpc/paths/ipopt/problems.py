"""Solve one node's path with IPOPT: a planner's problem, or an equilibrium's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING, smoothings
from nlceq_hpc.model.calculus import evaluate, gradient, substitute, symbols
from nlceq_hpc.model.definition import Constraint, Model
from nlceq_hpc.model.expressions import MINUS_ONE, ONE, VARYING, ZERO, Expr, variable
from nlceq_hpc.paths.ipopt.callbacks import Callbacks, Stage
from nlceq_hpc.paths.rescaling import Units
from nlceq_hpc.paths.terminal import Ending
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.scales import Scales

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt must not change results
    "tol": 1e-12,
    "acceptable_tol": 1e-9,
    "acceptable_iter": 5,
    "bound_relax_factor": 0.0,
    "bound_push": 1e-6,
    "check_derivatives_for_naninf": "yes",  # MUMPS can crash on them
}
# These tolerances apply in the model's own units, and so are lifted when IPOPT is given others.
_RESCALED = {
    f"{kind}{name}_tol": 1e300
    for kind in ("", "acceptable_")
    for name in ("dual_inf", "constr_viol", "compl_inf")
} | {"nlp_scaling_method": "user-scaling"}
_INFEASIBLE = 2
# The sizes of the objective, the unknowns and the constraints.
_Sizes = tuple[float, Floats, Floats]


@dataclass(frozen=True)
class Attempt:
    """A path (periods + 1, variables), yet to be checked. Its last row follows the horizon."""

    path: Floats
    converged: bool
    infeasible: bool


def _solve(
    callbacks: Callbacks,
    start: Floats,
    bounds: tuple[Floats, ...],
    iterations: int,
    sizes: _Sizes | None,
) -> tuple[Floats, dict[str, Any]]:
    import cyipopt

    lower, upper, least, most = bounds
    problem = cyipopt.Problem(callbacks.size, callbacks.rows, callbacks, lower, upper, least, most)
    options = _OPTIONS | {"max_iter": iterations}
    if sizes:
        problem.set_problem_scaling(*(1 / size for size in sizes))
        options |= _RESCALED
    for name, value in options.items():
        problem.add_option(name, value)
    with np.errstate(all="ignore"):
        return problem.solve(start)


def _attempt(path: Floats, info: dict[str, Any]) -> Attempt:
    # 0 and 1 are success, 3 is a step too small to matter, and 6 a square problem's solution.
    return Attempt(path, info["status"] in (0, 1, 3, 6), info["status"] == _INFEASIBLE)


class PlannerProblem:
    """Algorithm 1: maximise the discounted objective and the terminal value."""

    def __init__(
        self,
        model: Model,
        constants: Mapping[Expr, float],
        periods: int,
        scales: Scales,
        units: Units,
    ) -> None:
        assert model.planner
        planner, self._position = model.planner, model.position
        derived = ("multiplier", "forecast")
        self.choices = [i for i, item in enumerate(model.variables) if item.role not in derived]
        names = [model.variable_names[i] for i in self.choices]
        self.discount = float(evaluate([planner.discount], constants)[0])
        self.discounts = self.discount ** np.arange(periods)
        shape = (periods, len(names))
        self._index = np.pad(
            np.arange(np.prod(shape)).reshape(shape), ((1, 1), (0, 0)), constant_values=-1
        )

        self._limits = np.stack([np.full(shape, -np.inf), np.full(shape, np.inf)])
        self.bounds: dict[tuple[int, int], Constraint] = {}
        column = {name: k for k, name in enumerate(names)}
        general = []
        for constraint in planner.constraints:
            bound = _as_bound(constraint, constants)
            if bound is None or (bound[1], column[bound[0]]) in self.bounds:
                general.append(constraint)
                continue
            name, side, limit = bound
            self.bounds[side, column[name]] = constraint
            self._limits[side, -1 if constraint.terminal else 0 :, column[name]] = limit
        for name in equations_of(model).positive & set(names):
            if (0, column[name]) not in self.bounds:
                self._limits[0, :, column[name]] = 0
        for k, item in enumerate(model.variables[i] for i in self.choices):
            if item.role == "terminal":
                self._limits[:, :-1, k] = item.guess

        self._held = [[c for c in general if not c.terminal], general]
        costs = [
            -planner.objective,
            -planner.objective - planner.discount * (planner.terminal or ZERO),
        ]
        known = [model.dated_exogenous(0), model.dated_exogenous(1)]
        stages = [
            Stage(
                cost,
                [c.slack for c in held],
                names,
                known,
                constants,
                self._index,
                span,
                self.discounts,
            )
            for cost, held, span in zip(costs, self._held, (slice(0, -1), slice(-1, None)))
        ]
        size = int(np.prod(shape))
        self.callbacks = Callbacks(stages, self._index, sparse.coo_array((0, size)), np.zeros(size))
        self.equalities = self._rows([[c.equality for c in held] for held in self._held]) > 0
        self._multipliers = self._rows(
            [[model.position[c.name] for c in held] for held in self._held]
        )
        self._dates = self._rows([[0] * len(held) for held in self._held], np.arange(periods))
        late = self._rows([[c.terminal for c in held] for held in self._held])
        self._row_discounts = self.discount ** (self._dates + late)
        self.typical = np.tile(scales.variables[self.choices], periods)[:, None]
        self._sizes = None
        if not units.plain:
            slacks = np.ones(len(model.variables))
            slacks[[model.position[c.name] for c in general]] = scales.of(
                [c.slack for c in general]
            )
            self._sizes = units.objective(model), self.typical[:, 0], slacks[self._multipliers]

    def _rows(self, entries: list[list[Any]], shift: Any = 0) -> np.ndarray:
        """Repeat one entry a constraint over the periods of its stage."""
        shifts = np.broadcast_to(shift, self.discounts.shape)[:, None]
        spans = (shifts[:-1], shifts[-1:])
        return np.concatenate(
            [(np.array(e, dtype=int) + s).ravel() for e, s in zip(entries, spans)]
        )

    def derivatives(self, before: Floats, exogenous: Floats, paths: Floats) -> list[Floats]:
        """Return the unknowns, constraints, Jacobian and Hessian at paths, each (entries, nodes)."""
        path = paths[:, : len(self.discounts)].transpose(1, 2, 0)
        whole = np.concatenate([before.transpose(1, 2, 0), path, path[-1:]])[:, self.choices]
        multipliers = -path[self._dates, self._multipliers] * self._row_discounts[:, None]
        stages = zip(self.callbacks.stages, np.split(multipliers, self.callbacks.starts[1:]))
        parts = [s.at_nodes(whole.swapaxes(1, 2), exogenous.swapaxes(0, 1), m) for s, m in stages]
        return [whole[1:-1].reshape(-1, len(paths)), *map(np.concatenate, zip(*parts))]

    def at_bounds(self, x: Floats) -> np.ndarray:
        """Say which of (unknowns, nodes) sit on a bound."""
        gaps = np.abs(self._limits.reshape(2, -1, 1) - x)
        return (gaps <= 1e-9 * np.abs(x) + 1e-13 * self.typical).any(axis=0)

    def solve(self, before: Floats, exogenous: Floats, after: Floats, guess: Floats) -> Attempt:
        periods = len(self.discounts)
        whole = np.vstack([before, guess[:periods], guess[periods - 1]])[:, self.choices]
        self.callbacks.at(whole, exogenous, NO_SMOOTHING)
        start = whole[1:-1].ravel()
        slack = np.zeros(len(self.equalities)), np.where(self.equalities, 0, np.inf)
        x, info = _solve(
            self.callbacks, start, (*self._limits.reshape(2, -1), *slack), 300, self._sizes
        )
        path = np.zeros((periods + 1, len(before)))
        path[:periods, self.choices] = x.reshape(periods, -1)
        path[self._dates, self._multipliers] = -info["mult_g"] / self._row_discounts
        for (side, column), constraint in self.bounds.items():
            prices = info["mult_x_U" if side else "mult_x_L"].reshape(periods, -1)[:, column]
            first = periods - 1 if constraint.terminal else 0
            prices = prices / self.discounts / self.discount**constraint.terminal
            path[first:periods, self._position[constraint.name]] = prices[first:]
        path[periods] = after
        return _attempt(path, info)


def _as_bound(
    constraint: Constraint, constants: Mapping[Expr, float]
) -> tuple[str, int, float] | None:
    """Recognise a constant limit on a variable: its name, 0 for lower or 1 for upper, the limit."""
    used = symbols([constraint.slack], VARYING)
    if constraint.equality or len(used) != 1 or used[0] is not variable(used[0].name):
        return None
    slope = gradient(constraint.slack).get(used[0])
    if slope is not ONE and slope is not MINUS_ONE:
        return None
    rest = float(evaluate(substitute([constraint.slack], {used[0]: ZERO}), constants)[0])
    return (used[0].name, 0, -rest) if slope is ONE else (used[0].name, 1, rest)


class EquilibriumProblem:
    """Algorithm 2: meet the equations, and end as `ending` says.

    With `nearest`, the end is free, and as near the steady state as can be, in relative L1.
    """

    def __init__(
        self,
        model: Model,
        constants: Mapping[Expr, float],
        periods: int,
        ending: Ending,
        nearest: bool,
        scales: Scales,
        units: Units,
    ) -> None:
        equations, size = equations_of(model), len(model.variables)
        self._kinked, self._nearest, self._forward = equations.kinked, nearest, ending.forward
        index = np.full((periods + 2, size), -1)
        index[1:-1] = np.arange(periods * size).reshape(periods, size)
        index[-1, ending.forward] = periods * size + np.arange(len(ending.forward))
        self._index, count = index, periods * size + len(ending.forward)
        unknowns = sparse.eye_array(count, format="csr")
        linear, cost = unknowns[index[-1, ending.forward]], np.zeros(count)
        self._targets: Floats = np.zeros(0)
        ends = np.array([*ending.forward, *(model.carried if nearest else ())], dtype=int)
        if nearest:
            self._targets = ending.level[model.carried]
            linear = sparse.vstack([linear, unknowns[index[-2, model.carried]]])
            gaps = sparse.eye_array(linear.shape[0])
            linear = sparse.hstack([linear, gaps, -gaps])
            cost = np.r_[cost, np.tile(1 / scales.variables[ends], 2)]
        else:
            linear = linear - sparse.csr_array(ending.rule()) @ unknowns[index[-2]]
        known = [model.dated_exogenous(0), model.dated_exogenous(1)]
        stage = Stage(
            ZERO,
            equations.smooth,
            model.variable_names,
            known,
            constants,
            index,
            slice(None),
            np.ones(periods),
        )
        self._callbacks = Callbacks([stage], index, linear, cost)
        self._lower = np.where(np.arange(len(cost)) < count, -np.inf, 0.0)
        self._sizes = None
        if not units.plain:
            size_of = np.r_[np.nonzero(index >= 0)[1], np.tile(ends, 2 * nearest)]
            rows = np.r_[np.tile(units.equations, periods), units.unknowns[ends]]
            self._sizes = 1.0, units.unknowns[size_of], rows

    def solve(self, before: Floats, exogenous: Floats, after: Floats, guess: Floats) -> Attempt:
        callbacks = self._callbacks
        whole = np.vstack([before, guess[: len(self._index) - 2], guess[-1]])
        x: Floats = np.zeros(callbacks.size)
        x[self._index[self._index >= 0]] = whole[self._index >= 0]
        sides = np.r_[np.zeros(callbacks.starts[-1]), after[self._forward], self._targets]
        bounds = (self._lower, np.full(len(x), np.inf), sides, sides)
        # IPOPT needs smooth equations, so each kink is rounded off, less and less.
        schedules = [smoothings(widest, 2) for widest in (2e-4, 3e-2)] if self._kinked else [()]
        for schedule in schedules:
            found = x
            for smoothing in (*schedule, NO_SMOOTHING):
                callbacks.at(whole, exogenous, smoothing)
                found, info = _solve(callbacks, found, bounds, 50, self._sizes)
                attempt = _attempt(callbacks.path(found)[1:], info)
                if not attempt.converged:
                    break
            if attempt.converged:
                break
        return attempt
