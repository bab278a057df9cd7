"""Taylor polynomials of up to third order, and the chain rule that composes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from nlceq_hpc.arrays import Floats, Integers


@dataclass(frozen=True)
class Taylor:
    """Deviations of some quantities, as a function of n directions and of the scale of risk.

    `terms` are the derivatives by the directions: (rows, n), (rows, n, n) and (rows, n, n, n), as
    far as the order goes. `risk` (rows,) is the second derivative by the scale, and `risk_slope`
    (rows, n) is its slope. Odd derivatives by the scale are zero, as shocks are symmetric.
    """

    terms: tuple[Floats, ...]
    risk: Floats
    risk_slope: Floats

    @classmethod
    def riskless(cls, terms: Sequence[Floats]) -> Self:
        return cls(tuple(terms), np.zeros(len(terms[0])), np.zeros_like(terms[0]))

    @classmethod
    def linear(cls, slopes: Floats, order: int) -> Self:
        higher = (np.zeros(slopes.shape + slopes.shape[1:] * k) for k in range(1, order))
        return cls.riskless([slopes, *higher])

    @classmethod
    def stacked(cls, parts: Sequence["Taylor"]) -> Self:
        terms = tuple(map(np.concatenate, zip(*(part.terms for part in parts))))
        risks = ([part.risk for part in parts], [part.risk_slope for part in parts])
        return cls(terms, *map(np.concatenate, risks))

    def __getitem__(self, rows: slice | list[int] | Integers) -> Self:
        terms = tuple(term[rows] for term in self.terms)
        return type(self)(terms, self.risk[rows], self.risk_slope[rows])

    def after(self, inner: "Taylor") -> Self:
        """Compose with `inner`, which gives this polynomial's directions in terms of others."""
        slopes, moves = self.terms[0], inner.terms[0]
        terms = [np.tensordot(slopes, term, 1) for term in inner.terms]
        risk, risk_slope = self.risk + slopes @ inner.risk, slopes @ inner.risk_slope
        if len(terms) > 1:
            half = self.terms[1] @ moves
            terms[1] += moves.T @ half
        if len(terms) > 2:
            terms[2] += along(self.terms[2], moves)
            terms[2] += rotations(np.tensordot(half, inner.terms[1], (1, 0)))
            risk_slope += self.risk_slope @ moves + inner.risk @ half
        return type(self)(tuple(terms), risk, risk_slope)


def along(tensor: Floats, moves: Floats) -> Floats:
    """Multiply every axis of a tensor but the first by `moves`."""
    tensor = tensor @ moves
    for axis in range(1, tensor.ndim - 1):
        tensor = (moves.T @ tensor.swapaxes(axis, -2)).swapaxes(axis, -2)
    return tensor


def rotations(tensor: Floats) -> Floats:
    """Sum (rows, n, n, n) over the three places that one of its n-axes can take."""
    return tensor + tensor.transpose(0, 2, 3, 1) + tensor.transpose(0, 3, 1, 2)
