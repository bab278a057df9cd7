"""Ever finer rules for normal shocks, whose size does not grow with the number of shocks."""

import functools
import itertools
from statistics import NormalDist

import numpy as np

from nlceq_hpc.approximation.quadrature import Quadrature, gauss_hermite, monomial
from nlceq_hpc.arrays import Floats

FINEST = 7
_FEW_SHOCKS = 3
_NEGLIGIBLE = 1e-12  # a product rule's corners, which lie far outside any domain


def rule_at(level: int, direction: Floats, kinked: bool, seed: int = 0) -> Quadrature:
    """`direction` is the combination of the shocks that moves the integrands most.

    Few shocks get a product rule. Many get a fine rule along `direction`, which catches the cross
    terms of the higher moments there, times a small one across it. Each `seed` gives other draws
    across it, with errors of their own.
    """
    shocks = len(direction)
    if not shocks:
        return gauss_hermite(0, 1)
    if shocks <= _FEW_SHOCKS:
        growth = 1.6 if kinked and shocks < 3 else 1.35
        line = _line(round((7, 4, 3)[shocks - 1] * growth**level), kinked)
        rule = functools.reduce(_product, [line] * shocks)
        return _turned(rule) if kinked and level else rule
    line = _line(3 + 2 * level, kinked)
    across = _balanced(shocks, 4 * 2**level, direction, seed=FINEST * 2 * seed + level)
    both = _product(line, across)
    return Quadrature(both.nodes[:, :1] * direction + both.nodes[:, 1:], both.weights)


def _line(count: int, kinked: bool) -> Quadrature:
    """Gauss's nodes spread out as they multiply, so at a kink even spacing does better."""
    if not kinked or count < 13:
        return gauss_hermite(1, count)
    nodes = np.linspace(-1, 1, count) * min(3.5 + count / 16, 5.5)
    weights = np.exp(-(nodes**2) / 2)
    weights /= weights.sum()
    return Quadrature(nodes[:, None] / np.sqrt(weights @ nodes**2), weights)


def _turned(rule: Quadrature) -> Quadrature:
    """Kinks tend to lie along an axis or a diagonal, where whole rows of a product's nodes meet them.

    Turning it by the golden ratio's angle makes the error there five to ten times smaller.
    """
    nodes, angle = rule.nodes.copy(), np.arctan((np.sqrt(5) - 1) / 2)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    for pair in map(list, itertools.combinations(range(nodes.shape[1]), 2)):
        nodes[:, pair] = nodes[:, pair] @ turn
    return Quadrature(nodes, rule.weights)


def _product(first: Quadrature, second: Quadrature) -> Quadrature:
    weights = np.outer(first.weights, second.weights)
    assert (weights >= 0).all(), "dropping a negative weight would change the variance"
    rows, columns = np.nonzero(weights > _NEGLIGIBLE)
    kept = weights[rows, columns]
    return Quadrature(np.hstack([first.nodes[rows], second.nodes[columns]]), kept / kept.sum())


def _fifth(shocks: int) -> Quadrature:
    """A rule of degree 5 with no negative weight, which the monomial rule has past four shocks.

    This is Stroud's on the axes and a cube's corners, of which an orthogonal array keeps a few.
    """
    if shocks <= 4:
        return monomial(shocks, 5)
    # Walsh functions, of which no product of four or fewer is constant.
    columns: list[int] = []
    products = [{0}, {0}, {0}, {0}]  # of at most none, one, two and three columns
    while len(columns) < shocks - 1:
        columns.append(next(k for k in itertools.count(1) if k not in products[3]))
        for most in (3, 2, 1):
            products[most] |= {columns[-1] ^ k for k in products[most - 1]}
    rows = range(2 ** columns[-1].bit_length())
    corners = np.array([[(-1) ** (row & k).bit_count() for k in (0, *columns)] for row in rows])
    spread = shocks + 2
    half = np.vstack(
        [np.sqrt(spread / 2) * np.eye(shocks), np.sqrt(spread / (shocks - 2)) * corners]
    )
    weights = np.repeat([4, (shocks - 2) ** 2 / (2 * len(rows))], [shocks, len(rows)]) / spread**2
    return Quadrature(np.vstack([half, -half]), np.tile(weights, 2))


def _balanced(shocks: int, pairs: int, direction: Floats, seed: int) -> Quadrature:
    """Opposite pairs of draws across `direction`, with nearly normal margins.

    With enough pairs the covariance is exact. With fewer the variances are, and the errors in the
    covariances cancel over the many shocks.
    """
    basis = np.linalg.svd(direction[None])[2][1:]
    if 2 * (shocks - 1) ** 2 < 3 * pairs and len((rule := _fifth(shocks - 1)).weights) < 4 * pairs:
        return Quadrature(rule.nodes @ basis, rule.weights)
    pairs = max(pairs, shocks - 1) if shocks <= 3 * pairs else pairs
    rng = np.random.default_rng([seed, shocks])
    margin = np.array([NormalDist().inv_cdf(0.5 + (k + 0.5) / (2 * pairs)) for k in range(pairs)])
    margin /= np.sqrt((margin**2).mean())
    draws = rng.standard_normal((pairs, shocks))
    for _ in range(20):  # in turn, give each shock that margin, and make the shocks uncorrelated
        ranks = np.abs(draws).argsort(axis=0).argsort(axis=0)
        left, _, right = np.linalg.svd(
            np.sign(draws) * margin[ranks] @ basis.T, full_matrices=False
        )
        draws = left @ right @ basis * np.sqrt(pairs)
    if pairs < shocks - 1:
        wanted = np.sqrt(np.maximum(1 - direction**2, 0))
        draws = np.sign(draws) * margin[np.abs(draws).argsort(axis=0).argsort(axis=0)]
        for _ in range(40):
            draws *= wanted / np.maximum(np.sqrt((draws**2).mean(axis=0)), 1e-300)
            draws = draws @ basis.T @ basis
    return Quadrature(np.vstack([draws, -draws]), np.full(2 * pairs, 0.5 / pairs))
