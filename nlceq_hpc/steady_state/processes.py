"""How exogenous states move: laws of motion with normal shocks, and Markov chains."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import gradient, rewrite, substitute
from nlceq_hpc.model.definition import Chain, Model
from nlceq_hpc.model.expressions import EXOGENOUS, SHOCK, ZERO, Expr, apply, symbol, total

MOST_REGIMES = 10_000


class Processes:
    """Exogenous states are the continuous ones, then one for each Markov chain.

    A regime is a joint state of the chains: `levels` is (regimes, chains), and `transition` is
    (regimes, regimes). With no chain there is one regime. Those lists exist only if the regimes are
    few enough to be `listed`; `step`, `path`, `chain_states` and `random_levels` work chain by chain
    for any number. `loading` (shocks, factors) turns independent standard normals into shocks.
    """

    def __init__(self, model: Model) -> None:
        self.laws = [state.law for state in model.exogenous_states if state.law]
        self.continuous = len(self.laws)
        self.chain_names, self.chains = list(model.chains), list(model.chains.values())
        self.listed = math.prod(len(chain.values) for chain in self.chains) <= MOST_REGIMES
        self._ladders = [_ladder(chain) for chain in self.chains]
        deviations = np.array(model.deviations)
        self.loading = np.diag(deviations)[:, deviations > 0]
        if model.correlations:
            self.loading = _square_root(model.covariance)
        self._law = Program(self.laws, _inputs(model), model.constants)
        self._names = model.shocks

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"laws": None}

    @functools.cached_property
    def levels(self) -> Floats:
        return np.array([*itertools.product(*(chain.values for chain in self._listed_chains()))])

    @functools.cached_property
    def transition(self) -> Floats:
        joint: Floats = np.ones((1, 1))
        for chain in self._listed_chains():
            joint = np.kron(joint, chain.transition)
        return joint

    def _listed_chains(self) -> list[Chain]:
        if not self.listed:
            raise InputError(
                f"the {len(self.chains):,} Markov chains have more than {MOST_REGIMES:,} joint states, "
                "and this method has to list them; the default method draws them instead"
            )
        return self.chains

    @property
    def is_random(self) -> bool:
        """Whether anything about tomorrow is unknown today."""
        uncertain = any(chance % 1 for c in self.chains for row in c.transition for chance in row)
        return bool(self.loading.size) or uncertain

    def random_levels(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw (count, chains), with every regime equally likely."""
        if self.listed:
            return self.levels[rng.integers(len(self.levels), size=count)]
        return np.column_stack([rng.choice(chain.values, count) for chain in self.chains])

    def advance(self, today: Floats, shocks: Floats, out: Floats | None = None) -> Floats:
        """Return tomorrow's continuous states from (..., exogenous) and (..., shocks)."""
        return self._law(today, shocks, out=out)

    def step(self, today: Floats, shocks: Floats, chances: Floats | None) -> Floats:
        """Move (points, exogenous) on. Uniform `chances` draw the regimes; without, they stay."""
        if not self.chains:
            return self.advance(today, shocks)
        if not self.listed:
            return np.hstack([self.advance(today, shocks), self._each_moved(today, chances)])
        regimes = self.regimes(today)
        if chances is not None:
            regimes = (chances[:, None] > np.cumsum(self.transition[regimes], axis=1)[:, :-1]).sum(
                axis=1
            )
        return np.hstack([self.advance(today, shocks), self.levels[regimes]])

    def _each_moved(self, today: Floats, chances: Floats | None) -> Floats:
        places = self.chain_states(today)
        if chances is not None:
            for k, own in enumerate(_independent(chances, len(self.chains))):
                sums = np.cumsum(self.chains[k].transition, axis=1)[places[:, k], :-1]
                places[:, k] = (own[:, None] > sums).sum(axis=1)
        return np.column_stack([np.take(c.values, at) for c, at in zip(self.chains, places.T)])

    def regimes(self, states: Floats) -> Integers:
        """Return the regime of each row of states, whose last columns are the chains'."""
        regime = np.zeros(len(states), dtype=int)
        for chain, places in zip(self._listed_chains(), self.chain_states(states).T):
            regime = regime * len(chain.values) + places
        return regime

    def chain_states(self, states: Floats) -> Integers:
        """Return the place of each chain among its own values, (points, chains)."""
        places = np.empty((len(self.chains), len(states)), dtype=int)
        for k, (order, values, between, slack) in enumerate(self._ladders, -len(self.chains)):
            column = states[:, k]
            nearest = between.searchsorted(column)
            if not (near := np.abs(column - values[nearest]) <= slack).all():
                listed = ", ".join(f"{value:.10g}" for value in self.chains[k].values[:12])
                raise InputError(
                    f'"{self.chain_names[k]}" is {column[~near][0]:g}, but this Markov chain '
                    f"takes only the values {listed}"
                )
            places[k] = order[nearest]
        return places.T

    def path(self, start: Floats, periods: int, shocks: Floats | None = None) -> Floats:
        """Follow (nodes, exogenous) to (nodes, periods + 1, exogenous); chains in expectation.

        Row t of `shocks` (dates, shocks) arrives in period t + 1. Later shocks are zero.
        """
        path = np.empty((periods + 1, start.shape[1], len(start))).transpose(2, 0, 1)
        path[:, 0] = start
        for k, (chain, places) in enumerate(zip(self.chains, self.chain_states(start).T)):
            expected, transition = [np.array(chain.values)], np.array(chain.transition)
            for _ in range(periods):
                expected.append(transition @ expected[-1])
            path[:, :, self.continuous + k] = np.stack(expected, axis=1)[places]
        dated = np.zeros((periods, len(self._names)))
        if shocks is not None:
            dated[: len(shocks)] = shocks[:periods]
        # Each period's output is the next period's input, and the tape takes periods in order.
        by_period = path.transpose(1, 0, 2)
        out = by_period[1:, :, : self.continuous]
        self._law(by_period[:-1], dated[:, None], out=out, in_order=True)
        return path


