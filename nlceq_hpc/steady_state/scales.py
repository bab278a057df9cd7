"""The scales of a model: what every tolerance, test for zero and error is relative to."""

import functools
from collections.abc import Sequence

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import Expr
from nlceq_hpc.steady_state.equations import dated_symbols, equations_of
from nlceq_hpc.steady_state.magnitudes import least_size, magnitudes
from nlceq_hpc.steady_state.search import SteadyState, steady_state


class Scales:
    """Positive sizes that are multiplied by whatever multiplies the model's units.

    A size is the steady-state value, or the guess if there is no steady state. Where that is
    zero, as `around_zero` and `states_around_zero` say, it comes from shocks and equations.
    """

    def __init__(self, model: Model, steady: SteadyState | None = None) -> None:
        self._model, self._steady = model, steady or steady_state(model)
        self._sizes = sizes = equations_of(model).sizes(self._steady.point[-1])
        count = len(model.variables)
        states = [*model.carried, *range(count, len(sizes.typical))]
        self.variables: Floats = sizes.typical[:count]
        self.states: Floats = sizes.typical[states]
        self.around_zero: Booleans = sizes.zero[:count]
        self.states_around_zero: Booleans = sizes.zero[states]

    @functools.cached_property
    def equations(self) -> Floats:
        """The size of each equation, in the form that `unit_free` and `Equations` give it."""
        return equations_of(self._model).scales(*self._steady.point, share=1.0)[0]

    def of(self, expressions: Sequence[Expr]) -> Floats:
        """Size any expressions in variables and exogenous states by their largest terms."""
        model = self._model
        names = [*model.variable_names, *(state.name for state in model.exogenous_states)]
        inputs = [*dated_symbols(model), [*map(least_size, names)]]
        program = Program(magnitudes(expressions), inputs, self._steady.constants(model))
        found = program(*self._steady.point[:-1], self._sizes.typical)
        return np.where((found > 0) & (found < np.inf), found, 1.0)

    def unit_free(self, residuals: Sequence[Expr]) -> list[Expr]:
        """Divide each side of the model's kinks by its size, before smoothing or solving them.

        The sizes are parameters, whose values are among `SteadyState.constants`.
        """
        kinks = equations_of(self._model).kinks
        return [kinks.unit_free(residual, known=True) for residual in residuals]
