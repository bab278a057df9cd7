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
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.kernels.tape.two_stage import Formulas
from nlceq_hpc.model.calculus import substitute
from nlceq_hpc.model.expressions import ONE, Expr, constant, symbol, total


class Substituted:
    """Makes the program of the integrands under a fit, and keeps it while the fit lives.

    The program takes what the integrands prepared, the fit's constant terms, the two inputs of
    the laws, and the Markov chains' values.
    """

    def __init__(
        self, integrands: Formulas, laws: Formulas, constants: Mapping[Expr, float]
    ) -> None:
        self._integrands, self._laws, self._constants = integrands, laws, constants
        self._programs: WeakKeyDictionary[Compressed, Program] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Substituted, (self._integrands, self._laws, self._constants)

    def __call__(self, fit: Compressed) -> Program:
        if fit not in self._programs:
            prepared, variables, exogenous, chains = self._integrands.inputs
            levels = [symbol("setting", f"level {k}") for k in range(len(variables))]
            known = dict(zip(exogenous, self._laws.outputs))
            known |= zip(variables, _formulas(fit, self._laws.outputs, levels))
            outputs = substitute(self._integrands.outputs, known)
            inputs = [prepared, levels, *self._laws.inputs, chains]
            self._programs[fit] = Program(outputs, inputs, self._constants, clustered=True)
        return self._programs[fit]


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
