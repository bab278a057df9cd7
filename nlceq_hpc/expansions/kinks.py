"""Find a model's kinks, and fix each on the side that holds in the steady state."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nlceq_hpc.model.calculus import evaluate, rewrite, substitute, symbols, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import ONE, VARYING, ZERO, Expr, constant, symbol
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state

_TIE = 1e-12
_KINKS = ("max", "min", "abs", "select", "positive")


@dataclass(frozen=True)
class Kink:
    """The kink's value is its steady side plus `switch`, which is zero while that side holds.

    `margin` is positive while it holds. On the other side, `switch` equals `jump`.
    """

    equation: str
    switch: Expr
    margin: Expr
    jump: Expr
    tied: bool


def resting_values(model: Model) -> dict[Expr, float]:
    """Give every symbol of the model its steady-state value."""
    steady = steady_state(model)
    values = steady.constants(model) | {symbol("shock", name): 0.0 for name in model.shocks}
    for shift in (-1, 0, 1):
        values |= dict(zip(model.dated(shift), steady.variables.tolist()))
    for shift in (0, 1):
        values |= dict(zip(model.dated_exogenous(shift), steady.exogenous.tolist()))
    return values


def _sides(op: str, args: Sequence[Expr]) -> tuple[Expr, Expr, Expr]:
    """Return a flag, the value where it is positive, and the value elsewhere."""
    first = args[0]
    if op in ("max", "min"):
        return first - args[1] if op == "max" else args[1] - first, first, args[1]
    if op == "select":
        return first, args[1], args[2]
    return (first, first, -first) if op == "abs" else (first, ONE, ZERO)


def _fixed(model: Model, switched: bool) -> tuple[list[Expr], list[Kink]]:
    residuals = [item.residual for item in model.equations]
    if not any(item.op in _KINKS for item in walk(residuals, VARYING)):
        return residuals, []
    scales, values = Scales(model), resting_values(model)
    sizes = {item: constant(values[item]) for item in equations_of(model).kinks.symbols.values()}
    residuals = substitute(scales.unit_free(residuals), sizes)
    found = [item for item in walk(residuals, VARYING) if item.op in _KINKS]
    flags = [_sides(item.op, item.args)[0] for item in found]
    size = dict(zip(found, scales.of(flags).tolist()))
    at_rest = {item: x / size[item] for item, x in zip(found, evaluate(flags, values))}
    homes = {
        item: equation.name
        for equation, residual in zip(model.equations[::-1], residuals[::-1])
        for item in walk([residual], VARYING)
        if item in at_rest
    }
    kinks: list[Kink] = []

    def fix(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if item not in at_rest:
            return None
        flag, usual, other = _sides(item.op, args)
        if not at_rest[item] > 0:
            flag, usual, other = -flag, other, usual
        if not _sides(item.op, item.args)[0].flags & VARYING:  # a choice made by parameters
            return usual
        switch = symbol("setting", f"switch {len(kinks)}")
        tied = abs(at_rest[item]) < _TIE
        kinks.append(Kink(homes[item], switch, flag / size[item], other - usual, tied))
        return usual + switch if switched else usual

    fixed = rewrite(residuals, fix, VARYING)
    # A kink on a side that parameters rule out can never matter.
    used = set(symbols(fixed, VARYING))
    for kink in reversed(kinks):
        if kink.switch in used:
            used.update(symbols([kink.margin, kink.jump], VARYING))
    return fixed, [kink for kink in kinks if kink.switch in used or not switched]


def with_switches(model: Model) -> tuple[list[Expr], list[Kink]]:
    """Return residuals that are smooth in the variables and the switches, and the kinks."""
    return _fixed(model, switched=True)


def steady_residuals(model: Model) -> list[Expr]:
    """Return the residuals with every kink on its steady side."""
    return _fixed(model, switched=False)[0]


@functools.lru_cache(maxsize=4)
def steady_regime(model: Model) -> tuple[Model, list[str]]:
    """Return the model that is smooth at its steady state, and the equations that were not.

    That is the model itself, unless the steady state lies exactly on a kink.
    """
    residuals, kinks = _fixed(model, switched=False)
    tied = list(dict.fromkeys(kink.equation for kink in kinks if kink.tied))
    if not tied:
        return model, tied
    guesses = zip(model.variables, steady_state(model).variables.tolist())
    smooth = replace(
        model,
        variables=tuple(replace(item, guess=value) for item, value in guesses),
        equations=tuple(
            replace(item, residual=new, last=None) for item, new in zip(model.equations, residuals)
        ),
        planner=None,
    )
    return smooth, tied
