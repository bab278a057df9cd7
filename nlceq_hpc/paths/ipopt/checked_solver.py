"""The slow, sure side of the node solver: IPOPT, the checks on its answers, and diagnoses."""

import functools

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import NodeError, NumericalError
from nlceq_hpc.kernels.newton.solver import Outcome
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.definition import Model, describe_state
from nlceq_hpc.model.expressions import ZERO
from nlceq_hpc.paths.denominators import Poles
from nlceq_hpc.paths.homotopy import NodeInputs
from nlceq_hpc.paths.ipopt.installation import why_no_ipopt
from nlceq_hpc.paths.ipopt.maximum_test import Curvature
from nlceq_hpc.paths.ipopt.problems import Attempt, EquilibriumProblem, PlannerProblem
from nlceq_hpc.paths.rescaling import Units
from nlceq_hpc.paths.terminal import Ending
from nlceq_hpc.steady_state.equations import dated_symbols, equations_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

_ACCEPTED = 1e-8
# An interior point makes only the product of a slack and its multiplier that small.
_INTERIOR = _ACCEPTED**0.5
_NEAR = 0.5  # the share of its level and first gap by which a free end may miss the steady state


class Fallback:
    """Methods take one node: a `NodeInputs` without the leading axis."""

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        periods: int,
        ending: Ending,
        weights: Floats,
        nearest: bool,
        poles: Poles,
        units: Units,
    ) -> None:
        self._poles, self._units, self._scales = poles, units, Scales(model, steady)
        self._model, self._steady, self._periods = model, steady, periods
        self._ending, self._weights, self._nearest = ending, weights, nearest
        self._constants = steady.constants(model)
        self._valued = bool(model.planner and model.planner.terminal is not None)

    @functools.cached_property
    def _planner(self) -> PlannerProblem:
        return PlannerProblem(
            self._model, self._constants, self._periods, self._scales, self._units
        )

    @functools.cached_property
    def _equilibrium(self) -> EquilibriumProblem:
        return EquilibriumProblem(
            self._model,
            self._constants,
            self._periods,
            self._ending,
            self._nearest,
            self._scales,
            self._units,
        )

    @functools.cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self._model, self._planner)

    def are_maxima(self, nodes: NodeInputs, paths: Floats) -> Booleans:
        """Unlike the other methods, this takes many nodes."""
        return self._curvature(nodes.before, nodes.given, paths)

    def solve(self, node: NodeInputs, guess: Floats, state: Floats) -> tuple[Floats, float]:
        """Return the path and its discounted objective, or raise NumericalError."""
        if reason := why_no_ipopt():
            raise self._failure(state, f"IPOPT might solve it, but {reason}")
        problem = self._planner if self._valued else self._equilibrium
        resting = guess.copy()
        resting[:, self._model.carried] = node.before[0, self._model.carried]
        # Any exact stationary point would hold IPOPT, even a minimum, so later starts are moved.
        jitter = 1 + 0.01 * np.random.default_rng(0).standard_normal(guess.shape)
        declared = np.array([item.guess for item in self._model.variables])
        failures = []
        starts = [
            guess,
            resting,
            (declared + 1e-3 * self._scales.variables * (declared == 0)) * jitter,
        ]
        for start in starts if self._model.planner else starts[:1]:
            attempt = problem.solve(node.before[0], node.given, node.after[0], start)
            if self._valued:
                self._add_forecasts(node, attempt.path)
            errors = self._errors(node, attempt.path, interior=self._valued)
            if errors.max() > _ACCEPTED:
                cause = "the problem is infeasible" if attempt.infeasible else "no solver converged"
                failures.append((errors.max(), cause + self._worst(errors)))
            elif not (self._valued or self._closes(node, attempt)):
                failures.append((0.0, "no path was found that returns to the steady state"))
            elif beyond := self._beyond_a_pole(node, attempt.path):
                failures.append((0.0, f"the solution found {beyond}"))
            elif self._model.planner and np.isnan(self._objective(node, attempt.path)):
                failures.append((0.0, "the objective has no value on the path that was found"))
            elif self._model.planner and not self.are_maxima(node[None], attempt.path[None])[0]:
                failures.append((0.0, "the solution found is a stationary point, but no maximum"))
            else:
                return attempt.path, self._objective(node, attempt.path)
        raise self._failure(state, min(failures)[1])

    def newton_failure(self, node: NodeInputs, outcome: Outcome, state: Floats) -> NumericalError:
        cause = "Newton's method found a stationary point that is no maximum"
        if not outcome.solved[0]:
            errors = self._errors(node, outcome.values[0], interior=False)
            cause = "Newton's method did not converge" + self._worst(errors)
        elif beyond := self._beyond_a_pole(node, outcome.values[0]):
            cause = f"Newton's method found a solution that {beyond}"
        if reason := why_no_ipopt():
            return self._failure(state, f"{cause}. IPOPT might solve it, but {reason}")
        return self._failure(state, f"{cause}. Try --solver auto")

    def _closes(self, node: NodeInputs, attempt: Attempt) -> bool:
        """An explosive path meets every equation too: only its end tells it from the true one."""
        ending, (last, after) = self._ending, attempt.path[-2:]
        found, usual = after[ending.forward], self._steady.variables[ending.forward]
        sizes = self._scales.variables[ending.forward]
        gaps = np.abs(found - node.after[0, ending.forward] - ending.rule() @ last)
        if self._nearest:  # the end is free, but must be the nearest, and near
            start = np.abs(attempt.path[0, ending.forward] - usual)
            return attempt.converged and bool(
                (gaps <= _NEAR * (np.abs(usual) + start) + 1e-6 * sizes).all()
            )
        return bool((gaps <= _ACCEPTED * np.maximum(np.abs(found), sizes)).all())

    def _beyond_a_pole(self, node: NodeInputs, path: Floats) -> str | None:
        pole = self._poles.crossed(node.before[None], node.given[None], path[None])[0]
        if pole < 0:
            return None
        return f'gives a denominator in "{self._poles.places[pole]}" the opposite of its usual sign'

    def _failure(self, state: Floats, cause: str) -> NumericalError:
        where = describe_state(self._model, state, self._steady.states(self._model))
        return NodeError(f"cannot solve the node {where}: {cause}")

    def _worst(self, errors: Floats) -> str:
        period, row = np.unravel_index(np.argmax(errors), errors.shape)
        size = f"off by {errors.max():.2g}" if np.isfinite(errors.max()) else "not a number"
        return f'; the worst equation is "{self._model.equations[row].name}" in period {period}, {size}'

    def _point(self, node: NodeInputs, path: Floats) -> list[Floats]:
        whole = np.vstack([node.before, path])
        return [whole[:-2], whole[1:-1], whole[2:], node.given[:-1], node.given[1:]]

    def _add_forecasts(self, node: NodeInputs, path: Floats) -> None:
        """The planner does not choose these. Each may read those before it."""
        for column, item in enumerate(self._model.variables):
            if item.role == "forecast":
                path[:-1, column] += self._residuals(node, path)[:, column]

    def _residuals(self, node: NodeInputs, path: Floats) -> Floats:
        equations, settled = equations_of(self._model), self._steady.point[-1]
        point = self._point(node, path)
        residuals = equations.residuals(*point, settled)
        residuals[-1] = equations.residuals(*(array[-1] for array in point), settled, last=True)
        return residuals

    def _errors(self, node: NodeInputs, path: Floats, interior: bool) -> Floats:
        """Return unit-free residuals (periods, equations), with infinity for NaN."""
        model, residuals = self._model, self._residuals(node, path) * self._weights.T
        if interior and model.planner:
            # IPOPT's tolerance is in present value; feasibility and signs get no such allowance.
            discounts = self._planner.discounts[:, None]
            residuals[:, self._planner.choices] *= discounts / 10
            rows = [model.position[c.name] for c in model.planner.constraints if not c.equality]
            gaps = residuals[:, rows]
            allowed = discounts * _INTERIOR / np.maximum(self._weights.T[:, rows], 1)
            residuals[:, rows] = np.where(gaps > 0, gaps * allowed, gaps)
        return np.nan_to_num(np.abs(residuals), nan=np.inf, posinf=np.inf)

    @functools.cached_property
    def _utilities(self) -> Program:
        model, planner = self._model, self._model.planner
        assert planner
        inputs = dated_symbols(model)
        return Program([planner.objective, planner.terminal or ZERO], inputs, self._constants)

    def _objective(self, node: NodeInputs, path: Floats) -> float:
        if not self._model.planner:
            return np.nan
        flow, final = self._utilities(*self._point(node, path)).T
        discounts = self._planner.discounts
        return float(flow @ discounts + final[-1] * discounts[-1] * self._planner.discount)
