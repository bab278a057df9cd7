"""A model's unit-free error measures: its own, or else one from each of its equations."""

import numpy as np

from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import terms
from nlceq_hpc.model.definition import Measure, Model, stem
from nlceq_hpc.model.expressions import Expr, apply, constant, total
from nlceq_hpc.steady_state.equations import dated_symbols, equations_of
from nlceq_hpc.steady_state.search import SteadyState


def error_measures(model: Model, steady: SteadyState) -> tuple[Measure, ...]:
    if model.errors:
        return model.errors
    sizes = _Sizes(model, steady)
    closing = {c.name for c in model.planner.constraints if c.terminal} if model.planner else set()
    closing |= {item.name for item in model.variables if item.role == "terminal"}
    grouped: dict[str, list[Expr]] = {}
    for row, equation in enumerate(model.equations):
        if model.variable_names[row] not in closing:
            grouped.setdefault(stem(equation.name), []).append(sizes.error(row))
    return tuple(Measure(name, tuple(errors)) for name, errors in grouped.items())


class _Sizes:
    """Divides a residual by the size of its terms, so that `a = b` has the error |a / b - 1|."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        self._model = model
        equations = equations_of(model)
        self._response = equations.scales(*steady.point)[0]
        sides = [side for item in model.equations for side in _sides(item.residual)]
        inputs = dated_symbols(model)
        usual = Program([_size(side) for side in sides], inputs, steady.constants(model))
        self._usual = dict(zip(sides, np.nan_to_num(usual(*steady.point[:-1])).tolist()))
        # A multiplier is measured against the largest effect that it has on another equation.
        self._effects = equations.effects(*steady.point)

    def error(self, row: int) -> Expr:
        residual = self._model.equations[row].residual
        errors = [self._relative(side, row, side is not residual) for side in _sides(residual)]
        return apply(residual.op, *errors) if len(errors) > 1 else errors[0]

    def _relative(self, side: Expr, row: int, paired: bool) -> Expr:
        expected = total(apply("expect", term) for term in terms(side))
        if paired and side.op == "variable":
            return expected * float(self._effects[self._model.position[side.name]] or 1.0)
        usual = self._usual[side]
        if usual < 0.01 * self._response[row]:
            # Terms that vanish in the steady state are deviations, which have no units already.
            return expected
        return expected / apply("max", _size(side), constant(0.1 * usual))


def _sides(residual: Expr) -> tuple[Expr, ...]:
    return residual.args if residual.op in ("min", "max") else (residual,)


def _size(residual: Expr) -> Expr:
    return total(abs(apply("expect", term)) for term in terms(residual)) / 2
