"""Draws for the nodes. They differ from node to node, so that the fit averages their errors."""

import functools
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nlceq_hpc.approximation import Quadrature, gauss_hermite
from nlceq_hpc.approximation.rule_ladder import rule_at
from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.period.blockwise.motion import Motion
from nlceq_hpc.period.blockwise.successors import NodeDraws

FEW_SHOCKS = 3
_CHAIN_DRAWS = 12


@dataclass(frozen=True)
class DrawRule:
    """Each `level` about doubles the draws.

    Many shocks get Gauss's rule along `direction`, the combination that matters most. Across it every
    shock meets a whole one-shock rule, each in another order. `owners` lists (term, drawn chain) where
    a term's block has a chain of its own, whose chances are then exact. A job's `given` rule is kept.
    """

    motion: Motion
    direction: Floats
    kinked: bool
    owners: Integers
    terms: int
    level: int = 0
    given: Quadrature | None = None

    @functools.cached_property
    def _base(self) -> tuple[Quadrature, Floats | None]:
        """Return the rule that all nodes share, and the draws across it (draws, shocks) that they shuffle."""
        shocks = len(self.direction)
        if self.given or shocks <= FEW_SHOCKS:
            return self.given or rule_at(self.level, self.direction, self.kinked), None
        pairs = (4 if self.kinked else 3) * 2**self.level
        pairs = max(pairs, shocks) if 3 * pairs >= 2 * shocks else pairs
        return gauss_hermite(1, 3 + 2 * (self.level // 3)), _balanced(shocks, pairs)

    @property
    def _copies(self) -> int:
        rule, across = self._base
        wanted = _CHAIN_DRAWS * 2**self.level if len(self.motion.drawn) else 1
        return -(-wanted // (len(rule.weights) * (1 if across is None else len(across))))

    def __len__(self) -> int:
        rule, across = self._base
        return len(rule.weights) * (1 if across is None else len(across)) * self._copies

    def __call__(self, nodes: Floats, rng: np.random.Generator) -> NodeDraws:
        (rule, across), count = self._base, nodes.shape[1]
        normals, weights = np.broadcast_to(rule.nodes, (count, *rule.nodes.shape)), rule.weights
        if across is not None:
            shocks = len(self.direction)
            order = rng.permuted(np.tile(np.arange(shocks), (count, 1)), axis=1)
            own = across[:, order].transpose(1, 0, 2) * rng.choice([-1.0, 1.0], (count, 1, shocks))
            own -= (own @ self.direction)[:, :, None] * self.direction
            normals = (rule.nodes * self.direction)[:, None] + own[:, None]
            normals = normals.reshape(count, -1, shocks)
            weights = weights.repeat(len(across)) / len(across)
        normals = np.tile(normals, (1, self._copies, 1))
        weights = np.tile(weights, self._copies) / self._copies
        return NodeDraws(normals, *self._chains(nodes, weights, rng))

    def _chains(
        self, nodes: Floats, weights: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Sample each chain systematically, in an order of its own."""
        motion, shape = self.motion, (nodes.shape[1], len(weights))
        levels, factors = np.empty((2, len(motion.drawn), *shape))
        if not len(motion.drawn):
            return levels, weights[None, None]
        today = motion.processes.chain_states(nodes[: motion.states].T)
        for k, number in enumerate(motion.drawn):
            chain = motion.processes.chains[number]
            chances = np.array(chain.transition)[today[:, number]]
            order = rng.permuted(np.tile(np.arange(shape[1]), (shape[0], 1)), axis=1)
            shares = weights[order].cumsum(axis=1) - weights[order] * rng.random((shape[0], 1))
            shares = np.take_along_axis(shares, order.argsort(axis=1), axis=1)
            places = (shares[:, :, None] > chances.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
            drawn = weights @ (places[:, :, None] == np.arange(chances.shape[1]))
            levels[k] = np.take(chain.values, places)
            factors[k] = np.take_along_axis(chances / np.maximum(drawn, 1e-300), places, axis=1)
        by_term = np.tile(weights, (self.terms, shape[0], 1))
        np.multiply.at(by_term, self.owners[:, 0], factors[self.owners[:, 1]])
        return levels, by_term / by_term.sum(axis=2, keepdims=True)


def one_shock_rule(pairs: int) -> Floats:
    """Return the positive half of equally likely values, whose first five moments are the normal's."""
    if pairs == 3:
        return np.array([0, 0, np.sqrt(3)])
    quantiles = np.array(
        [NormalDist().inv_cdf(0.5 + (k + 0.5) / (2 * pairs)) for k in range(pairs)]
    )
    low, high = 0.5, 20.0
    for _ in range(60):
        sizes = quantiles ** (power := (low + high) / 2)
        sizes /= np.sqrt((sizes**2).mean())
        low, high = (power, high) if (sizes**4).mean() < 3 else (low, power)
    return sizes


@functools.lru_cache(maxsize=8)
def _balanced(shocks: int, pairs: int) -> Floats:
    """Return opposite pairs of draws (2 pairs, shocks). With a pair for each shock, they are uncorrelated."""
    rng, margin = np.random.default_rng([shocks, pairs]), one_shock_rule(pairs)
    draws = rng.standard_normal((pairs, shocks))
    for _ in range(20 if pairs >= shocks else 1):
        draws = np.sign(draws) * margin[np.abs(draws).argsort(axis=0).argsort(axis=0)]
        if pairs >= shocks:
            left, _, right = np.linalg.svd(draws, full_matrices=False)
            draws = np.sqrt(pairs) * left @ right
    return np.vstack([draws, -draws])
