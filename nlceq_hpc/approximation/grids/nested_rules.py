"""Nested one-dimensional rules: their nodes, from Tasmanian, and the matrices that fit them."""

import functools

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from nlceq_hpc.approximation.grids.tasmanian import load_tasmanian
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, suggestion

RULES = ("clenshaw-curtis", "fejer2")
MAX_LEVEL = 10


def level_edges(rule: str, level: int) -> list[int]:
    """Return where each level's new nodes start, and lastly the number of nodes."""
    if rule not in RULES:
        hint = suggestion(rule, RULES) or f"; the rules are {' and '.join(RULES)}"
        raise InputError(f'unknown rule "{rule}"{hint}')
    if not 0 <= level <= MAX_LEVEL:
        raise InputError(f"the level of a Smolyak grid must be from 0 to {MAX_LEVEL}, not {level}")
    counts = [2 ** (k + 1) - 1 if rule == "fejer2" else 2**k + 1 for k in range(1, level + 1)]
    return [0, 1, *counts]


@functools.cache
def nodes(rule: str, level: int) -> Floats:
    """Return the nodes in [-1, 1], level by level."""
    points = load_tasmanian().makeGlobalGrid(1, 0, level, "level", rule).getPoints()[:, 0]
    return np.where(np.abs(points) < 1e-15, 0.0, points)


@functools.cache
def transforms(rule: str, level: int) -> tuple[Floats, Floats]:
    """Return the matrices from values to surpluses, and from those to Chebyshev coefficients.

    A surplus is a value less the interpolant of the level before. The first matrix is block
    lower triangular and the second block upper, so their leading blocks serve every lower level.
    """
    edges = level_edges(rule, level)
    polynomials = chebvander(nodes(rule, level), edges[-1] - 1)
    to_surpluses, to_coefficients = np.eye(edges[-1]), np.zeros((edges[-1], edges[-1]))
    inverse: Floats = np.empty((0, 0))
    for start, stop in zip(edges, edges[1:]):
        to_surpluses[start:stop, :start] = -polynomials[start:stop, :start] @ inverse
        inverse = np.linalg.inv(polynomials[:stop, :stop]).astype(float)
        to_coefficients[:stop, start:stop] = inverse[:, start:]
    return to_surpluses, to_coefficients
