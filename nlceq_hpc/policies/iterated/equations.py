"""One period's equations and their derivatives, given the expected terms."""

import ctypes
import functools
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.newton.elimination import elimination_order
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import SMOOTHING, gradient, smoothed
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS_NOW, KINK, NOW
from nlceq_hpc.paths.denominators import signed_variables
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.iterated.compiled import Structure, floats, whole
from nlceq_hpc.policies.iterated.expected_fit import ExpectedFit
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState


class PeriodEquations:
    """A step keeps the sign of a variable that is `signed`. Below `least`, its size is not its own."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        form, scales = post_decision(model, steady), Scales(model, steady)
        self._arguments, self._decided = form.columns, form.decided
        self.states, self.size = len(model.states), len(model.variables)
        self.terms = len(form.terms.symbols)
        residuals = smoothed(scales.unit_free(form.terms.equations))
        place = {item: k for k, item in enumerate([*model.dated(0), *form.terms.symbols])}
        slopes = {
            (row, place[by]): slope
            for row, residual in enumerate(residuals)
            for by, slope in gradient(residual, NOW | EXOGENOUS_NOW).items()
            if by in place
        }
        # Each derivative's equation and variable. The expected terms count on from the variables.
        self._entries = np.array([*slopes], dtype=np.int64).reshape(-1, 2)
        inputs = [[s.symbol for s in model.states], model.dated(0), form.terms.symbols, [SMOOTHING]]
        self._values = Program([*residuals, *slopes.values()], inputs, steady.constants(model))
        self.numbers = self._values.width + self.terms * len(form.decided)
        signed = signed_variables(model)
        self.signed = np.array([name in signed for name in model.variable_names])
        self.least = 0.01 * scales.variables * np.where(self.signed, 1e-8, 1)
        pattern, risk = np.zeros((self.size,) * 2, dtype=bool), np.full((self.size,) * 2, 2.0)
        for (row, column), slope in slopes.items():
            pattern[row, self._decided if column >= self.size else column] = True
            if column < self.size:
                risk[row, column] = self.size**2 if slope.flags & KINK else 0
        self._places = [np.argsort(order) for order in elimination_order(pattern, risk)]

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "structure"}

    @functools.cached_property
    def structure(self) -> Structure:
        library, steps, registers, constants = self._values.compiled()
        run = ctypes.cast(library.functions.run, ctypes.c_void_p).value or 0
        indices = whole(self._entries, *self._places, self._arguments)
        tape = run, registers, len(self._decided), steps, constants
        return Structure(*tape, *indices, *floats(self.least, self.signed))

    def linearised(
        self, fit: ExpectedFit, states: Floats, groups: Integers, y: Floats, smoothing: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the residuals, and three dense derivatives of them, each (points, equations, ...).

        Those are by the variables directly, by the variables through the fit, and by what is fitted.
        """
        arguments = np.hstack([states, y])[:, self._arguments]
        fitted, slopes = fit.slopes(arguments, groups, len(self._decided))
        terms, size = fit.coding.decode(fitted), self.size
        values = self._values(states, y, terms, np.array([smoothing]))
        dense = np.zeros((len(y), size, size + self.terms))
        dense[:, self._entries[:, 0], self._entries[:, 1]] = values[:, size:]
        by_fitted = dense[:, :, size:] * fit.coding.slopes(terms)[:, None]
        through = np.zeros((len(y), size, size))
        through[:, :, self._decided] = by_fitted @ slopes.T
        return values[:, :size], dense[:, :, :size], through, by_fitted
