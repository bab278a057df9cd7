"""Rules for normal shocks with which to check a solution.

They share no construction with the solvers' rules, so a fault in one of those cannot hide itself.
Each seed gives other nodes, with errors of their own.
"""

import itertools
import math
from statistics import NormalDist

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from nlceq_hpc.approximation.quadrature import Quadrature
from nlceq_hpc.arrays import Floats

_SPHERE_SHOCKS = 7  # with more, the simplex rule has negative weights
# From one point of a spiral to the next: a half turn, or powers of the golden or the plastic ratio.
_TURNS = ((0.5,), (0.6180339887,), (0.5698402910, 0.7548776662))
_VARIANCE = 3.0  # of the normal density that a spiral's points follow; the weights undo it
_ALONG = 9  # points along a direction
_FEWEST = (12, 32, 128)  # spiral points that can hold the moments up to the fourth or beyond
_DEGREES = (14, 10, 8)  # the highest that a spiral's weights are matched to
# In standard deviations. Few policies have a value further out, and the weights make up for it.
_RADII = (5.0, 4.6, 4.4)


def check_rule(
    shocks: int, size: int, kinked: bool, seed: int, direction: Floats | None = None
) -> Quadrature:
    """Return about `size` draws with positive weights, or a few more if fewer cannot be accurate.

    Means and variances are exact. So are the covariances if `size` is at least twice `shocks`.
    A unit `direction` is the combination of the shocks that matters most. If the size allows, the
    high moments are then exact along it.
    """
    rng = np.random.default_rng([seed, shocks, 2**31 + 5])
    if not shocks:
        return Quadrature(np.zeros((1, 0)), np.ones(1))
    if shocks <= len(_TURNS):
        return _spiral(shocks, max(size, _FEWEST[shocks - 1]), kinked, rng)
    each = size // _ALONG
    if direction is None or not (size >= directed_size(shocks) or 2 * shocks > size >= 8 * _ALONG):
        return _of_many(shocks, size, rng)
    line = _spiral(1, _ALONG, False, rng)
    parts = [_of_many(shocks, each, rng) for _ in line.weights]
    nodes = [_across(part, direction) + x * direction for x, part in zip(line.nodes, parts)]
    weights = [weight * part.weights for weight, part in zip(line.weights, parts)]
    return Quadrature(np.vstack(nodes), np.concatenate(weights))


def directed_size(shocks: int) -> int:
    """The least size that can follow a direction and keep the covariances exact."""
    return 2 * shocks * _ALONG


def _across(rule: Quadrature, direction: Floats) -> Floats:
    """Regress `direction` out of the nodes, and leave each shock the rest of its variance."""
    nodes, wanted = rule.nodes, np.maximum(1 - direction**2, 0)
    along = nodes @ direction
    nodes = nodes - np.outer(along, rule.weights * along @ nodes / (rule.weights @ along**2))
    return nodes * np.sqrt(wanted / np.maximum(rule.weights @ nodes**2, 1e-300))


def sphere_rule(shocks: int, size: int, seed: int) -> Quadrature:
    """Return a rule of degree 5 for four shocks or more. Past seven, some weights are negative."""
    return _spheres(shocks, size, np.random.default_rng([seed, shocks, 2**31 + 5]))


