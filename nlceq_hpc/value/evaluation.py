"""Policy evaluation: solve the linear equation V = reward + discount * E V' for a polynomial V.

This is Galerkin's method on simulated nodes, or least-squares temporal differences. It asks for the
policy only once at each node, so it serves a policy of any kind and width.
"""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.analysis.pilot_simulation import pilot_histories, random_drivers
from nlceq_hpc.approximation import Box, Quadrature
from nlceq_hpc.approximation.frame import unit_cube
from nlceq_hpc.approximation.grids.scattered import ScatteredGrid
from nlceq_hpc.approximation.rule_ladder import rule_at
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, Basis, chunks
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Arrays, Floats, Integers, finite
from nlceq_hpc.numerics.krylov import gmres
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.value.bellman_terms import BellmanTerms, has_value
from nlceq_hpc.value.polynomial import Coordinates, ValuePolynomial, regime_count

_NODES, _ALL_NODES, _FEWEST_NODES = 2000, 40_000, 40  # in each regime, and in all together
_NODES_A_TERM = 4
_MOST_TERMS = 300  # beyond the second degree
_HELD_OUT = 5  # one node in so many is kept to choose the degree
_PERIODS, _FENCE = 48, 3.0  # of a history, and how many radii of the domain it may stray
_GAIN = 0.7  # the share of the residual that more terms must get below
_BEHIND = 10  # coordinates whose residual is so many times the others' are given up
_NUMBERS_AT_ONCE = 2**21


class PolicyValue:
    """The value of following `policy` for ever. It is fitted on `domain` when first asked for."""

    def __init__(self, policy: Policy, domain: Box, stored: Arrays | None = None) -> None:
        self._policy, self._domain = policy, domain
        self._fit = ValuePolynomial.restore(policy.model, stored) if stored else None

    def __call__(self, states: Floats) -> Floats:
        """Return (points,), which is NaN if the policy has too few states with a value."""
        self._fit = self._fit or _evaluated(self._policy, self._domain)
        return self._fit(states) if self._fit else np.full(len(states), np.nan)

    def to_arrays(self) -> Arrays:
        return self._fit.to_arrays() if self._fit else {}


def give_value(policy: Policy, domain: Box, stored: Arrays | None = None) -> None:
    """Let a planner's policy answer `value`. This costs nothing until it is asked."""
    if policy.evaluated is None and (stored or has_value(policy.model)):
        policy.evaluated = PolicyValue(policy, domain, stored)


@dataclass(frozen=True)
class _Nodes:
    """One regime's nodes, with the two sides of the Bellman equation there."""

    states: Floats
    variables: Floats
    rewards: Floats
    discounts: Floats


