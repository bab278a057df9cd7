"""Write a compressed fit out as formulas, so that draws go from shocks to integrands in one pass.

Tomorrow's variables at all the draws of a wide model overflow the cache. As formulas inside the
integrands they are never stored.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from nlceq_hpc.approximation.series.low_rank import Compressed
from nlceq_hpc.approximation.series.multi_indices import dimension_of, index_of
from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.means.means import Means
from nlceq_hpc.kernels.tape.two_stage import Formulas
from nlceq_hpc.model.calculus import substitute
from nlceq_hpc.model.expressions import ONE, Expr, constant, symbol, total


class Substituted:
    """Compiles the integrands under a fit, and keeps the result while the fit lives.

    Its numbers are what the integrands prepared, the fit's constant terms, what the laws
    prepared, and the Markov chains' values. Its rows are what the laws make of the shocks.
    """

    def __init__(
        self, integrands: Formulas, laws: Formulas, constants: Mapping[Expr, float]
    ) -> None:
        self._integrands, self._laws, self._constants = integrands, laws, constants
        self._means: WeakKeyDictionary[Compressed, Means | None] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        # The machine code travels, so that other ranks find it loaded when they compress the fit.
        code = [means.libraries for means in self._means.values() if means]
        return Substituted, (self._integrands, self._laws, self._constants), {"_code": code}

    def __call__(self, fit: Compressed) -> Means | None:
        if fit not in self._means:
            prepared, variables, exogenous, chains = self._integrands.inputs
            levels = [symbol("setting", f"level {k}") for k in range(len(variables))]
            known = dict(zip(exogenous, self._laws.outputs))
            known |= zip(variables, _formulas(fit, self._laws.outputs, levels))
            outputs = substitute(self._integrands.outputs, known)
            expected, drawn = self._laws.inputs
            numbers = [*prepared, *levels, *expected, *chains]
            self._means[fit] = Means.of(outputs, numbers, drawn, self._constants)
        return self._means[fit]


def _formulas(fit: Compressed, trailing: Sequence[Expr], levels: Sequence[Expr]) -> list[Expr]:
    """Return each output, given the fit's trailing coordinates and the outputs' constant terms."""
    scaled = zip(trailing, fit.basis.slope.tolist(), fit.basis.centre.tolist())
    chebyshev = [[ONE, slope * x - slope * centre] for x, slope, centre in scaled]

    def polynomial(dimension: int, degree: int) -> Expr:
        known = chebyshev[dimension]
        while len(known) <= degree:
            known.append(2 * (known[1] * known[-1]) - known[-2])
        return known[degree]

    codes = fit.basis.terms[1:]
    terms = [
        functools.reduce(operator.mul, map(polynomial, dimensions, degrees))
        for dimensions, degrees in zip(dimension_of(codes).tolist(), index_of(codes).tolist())
    ]
    aggregates = [total(_weighted(weights, terms)) for weights in fit.left.T]
    return [
        total([level, *_weighted(own, terms), *_weighted(shares, aggregates)])
        for level, own, shares in zip(levels, fit.own.T, fit.right.T)
    ]


def _weighted(weights: Floats, terms: list[Expr]) -> list[Expr]:
    return [constant(float(weights[k])) * terms[k] for k in weights.nonzero()[0].tolist()]