def _of_many(shocks: int, size: int, rng: np.random.Generator) -> Quadrature:
    if shocks <= _SPHERE_SHOCKS and size >= (shocks + 1) * (shocks + 2):
        return _spheres(shocks, size, rng)
    return _latin(shocks, max(size // 2, 4), rng)


def _rotation(shocks: int, rng: np.random.Generator) -> Floats:
    q, r = np.linalg.qr(rng.standard_normal((shocks, shocks)))
    return q * np.sign(np.diag(r))


def _spiral(shocks: int, size: int, kinked: bool, rng: np.random.Generator) -> Quadrature:
    """Points on a spiral, as a sunflower's seeds lie, so that no kink can line up with them."""
    # On a line, evenly spaced points are all but exact for a smooth integrand.
    steps, variance = np.arange(size), _VARIANCE if kinked or shocks > 1 else math.inf
    reach = min(_RADII[shocks - 1], size / 2)  # wider gaps would cost more than the tails
    radii = np.linspace(0, reach * rng.uniform(0.95, 1), 4097)
    middles = (radii[1:] + radii[:-1]) / 2
    mass = np.r_[0, np.cumsum(middles ** (shocks - 1) * np.exp(-(middles**2) / (2 * variance)))]
    radii = np.interp((steps + 0.5) / size, mass / mass[-1], radii)
    turns = [steps * step % 1 for step in _TURNS[shocks - 1]]
    heights = 2 * ((turns[-1] + rng.random()) % 1) - 1 if shocks == 3 else np.zeros(size)
    around = np.exp(2j * np.pi * turns[0]) * np.sqrt(1 - heights**2)
    directions = np.column_stack([around.real, around.imag, heights])[:, :shocks]
    nodes = radii[:, None] * directions @ _rotation(shocks, rng)
    density = np.exp(-(radii**2) / 2 * (1 - 1 / variance))
    # At a kink the high moments do not matter, and matching them bends the weights.
    for degree in range(6 if kinked else _DEGREES[shocks - 1], 1, -1):
        if (weights := _matched(nodes, density / density.sum(), degree)) is not None:
            return Quadrature(nodes, weights)
    raise AssertionError("a spiral of this size holds the variances")


def _matched(nodes: Floats, weights: Floats, degree: int) -> Floats | None:
    """Change the weights least so that the moments are exact, if they then stay positive."""
    every = itertools.product(range(degree + 1), repeat=nodes.shape[1])
    powers = np.array([power for power in every if sum(power) <= degree])
    if len(powers) > len(nodes):
        return None
    norms = np.sqrt([float(math.factorial(k)) for k in range(degree + 1)])
    lines = hermevander(nodes, degree) / norms
    hermite = lines[:, np.arange(nodes.shape[1]), powers].prod(axis=2)
    miss, root = (np.arange(len(powers)) == 0) - weights @ hermite, np.sqrt(weights)
    matched = weights + root * np.linalg.lstsq(hermite.T * root, miss)[0]
    exact = np.abs((matched @ hermite)[1:]).max() < 1e-12
    return matched / matched.sum() if exact and (matched > 0).all() else None


def _spheres(shocks: int, size: int, rng: np.random.Generator) -> Quadrature:
    """Genz and Monahan's rule of degree 5: a simplex's vertices and edges, on a few spheres."""
    vertices = np.linalg.svd(np.ones((1, shocks + 1)))[2][1:].T
    first, second = np.triu_indices(shocks + 1, 1)
    points = np.vstack([vertices, vertices[first] + vertices[second]])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    shares = np.repeat([(7 - shocks) * shocks**2, 4 * (shocks - 1) ** 2], [shocks + 1, len(first)])
    points, shares = points[shares != 0], shares[shares != 0] / shares.sum()
    # Gauss's two nodes for the squared radius, which is chi-squared.
    gap = math.sqrt(2 * shocks + 4)
    radii, inner = np.sqrt([shocks + 2 - gap, shocks + 2 + gap]), 0.5 + 1 / gap
    spheres = max(size // (2 * len(points)), 2)
    count = min(round(inner * spheres), spheres - 1)
    counts = [count, spheres - count]
    nodes = np.vstack([r * points @ _rotation(shocks, rng) for r in np.repeat(radii, counts)])
    masses = np.repeat(np.array([inner, 1 - inner]) / counts, counts)
    return _with_opposites(nodes, np.outer(masses, shares).ravel())


def _latin(shocks: int, pairs: int, rng: np.random.Generator) -> Quadrature:
    """A Latin hypercube, made uncorrelated by the least change if it has enough pairs."""
    sizes = np.array([NormalDist().inv_cdf(0.5 + (k + 0.5) / (2 * pairs)) for k in range(pairs)])
    for _ in range(60):  # the outermost draw stands for the whole tail, and so for the kurtosis
        sizes /= np.sqrt((sizes**2).mean())
        sizes[-1] = (3 * pairs - (sizes[:-1] ** 4).sum()) ** 0.25
    sizes /= np.sqrt((sizes**2).mean())
    nodes = rng.permuted(np.tile(sizes[:, None], shocks), axis=0)
    nodes *= rng.choice([-1.0, 1.0], nodes.shape)
    if pairs >= shocks:
        left, _, right = np.linalg.svd(nodes, full_matrices=False)
        nodes = math.sqrt(pairs) * left @ right
    return _with_opposites(nodes, np.full(pairs, 1 / pairs))


def _with_opposites(nodes: Floats, weights: Floats) -> Quadrature:
    both = np.stack([nodes, -nodes], axis=1).reshape(-1, nodes.shape[1])
    return Quadrature(both, weights.repeat(2) / 2)
