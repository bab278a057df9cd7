"""The deterministic steady state, found numerically from the model's guesses."""

import functools
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING, smoothings
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import Expr
from nlceq_hpc.numerics.damped_newton import Step, damped_newton
from nlceq_hpc.steady_state.equations import (
    CURRENT,
    LAGS,
    LEADS,
    SETTLED,
    equations_of,
    steady_symbols,
)
from nlceq_hpc.steady_state.processes import law_slopes, processes_of

_TOLERANCE = 1e-13
_ACCEPTED = 1e-10


@dataclass(frozen=True)
class SteadyState:
    """Values of the variables and exogenous states. With a `failure`, they are only guesses."""

    variables: Floats
    exogenous: Floats
    failure: str | None = None

    @property
    def point(self) -> tuple[Floats, ...]:
        """The arguments that `Equations` takes."""
        y, z = self.variables, self.exogenous
        return y, y, y, z, z, np.concatenate([y, z])

    def states(self, model: Model) -> Floats:
        """A Markov chain never rests at its mean, so it takes its first value."""
        continuous = self.exogenous[: len(self.exogenous) - len(model.chains)]
        levels = [chain.values[0] for chain in model.chains.values()]
        return np.concatenate([self.variables[model.carried], continuous, levels])

    def constants(self, model: Model) -> dict[Expr, float]:
        """The values of the parameters, and of the steady-state symbols."""
        return model.constants | dict(zip(steady_symbols(model), self.point[-1].tolist()))

    def require(self, purpose: str) -> "SteadyState":
        if self.failure:
            raise InputError(f"no steady state was found, and {purpose} needs one: {self.failure}")
        return self


@functools.lru_cache(maxsize=4)
def steady_state(model: Model) -> SteadyState:
    with np.errstate(all="ignore"):
        exogenous, failure = _exogenous(model)
        search = _Search(model, exogenous)
        guess = search.with_multipliers(np.array([item.guess for item in model.variables]))
        if failure:
            return SteadyState(guess, exogenous, failure)
        for attempt in (search.newton, search.smoothly, search.damped):
            found, settled = attempt(guess)
            if settled:
                return SteadyState(np.where(np.abs(found) < 1e-20, 0.0, found), exogenous)
        return SteadyState(guess, exogenous, search.diagnose(guess, found))


def guessing_from(model: Model, near: SteadyState) -> Model:
    """Return the model, with the search for its steady state to start from another's."""
    variables = (
        item if near.failure or item.role == "terminal" else replace(item, guess=value)
        for item, value in zip(model.variables, near.variables.tolist())
    )
    return replace(model, variables=tuple(variables))


def _exogenous(model: Model) -> tuple[Floats, str | None]:
    processes, states = processes_of(model), model.exogenous_states
    guess = np.array([state.guess for state in states], dtype=float)
    size = processes.continuous
    long_run = (processes.transition + np.eye(len(processes.levels))) / 2  # removes cycles
    for _ in range(40):
        long_run = long_run @ long_run
        long_run /= long_run.sum(axis=1, keepdims=True)
    z = np.concatenate([guess[:size], long_run[0] @ processes.levels])
    if not size:
        return z, None
    calm = np.zeros(len(model.shocks))

    def gap(z: Floats) -> Floats:
        return processes.advance(z, calm) - z[:size]

    def propose(z: Floats) -> Step | None:
        slopes = law_slopes(model, z)[0][:size, :size]
        if not (np.isfinite(gap(z)).all() and np.isfinite(slopes).all()):
            return Step(0 * z, lambda _: False)
        if (np.abs(gap(z)) <= 1e-15 * (1 + np.abs(z[:size]))).all():
            return None
        step = np.linalg.lstsq(np.eye(size) - slopes, gap(z))[0]
        return Step(np.r_[step, 0 * z[size:]], lambda trial: not np.isnan(gap(trial)).any())

    z, ending = damped_newton(z, propose, 60, halvings=60)
    if ending != "settled":
        name = states[np.argmax(np.nan_to_num(np.abs(gap(z)), nan=np.inf))].name
        return guess, (
            f'exogenous state "{name}" does not settle at any value near its guess. A trend needs '
            "a law that settles, or a planner's terminal value and a domain for every state"
        )
    slopes = law_slopes(model, z)[0][:size, :size]
    diagonal = not (slopes - np.diag(np.diag(slopes))).any()
    roots, vectors = (np.diag(slopes), np.eye(size)) if diagonal else np.linalg.eig(slopes)
    worst = np.argmax(np.abs(roots))
    if abs(roots[worst]) <= 1 + 1e-6:
        return z, None
    name = states[np.argmax(np.abs(vectors[:, worst]))].name
    return guess, f'"{name}" grows by a factor of {abs(roots[worst]):.6g} a period; detrend it'


