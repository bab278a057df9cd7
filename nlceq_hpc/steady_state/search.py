"""The deterministic steady state, found numerically from the model's guesses."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Chain, Model
from nlceq_hpc.model.expressions import Expr
from nlceq_hpc.numerics.damped_newton import Step, damped_newton
from nlceq_hpc.steady_state.equations import equations_of, steady_symbols
from nlceq_hpc.steady_state.processes import law_slopes, processes_of
from nlceq_hpc.steady_state.strategies import Search
from nlceq_hpc.steady_state.typical_sizes import known_spreads


@dataclass(frozen=True)
class SteadyState:
    """Values of the variables and exogenous states. With a `failure`, they are only guesses.

    `trend` says that the cause is a state that grows or drifts.
    """

    variables: Floats
    exogenous: Floats
    failure: str | None = None
    trend: bool = False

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
        """The values of the parameters, the steady-state symbols and the sizes of kinks."""
        values = model.constants | dict(zip(steady_symbols(model), self.point[-1].tolist()))
        if model.kinked or any(item.role == "terminal" for item in model.variables):
            equations = equations_of(model)
            sizes = equations.sizes(self.point[-1]).kinks
            values |= dict(zip(equations.kinks.symbols.values(), sizes.tolist()))
        return values

    def require(self, purpose: str) -> "SteadyState":
        if self.failure:
            raise InputError(f"no steady state was found, and {purpose} needs one: {self.failure}")
        return self


@functools.lru_cache(maxsize=4)
def steady_state(model: Model) -> SteadyState:
    with np.errstate(all="ignore"):
        exogenous, failure = _exogenous(model)
        search = Search(model, exogenous)
        found = failure or search.run()
    if isinstance(found, str):
        return SteadyState(search.guess, exogenous, found, bool(failure) or search.drifts)
    return SteadyState(found, exogenous)


def guessing_from(model: Model, near: SteadyState) -> Model:
    """Return the model, with the search for its steady state to start from another's."""
    variables = (
        item if near.failure or item.role == "terminal" else replace(item, guess=value)
        for item, value in zip(model.variables, near.variables.tolist())
    )
    return replace(model, variables=tuple(variables))


def _long_run_mean(chain: Chain) -> float:
    """The chain's mean in the long run, from its first value."""
    long_run = (np.array(chain.transition) + np.eye(len(chain.values))) / 2  # removes cycles
    for _ in range(40):
        long_run = long_run @ long_run
        long_run /= long_run.sum(axis=1, keepdims=True)
    return float(long_run[0] @ np.array(chain.values))


def _exogenous(model: Model) -> tuple[Floats, str | None]:
    processes, states = processes_of(model), model.exogenous_states
    guess = np.array([state.guess for state in states], dtype=float)
    size = processes.continuous
    means = {chain: _long_run_mean(chain) for chain in set(model.chains.values())}
    z = np.concatenate([guess[:size], [means[chain] for chain in model.chains.values()]])
    if not size:
        return z, None
    calm = np.zeros(len(model.shocks))

    def gap(z: Floats) -> Floats:
        return processes.advance(z, calm) - z[:size]

    spreads = known_spreads(model, z)[len(model.variables) :]

    def units(z: Floats) -> Floats:
        found = np.maximum(np.abs(z), spreads)[:size]
        return np.where(found > 0, found, np.where(gap(z) != 0, np.abs(gap(z)), 1.0))

    def propose(z: Floats) -> Step | None:
        slopes = law_slopes(model, z)[0][:size, :size]
        if not (np.isfinite(gap(z)).all() and np.isfinite(slopes).all()):
            return Step(0 * z, lambda _: False)
        unit = units(z)
        if (np.abs(gap(z)) <= 1e-14 * unit).all():
            return None
        scaled = np.eye(size) - slopes * unit / unit[:, None]
        step = unit * np.linalg.lstsq(scaled, gap(z) / unit, rcond=1e-12)[0]
        step = np.where(np.abs(z[:size] + step) < 1e-13 * np.abs(step), -z[:size], step)
        return Step(np.r_[step, 0 * z[size:]], lambda trial: not np.isnan(gap(trial)).any())

    z, ending = damped_newton(z, propose, 60, halvings=60)
    if ending != "settled":
        name = states[np.argmax(np.nan_to_num(np.abs(gap(z)) / units(z), nan=np.inf))].name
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
