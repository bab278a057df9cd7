"""Projection for small models: choose polynomials whose residuals meet a condition, by Newton."""

import math
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.grids.galerkin import WeightedGrid, weighted_sizes
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.integration.expectations import Expectations, quadrature
from nlceq_hpc.methods.projection.residuals import Residuals
from nlceq_hpc.methods.starting_policy import require_finite, starting_policy
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import FUTURE
from nlceq_hpc.numerics.damped_newton import Step, damped_newton
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.fitted import fit_policy
from nlceq_hpc.policies.fitted_quantities import Targets
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import ProjectionSettings
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import steady_state

MAX_DIMENSIONS = 8
MAX_COEFFICIENTS = 5000
MAX_NUMBERS = 100_000_000  # in the Jacobian, or in the polynomials at tomorrow's states
# The nodes and weights of each condition. Under uniform weights, being orthogonal to the basis
# is being orthogonal to the monomials, which is the method of moments.
_RULES = {
    "collocation": "square",
    "galerkin": "chebyshev",
    "parameterised-expectations": "chebyshev",
    "moments": "uniform",
    "least-squares": "uniform",
}
_LEAST_GAIN = 0.01


def solve(problem: Problem, work: Work) -> Result:
    model, settings = problem.model, problem.settings
    condition = settings.projection.condition
    with problem.clock("setup"):
        _check_applies(model)
        draws = quadrature(model, settings.risk.rule, settings.risk.nodes)
        solver = problem.node_solver(work.note)
        start = starting_policy(model, solver, problem.start)
        targets = expecting = Targets.choose(model, solver, "expectations", problem.centre)
        if condition != "parameterised-expectations" and settings.grid.fit != "expectations":
            targets = Targets.choose(model, solver, settings.grid.fit, problem.centre)
        degree = _degree(model, settings.projection, targets.count, len(draws))
        grid = WeightedGrid(problem.domain, degree, _RULES[condition])
        residuals = Residuals(model, solver.steady, targets, expecting, grid, draws)
    with problem.clock("solve"):
        values = _first_values(model, start, targets, residuals.states)
        require_finite(model, residuals.states, values, "projection found no start")
        system = _Conditions(residuals, grid, values, condition == "least-squares")
        first = system.at(system.first)
        fault = "the polynomials through the starting values give no finite residual"
        require_finite(model, residuals.states, first.residuals, fault)
        coefficients, facts = _newton(system, first, settings.projection, work)
    with problem.clock("fit"):
        values = (grid.design @ coefficients).transpose(1, 0, 2)
        policy = fit_policy(model, solver.steady, targets, grid, values)
    facts |= {"degree": degree, "coefficients": coefficients.size}
    return Result(policy, {"nodes": len(residuals.states), "projection": facts})


def _first_values(model: Model, start: Policy, targets: Targets, states: Floats) -> Floats:
    today = start(states)
    if targets.columns is not None:
        return today[:, targets.columns]
    expectations = Expectations(model, steady_state(model), targets.terms.integrands)
    return expectations(start, quadrature(model, "gauss-hermite", 1), states, today)[0][:, 0]


@dataclass(frozen=True)
class _Point:
    """`misses` are the conditions' values, and `norm` their length: NaN if any is undefined."""

    coefficients: Floats
    residuals: Floats
    misses: Floats
    norm: float


class _Conditions:
    """Weighs the residuals, each in units of its target's largest first value."""

    def __init__(
        self, residuals: Residuals, grid: WeightedGrid, values: Floats, least_squares: bool
    ) -> None:
        self.residuals, self.least_squares, self._grid = residuals, least_squares, grid
        largest = np.abs(values).max(axis=0)
        self.scales = np.where(largest > 1e-8, largest, 1.0)
        self.first = grid.projector @ values.reshape(-1, grid.size, values.shape[1])

    def at(self, coefficients: Floats) -> _Point:
        residuals = self.residuals(coefficients)
        misses = self._weighed(residuals[:, :, None])[:, 0]
        return _Point(coefficients, residuals, misses, float(np.linalg.norm(misses)))

    def step(self, point: _Point) -> tuple[Floats, float]:
        """Return Newton's step, and the norm that it promises."""
        jacobian = self._weighed(self.residuals.jacobian(point.coefficients, self.scales))
        if not np.isfinite(jacobian).all():
            raise np.linalg.LinAlgError
        if self.least_squares:
            step = np.linalg.solve(jacobian.T @ jacobian, -point.misses @ jacobian)
        else:
            step = np.linalg.solve(jacobian, -point.misses)
        promised = float(np.linalg.norm(point.misses + jacobian @ step))
        return step.reshape(point.coefficients.shape), promised

    def _weighed(self, array: Floats) -> Floats:
        """Map (regimes * nodes, targets, columns) to (conditions, columns)."""
        grid, columns = self._grid, array.shape[2]
        scaled = (array / self.scales[:, None]).reshape(-1, grid.size, len(self.scales) * columns)
        if self.least_squares:
            return (np.sqrt(grid.weights)[:, None] * scaled).reshape(-1, columns)
        return (grid.projector @ scaled).reshape(-1, columns)