class _Search:
    def __init__(self, model: Model, exogenous: Floats) -> None:
        self.model, self.exogenous = model, exogenous
        self.equations = equations_of(model)
        self.positive = np.array([name in self.equations.positive for name in model.variable_names])

    def _point(self, y: Floats) -> tuple[Floats, ...]:
        return SteadyState(y, self.exogenous).point

    def _residuals(self, y: Floats, smoothing: float = NO_SMOOTHING) -> Floats:
        return self.equations.residuals(*self._point(y), smoothing=smoothing)

    def _jacobian(self, y: Floats, smoothing: float = NO_SMOOTHING) -> Any:
        slopes = self.equations.slopes(*self._point(y), smoothing=smoothing)
        return self.equations.jacobian(slopes, LAGS, CURRENT, LEADS, SETTLED)

    def _weights(self, y: Floats) -> Floats:
        return 1 / self.equations.scales(*self._point(y))[0]

    def with_multipliers(self, y: Floats) -> Floats:
        """Guess the multipliers of equalities by least squares: the conditions are linear in them."""
        if not self.model.planner:
            return y
        chosen = [self.model.position[c.name] for c in self.model.planner.constraints if c.equality]
        rows = [i for i, item in enumerate(self.model.variables) if item.role != "multiplier"]
        if chosen:
            step = _least_squares(
                self._jacobian(y)[:, chosen][rows], self._residuals(y)[rows], 1e-14
            )
            y[chosen] -= np.nan_to_num(step)
        return y

    def newton(
        self, y: Floats, smoothing: float = NO_SMOOTHING, damping: float = 0
    ) -> tuple[Floats, bool]:
        """Newton's method with a line search, or Levenberg and Marquardt's if damped."""

        def propose(y: Floats) -> Step | None:
            weights = self._weights(y)
            residuals = weights * self._residuals(y, smoothing)
            if not np.abs(residuals).max() > _TOLERANCE:
                return None
            size = np.maximum(np.abs(y), np.where(self.positive, 0, 0.01))
            jacobian = (self._jacobian(y, smoothing) * weights[:, None] * size).tocsc()
            merit = float(residuals @ residuals)
            step = (
                _least_squares(jacobian, residuals, damping * merit + 1e-14)
                if damping
                else _solve(jacobian, residuals)
            )
            return Step(
                -size * step,
                lambda trial: np.sum((weights * self._residuals(trial, smoothing)) ** 2) < merit,
                np.where(self.positive & (y > 0), 0.1 * y, -np.inf),
            )

        y = damped_newton(y, propose, 300 if damping else 60)[0]
        guess = np.array([item.guess for item in self.model.variables])
        # Equations can also vanish as a positive variable runs off to zero or infinity.
        ran_off = self.positive & (guess > 0) & (np.abs(np.log10(y / guess)) > 9)
        worst = np.abs(self._weights(y) * self._residuals(y, smoothing)).max()
        return y, bool(worst <= _ACCEPTED and not ran_off.any())

    def smoothly(self, y: Floats) -> tuple[Floats, bool]:
        if not self.equations.kinked:
            return y, False
        for smoothing in smoothings(0.1, stride=2):
            y, settled = self.newton(y, smoothing)
            if not settled and smoothing < 0.1:
                return y, False
        return self.newton(y)

    def damped(self, y: Floats) -> tuple[Floats, bool]:
        return self.newton(y, damping=0.01)

    def diagnose(self, guess: Floats, found: Floats) -> str:
        names = [item.name for item in self.model.equations]
        broken = ~np.isfinite(self._residuals(guess))
        if broken.any():
            return f'equation "{names[np.argmax(broken)]}" is not finite at the guesses; give better ones'
        errors = np.nan_to_num(np.abs(self._weights(found) * self._residuals(found)), nan=np.inf)
        if errors.max() <= _ACCEPTED:
            return "the search ran off toward zero or infinity; give better guesses, or detrend"
        return (
            f'equation "{names[np.argmax(errors)]}" is still off by {errors.max():.2g}; '
            "give better guesses, or detrend the model"
        )


def _solve(matrix: Any, right: Floats) -> Floats:
    """Solve a sparse system; a singular one gives NaN."""
    from scipy.sparse.linalg import spsolve

    if not np.isfinite(matrix.data).all():
        return np.full(len(right), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return spsolve(matrix, right)


def _least_squares(matrix: Any, right: Floats, damping: float) -> Floats:
    """Solve by the augmented system, which stays sparse where the normal equations do not."""
    from scipy.sparse import csc_array

    (rows, columns), entries = matrix.shape, matrix.tocoo()
    diagonal, i, j = np.arange(rows + columns), entries.row, entries.col + rows
    values = np.r_[np.where(diagonal < rows, 1.0, -damping), entries.data, entries.data]
    augmented = csc_array((values, (np.r_[diagonal, i, j], np.r_[diagonal, j, i])))
    return _solve(augmented, np.r_[right, np.zeros(columns)])[rows:]
