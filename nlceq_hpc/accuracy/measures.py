"""A model's unit-free error measures: its own, or else one from each of its equations."""

import numpy as np

from nlceq_hpc.analysis.columns import Reported
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import rewrite, terms
from nlceq_hpc.model.definition import Measure, Model, stem
from nlceq_hpc.model.expressions import (
    LEAD,
    ONE,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    apply,
    constant,
    exogenous,
    total,
)
from nlceq_hpc.steady_state.equations import dated_symbols, equations_of
from nlceq_hpc.steady_state.magnitudes import by_sides, complementarity
from nlceq_hpc.steady_state.scales import Scales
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
        self._model, self._scales = model, Scales(model, steady)
        sides = [side for item in model.equations for side in _sides(item.residual)]
        inputs = dated_symbols(model)
        usual = Program([_size(model, side) for side in sides], inputs, steady.constants(model))
        self._usual = dict(zip(sides, np.nan_to_num(usual(*steady.point[:-1])).tolist()))
        self._typical = dict(zip(sides, self._scales.of(sides).tolist()))
        rest = steady.states(model)[None], steady.variables[None]
        self._on_a_limit = model.kinked and bool(Reported(model, steady).binding(*rest).any())
        # A multiplier is measured against the largest effect that it has on another equation.
        self._effects = equations_of(model).effects(*steady.point)

    def error(self, row: int) -> Expr:
        residual = self._model.equations[row].residual
        paired = complementarity(residual) is not None
        return by_sides(residual, lambda side: self._relative(side, row, paired))

    def _relative(self, side: Expr, row: int, paired: bool) -> Expr:
        expected = total(_expected(self._model, term) for term in terms(side))
        usual, typical = self._usual[side], self._typical[side]
        if paired and side.op == "variable":
            return expected * float(self._effects[self._model.position[side.name]] or 1 / typical)
        # Terms that vanish in the steady state are deviations, and logarithms are relative already.
        if usual < 0.01 * (typical if paired else self._scales.equations[row]) or _in_logs(side):
            return expected / typical
        # At a debt limit, marginal utility may be far above any that the economy meets.
        floor = 1e-9 if self._on_a_limit and side.flags & LEAD and not paired else 0.1
        return expected / apply("max", _size(self._model, side), constant(floor * usual))


def _sides(residual: Expr) -> list[Expr]:
    pair = complementarity(residual)
    return [side for part in pair.args for side in _sides(part)] if pair else [residual]


def _in_logs(residual: Expr) -> bool:
    """Whether its variables all stand under logarithms, whose size depends on units."""
    stripped = rewrite([residual], lambda item, _: ONE if item.op == "log" else None, VARYING)[0]
    return not stripped.flags & VARIABLE


def _size(model: Model, residual: Expr) -> Expr:
    return total(abs(_expected(model, term)) for term in terms(residual)) / 2


def _expected(model: Model, term: Expr) -> Expr:
    """Nothing follows a final date, so tomorrow's values need not exist there."""
    for name, chain in model.chains.items():
        if chain.final and term.flags & LEAD:
            going_on = chain.values[-1] - 0.5 - exogenous(name)
            return apply("select", going_on, apply("expect", term), ZERO)
    return apply("expect", term)
