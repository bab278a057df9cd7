"""Rules for expectations over independent standard normal shocks."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from nlceq_hpc.approximation.grids.tensor import tensor_points
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError

MAX_NUMBERS = 100_000_000  # nodes times shocks: 800 MB
MAX_HERMITE_NODES = 1_000_000
MAX_HERMITE_ORDER = 200


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Nodes `(n, shocks)`, and weights `(n,)` that sum to one."""

    nodes: Floats
    weights: Floats


def gauss_hermite(dimensions: int, count: int) -> Quadrature:
    """The product rule with `count` nodes a shock, exact to degree 2 count - 1 in each."""
    if not 1 <= count <= MAX_HERMITE_ORDER:
        raise InputError(
            f"a Gauss-Hermite rule takes from 1 to {MAX_HERMITE_ORDER} nodes a shock, not {count}"
        )
    size = int(count) ** int(dimensions)
    if size > MAX_HERMITE_NODES:
        raise InputError(
            f"a Gauss-Hermite rule for {dimensions} shocks has {count}^{dimensions} nodes, and the "
            f"limit is {MAX_HERMITE_NODES:,}; use a monomial rule or Monte Carlo"
        )
    nodes, weights = hermegauss(count)
    products = tensor_points([weights / weights.sum()] * dimensions, 0, size).prod(axis=1)
    return Quadrature(tensor_points([nodes] * dimensions, 0, size), products)


def monomial(dimensions: int, degree: int = 3) -> Quadrature:
    """Stroud's rules, exact to total degree 3 with 2d nodes, or to degree 5 with 2d² + 1."""
    if degree not in (3, 5):
        raise InputError(f"a monomial rule has degree 3 or 5, not {degree}")
    if dimensions == 0:
        return _certain()
    size = 2 * dimensions if degree == 3 else 2 * dimensions**2 + 1
    _check_size(f"the monomial rule of degree {degree}", size, dimensions)
    axes = _with_opposites(np.eye(dimensions))
    if degree == 3:
        return Quadrature(np.sqrt(dimensions) * axes, np.full(size, 1 / size))
    first, second = (np.eye(dimensions)[side] for side in np.triu_indices(dimensions, 1))
    pairs = _with_opposites(np.concatenate([first + second, first - second]))
    spread = dimensions + 2
    nodes = [np.zeros((1, dimensions)), np.sqrt(spread) * axes, np.sqrt(spread / 2) * pairs]
    weights = [2 / spread, (4 - dimensions) / (2 * spread**2), 1 / spread**2]
    return Quadrature(np.concatenate(nodes), np.repeat(weights, [len(part) for part in nodes]))


def monte_carlo(dimensions: int, draws: int, seed: int) -> Quadrature:
    """Random draws, each followed by its opposite. An odd number of draws is rounded up."""
    if draws < 1:
        raise InputError(f"Monte Carlo needs at least one draw, not {draws}")
    if dimensions == 0:
        return _certain()
    _check_size("Monte Carlo", draws, dimensions)
    half = np.random.default_rng(seed).standard_normal(((draws + 1) // 2, dimensions))
    return Quadrature(_with_opposites(half), np.full(2 * len(half), 0.5 / len(half)))


def _certain() -> Quadrature:
    return Quadrature(np.zeros((1, 0)), np.ones(1))


def _with_opposites(nodes: Floats) -> Floats:
    return np.stack([nodes, -nodes], axis=1).reshape(-1, nodes.shape[1])


def _check_size(rule: str, size: int, dimensions: int) -> None:
    if size * dimensions > MAX_NUMBERS:
        raise InputError(
            f"{rule} would hold {size:,} nodes of {dimensions} shocks; "
            f"the limit is {MAX_NUMBERS:,} numbers"
        )