def _evaluated(policy: Policy, domain: Box) -> ValuePolynomial | None:
    """Raise the degree for as long as that lowers the residuals at nodes that were held out."""
    model, terms = policy.model, BellmanTerms(policy)
    with np.errstate(all="ignore"):
        nodes = _nodes(policy, domain, terms)
    if min(len(own.states) for own in nodes) < 2 * _HELD_OUT:
        return None
    shocks = policy.processes.loading.shape[1]
    rule = rule_at(1 if shocks <= 2 else 0, np.ones(shocks) / np.sqrt(shocks or 1), False)
    every = np.vstack([own.states for own in nodes])
    most = min(len(every) // (len(nodes) * _NODES_A_TERM), _MOST_TERMS)
    plain, logs = (Coordinates.around(model, every, bent) for bent in (False, True))
    rivals, best, least, stalls = [plain, logs][: 1 + logs.bends.any()], None, np.inf, 0
    for powers in plain.term_sets(most):
        tried = [_solved(policy, terms, nodes, rule, own, powers) for own in rivals]
        residual, fit = min(tried, key=lambda found: found[0])
        rivals = [own.coordinates for other, own in tried if other <= _BEHIND * residual]
        stalls = 0 if residual < _GAIN * least else stalls + 1
        if not stalls:
            best, least = fit, residual
        if stalls == 2:
            break
    return best


def _nodes(policy: Policy, domain: Box, terms: BellmanTerms) -> list[_Nodes]:
    """Fill the domain, and add where the policy leads from it, which the value there depends on."""
    model, processes, rng = policy.model, policy.processes, np.random.default_rng(2**31 + 7)
    regimes, size = regime_count(model), domain.dimensions
    fewest = len(
        next(Coordinates.around(model, np.ones((1, len(model.states))), False).term_sets(0))
    )
    count = max(min(_NODES, _ALL_NODES // regimes), _FEWEST_NODES, _NODES_A_TERM * fewest)
    spread = np.hstack([domain.sample(count, rng), processes.random_levels(count, rng)])
    histories = -(-count // (3 * _PERIODS))
    followed = pilot_histories(
        policy, spread[:histories], *random_drivers(policy, _PERIODS, histories, rng)
    )[0][1:].reshape(-1, len(model.states))
    near = np.abs(domain.to_unit(followed[:, :size])).max(axis=1, initial=0) < _FENCE
    points = rng.permutation(np.vstack([followed[near], spread[near.sum() :]]))
    found = []
    for regime in range(regimes):
        if regimes > 1:
            points[:, size:] = processes.levels[regime]
        variables = policy(points)
        rewards = terms.reward(points, variables)
        kept = np.isfinite(rewards) & finite(variables[:, model.carried])
        found.append(
            _Nodes(points[kept], variables[kept], rewards[kept], terms.discounts(points[kept]))
        )
    return found


def _solved(
    policy: Policy,
    terms: BellmanTerms,
    nodes: list[_Nodes],
    rule: Quadrature,
    coordinates: Coordinates,
    powers: Integers,
) -> tuple[float, ValuePolynomial]:
    """Return the mean residual at the nodes that were held out, and the polynomial."""
    box = unit_cube(coordinates(nodes[0].states[:1]).shape[1])
    basis = Basis(CHEBYSHEV, powers, box.centre, box.radius)
    transition = policy.processes.transition if len(nodes) > 1 else np.ones((1, 1))
    fitted, held = [], []
    for own in nodes:
        unit, out = coordinates(own.states), len(own.states) // _HELD_OUT
        sides = np.column_stack([own.rewards, _expected(terms, own, rule, coordinates, basis)])
        fitted.append(ScatteredGrid(unit[out:], powers).fit(sides[out:]).coefficients)
        held.append((basis.expand(unit[:out], slice(None)).T, sides[:out].copy()))
    rewards, ahead = np.array(fitted)[:, :, 0], np.array(fitted)[:, :, 1:]

    def bellman(coefficients: Floats) -> Floats:
        return coefficients - (ahead @ (transition @ coefficients)[:, :, None])[:, :, 0]

    steps = min(rewards.size, 300 + (policy.last_period or 0))
    found = gmres(bellman, rewards, 1e-13 * float(np.linalg.norm(rewards)), steps)[0]
    residuals = [
        today @ now - sides @ np.r_[1, later]
        for (today, sides), now, later in zip(held, found, transition @ found)
    ]
    residual = np.nan_to_num(np.abs(np.concatenate(residuals)).mean(), nan=np.inf)
    series = Series(box, basis, np.ascontiguousarray(found.T))
    return float(residual), ValuePolynomial(coordinates, series)


def _expected(
    terms: BellmanTerms, nodes: _Nodes, rule: Quadrature, coordinates: Coordinates, basis: Basis
) -> Floats:
    """Return the discounted expectation of each term tomorrow, (nodes, terms)."""
    found, draws = np.empty((len(nodes.states), basis.size)), len(rule.weights)
    for rows in chunks(0, len(found), max(_NUMBERS_AT_ONCE // (draws * basis.size), 1)):
        later = terms.successors(nodes.states[rows], nodes.variables[rows], rule)
        values = basis.expand(coordinates(later.reshape(-1, later.shape[2])), slice(None))
        found[rows] = (values.reshape(basis.size, -1, draws) @ rule.weights).T
    return np.where(nodes.discounts[:, None] > 0, found * nodes.discounts[:, None], 0)