@functools.lru_cache(maxsize=4)
def processes_of(model: Model) -> Processes:
    return Processes(model)


def law_slopes(model: Model, today: Floats) -> tuple[Floats, Floats]:
    """Differentiate tomorrow's exogenous states by today's, and by the shocks.

    A chain gets the persistence of the best straight line through its expected values.
    """
    inputs = _inputs(model)
    place = {item: column for column, item in enumerate([*inputs[0], *inputs[1]])}
    slopes = np.zeros((len(today), len(place)))
    entries = {}
    for row, state in enumerate(model.exogenous_states):
        if state.chain:
            slopes[row, row] = _persistence(state.chain)
        for by, slope in gradient(state.law or ZERO, EXOGENOUS | SHOCK).items():
            entries[row, place[by]] = slope
    if entries:
        program = Program(list(entries.values()), inputs, model.constants)
        slopes[tuple(np.array(list(entries)).T)] = program(today, np.zeros(len(model.shocks)))
    return slopes[:, : len(today)], slopes[:, len(today) :]


def with_risk_drift(model: Model) -> Model:
    """Lower the logarithm of each log process by half its variance a period."""
    place = {symbol("shock", name): k for k, name in enumerate(model.shocks)}

    def drift(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if item.op != "exp":
            return None
        slopes = gradient(args[0], SHOCK).items()
        variance = total(
            float(model.covariance[place[a], place[b]]) * x * y
            for a, x in slopes
            for b, y in slopes
        )
        return apply("exp", args[0] - variance / 2)

    laws = [state.law or ZERO for state in model.states]
    drifted = rewrite(laws, drift, SHOCK)
    if drifted == laws and any(law.flags & SHOCK for law in laws):
        raise InputError("the risk drift needs an exogenous process in logarithms; there is none")
    return _with_laws(model, drifted)


def with_shock_means(model: Model, means: dict[str, float]) -> Model:
    """Shift shocks for good, which moves the steady state."""
    shifts = {symbol("shock", name): symbol("shock", name) + mean for name, mean in means.items()}
    return _with_laws(model, substitute([state.law or ZERO for state in model.states], shifts))


def _with_laws(model: Model, laws: list[Expr]) -> Model:
    states = (replace(s, law=law) if s.law else s for s, law in zip(model.states, laws))
    return replace(model, states=tuple(states))


def _inputs(model: Model) -> list[list[Expr]]:
    return [model.dated_exogenous(0), [symbol("shock", name) for name in model.shocks]]


def _independent(chances: Floats, count: int) -> Floats:
    """Make `count` uniform numbers from the bits of each one, by the SplitMix64 generator."""
    steps = np.arange(1, count + 1, dtype=np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    bits = np.ascontiguousarray(chances, dtype=float).view(np.uint64) + steps
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**53


def _ladder(chain: Chain) -> tuple[Integers, Floats, Floats, float]:
    """Return the order of the values, the sorted values, their midpoints, and a tolerance."""
    order = np.argsort(chain.values)
    values = np.array(chain.values, dtype=float)[order]
    return order, values, (values[1:] + values[:-1]) / 2, 1e-6 * float(np.abs(values).max())


def _persistence(chain: Chain) -> float:
    values = np.array(chain.values) - np.mean(chain.values)
    return values @ np.array(chain.transition) @ values / (values @ values or 1.0)


def _square_root(covariance: Floats) -> Floats:
    """Cholesky's factor, without the columns that a singular covariance leaves empty."""
    rest, columns = covariance.copy(), []
    for k in range(len(rest)):
        if rest[k, k] > 1e-12 * covariance[k, k]:
            columns.append(rest[:, k] / np.sqrt(rest[k, k]))
            rest -= np.outer(columns[-1], columns[-1])
    return np.array(columns).reshape(-1, len(rest)).T
