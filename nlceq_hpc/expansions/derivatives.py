"""Derivatives of up to third order of any expressions at one point."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.taylor import Taylor
from nlceq_hpc.model.calculus import evaluate, gradient
from nlceq_hpc.model.expressions import VARYING, Expr

_Entries = dict[tuple[int, ...], Expr]  # derivatives, by the places of their symbols


class Expansion:
    """`slopes` has an array (expressions, symbols) for each group of `inputs`.

    `names` say what each expression is, for the message if a derivative is not finite.
    """

    def __init__(
        self,
        expressions: Sequence[Expr],
        names: Sequence[str],
        inputs: Sequence[Sequence[Expr]],
        values: Mapping[Expr, float],
    ) -> None:
        self._names, self._values = names, values
        self._place = {item: k for k, item in enumerate(s for group in inputs for s in group)}
        self._gradients = [gradient(item, VARYING) for item in expressions]
        slopes = np.zeros((len(expressions), len(self._place)))
        numbers = self._numbers([list(row.values()) for row in self._gradients], "derivative")
        for row, (by, found) in enumerate(zip(self._gradients, numbers)):
            slopes[row, [self._place[item] for item in by]] = found
        self.slopes = np.split(slopes, np.cumsum([len(group) for group in inputs])[:-1], axis=1)

    def curvatures(self, *directions: Floats) -> Iterator[Floats]:
        """Yield each expression's Hessian (n, n), when each group moves by (symbols, n)."""
        moves = np.vstack(directions)
        for used, (_, hessian) in self._tensors(2):
            yield moves[used].T @ hessian @ moves[used]

    def after(self, groups: Sequence[Taylor]) -> Taylor:
        """Return the expressions' deviations, when each group of inputs follows a polynomial."""
        inner = Taylor.stacked(groups)
        rows = (
            Taylor.riskless([tensor[None] for tensor in tensors]).after(inner[used])
            for used, tensors in self._tensors(len(inner.terms))
        )
        return Taylor.stacked([inner[:0], *rows])

    def _tensors(self, order: int) -> Iterator[tuple[Integers, list[Floats]]]:
        """Yield the places of the symbols that each expression reads, and its derivatives by them."""
        place = self._place
        orders: list[list[_Entries]] = [
            [{(place[a],): x for a, x in row.items()} for row in self._gradients]
        ]
        for _ in range(1, order):
            orders.append([self._deeper(row) for row in orders[-1]])
        numbers = [
            self._numbers([list(row.values()) for row in rows], kind)
            for rows, kind in zip(orders, ("derivative", "second derivative", "third derivative"))
        ]
        for entries, values in zip(zip(*orders), zip(*numbers)):
            used = np.unique(np.array([k for row in entries for key in row for k in key], int))
            tensors: list[Floats] = [np.zeros([len(used)] * (depth + 1)) for depth in range(order)]
            for tensor, row, found in zip(tensors, entries, values):
                keys = np.searchsorted(used, list(row)).reshape(len(row), tensor.ndim)
                for axes in itertools.permutations(keys.T):
                    tensor[axes] = found
            yield used, tensors

    def _deeper(self, row: _Entries) -> _Entries:
        """Differentiate once more. Derivatives are symmetric, so places in a key only rise."""
        return {
            (*key, self._place[by]): slope
            for key, item in row.items()
            for by, slope in gradient(item, VARYING).items()
            if self._place[by] >= key[-1]
        }

    def _numbers(self, rows: list[list[Expr]], kind: str) -> list[Floats]:
        flat = np.array(evaluate([item for row in rows for item in row], self._values), dtype=float)
        numbers = np.split(flat, np.cumsum([len(row) for row in rows], dtype=int))[:-1]
        for name, found in zip(self._names, numbers):
            if not np.isfinite(found).all():
                raise InputError(f"{name} has no finite {kind} at the steady state")
        return numbers
