"""First and second derivatives of any expressions at one point."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.calculus import evaluate, gradient
from nlceq_hpc.model.expressions import VARYING, Expr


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
        entries = [
            {(a, b): x for a, slope in row.items() for b, x in gradient(slope, VARYING).items()}
            for row in self._gradients
        ]
        numbers = self._numbers([list(row.values()) for row in entries], "second derivative")
        for row, found in zip(entries, numbers):
            pairs = np.array([[self._place[a], self._place[b]] for a, b in row], dtype=int)
            used, places = np.unique(pairs.ravel(), return_inverse=True)
            hessian = np.zeros((len(used), len(used)))
            hessian[places[::2], places[1::2]] = found
            yield moves[used].T @ hessian @ moves[used]

    def _numbers(self, rows: list[list[Expr]], kind: str) -> list[Floats]:
        flat = np.array(evaluate([item for row in rows for item in row], self._values), dtype=float)
        numbers = np.split(flat, np.cumsum([len(row) for row in rows], dtype=int))[:-1]
        for name, found in zip(self._names, numbers):
            if not np.isfinite(found).all():
                raise InputError(f"{name} has no finite {kind} at the steady state")
        return numbers