def _newton(
    system: _Conditions, point: _Point, settings: ProjectionSettings, work: Work
) -> tuple[Floats, dict[str, float]]:
    facts, trial, last = {"iterations": 0.0}, point, 0 * point.coefficients

    def improves(coefficients: Floats) -> bool:
        nonlocal trial
        trial = system.at(coefficients)
        return trial.norm < point.norm

    def propose(_: Floats) -> Step | None:
        nonlocal point, last
        step, promised = system.step(point := trial)
        change = float(np.abs(step / system.scales).max())
        facts.update(iterations=int(facts["iterations"]) + 1, change=change)
        work.note(
            f"projection: step {facts['iterations']}, conditions {point.norm:.1e}, change {change:.1e}"
        )
        last = step * (change <= settings.tolerance)
        # At a kink the sum of squares is not smooth, and the steps never shrink to nothing.
        flat = system.least_squares and promised >= (1 - _LEAST_GAIN) * point.norm
        return None if flat or change <= settings.tolerance else Step(step, improves)

    try:
        found, ending = damped_newton(point.coefficients, propose, settings.max_iterations, 10)
        if ending == "settled":
            return found + last, facts
        tired = f"{settings.max_iterations} iterations were not enough"
        cause = "no step improves on the last" if ending == "stalled" else tired
    except np.linalg.LinAlgError:
        cause = "the coefficients are not determined"
    raise NumericalError(
        f"projection did not converge: {cause}. The conditions are off by {point.norm:.1e}. "
        "Try another projection.degree or projection.condition, or a domain that the states do not leave"
    )


def _check_applies(model: Model) -> None:
    dimensions = len(model.continuous_states)
    if dimensions > MAX_DIMENSIONS:
        raise InputError(
            f"this model is too large for projection: it has {dimensions:,} continuous states, "
            f"and the limit is {MAX_DIMENSIONS}"
        )
    if not dimensions or not any(item.residual.flags & FUTURE for item in model.equations):
        raise InputError("projection needs a continuous state, and an equation that looks ahead")


def _degree(model: Model, settings: ProjectionSettings, targets: int, draws: int) -> int:
    """Take the job's degree, or the highest that is quick. Refuse one past the limits."""
    regimes, dimensions = len(processes_of(model).levels), len(model.continuous_states)

    def sizes(degree: int) -> tuple[int, int]:
        nodes, terms = weighted_sizes(dimensions, degree, _RULES[settings.condition])
        widest = max(draws * (terms + regimes * len(model.variables)), regimes * terms * targets**2)
        return regimes * terms * targets, regimes * nodes * widest

    quick = (
        degree
        for degree in range(30 if model.kinked else 10, 2, -1)
        if sizes(degree)[0] <= MAX_COEFFICIENTS / 4 and sizes(degree)[1] <= MAX_NUMBERS / 4
    )
    degree = settings.degree or next(quick, 2)
    coefficients, numbers = sizes(degree)
    if coefficients > MAX_COEFFICIENTS or numbers > MAX_NUMBERS:
        raise InputError(
            f"this model is too large for projection of degree {degree}: it needs "
            f"{coefficients:,} coefficients and {math.ceil(numbers / 1e6):,} million numbers, and "
            f"the limits are {MAX_COEFFICIENTS:,} and {MAX_NUMBERS // 10**6} million. Lower "
            'projection.degree, or set risk.rule = "monomial"'
        )
    return degree
