"""Reduce expressions to the operations that vector code has."""

from collections.abc import Sequence

from nlceq_hpc.model.calculus import rewrite
from nlceq_hpc.model.expressions import ONE, VARYING, Expr, apply, node

_LARGEST_WHOLE_POWER = 2**20


def lower(roots: Sequence[Expr]) -> list[Expr]:
    """Share logarithms between powers and reciprocals between quotients."""
    return rewrite(roots, _lowered, VARYING)


def lowered(item: Expr) -> Expr:
    """Reduce one operation, and leave its arguments for later."""
    args = item.args
    if item.op in ("pow", "log") and args[0].op == "pow" and args[0].flags & VARYING:
        args = (lowered(args[0]), *args[1:])  # so that a logarithm cancels an exponential
    return _lowered(item, args) or (item if args == item.args else apply(item.op, *args))


def is_real_power(item: Expr) -> bool:
    """Say whether this is a constant power that would take a logarithm and an exponential."""
    if item.op != "pow" or item.args[1].flags & VARYING:
        return False
    exponent = item.args[1]
    return exponent.op != "const" or not (_is_whole(exponent.value) or abs(exponent.value) == 0.5)


def _is_whole(value: float) -> bool:
    return value.is_integer() and abs(value) <= _LARGEST_WHOLE_POWER


def _lowered(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
    if item.op == "expect":
        return args[0]
    if item.op == "div":
        return args[0] * _reciprocal(args[1])
    if item.op != "pow":
        return None
    base, exponent = args
    if exponent.op == "const":
        value = exponent.value
        if _is_whole(value):
            return _whole_power(base if value > 0 else _reciprocal(base), abs(int(value)))
        if abs(value) == 0.5:
            return apply("sqrt", base) if value > 0 else _reciprocal(apply("sqrt", base))
    return apply("exp", exponent * apply("log", base))


def _reciprocal(x: Expr) -> Expr:
    return node("div", (ONE, x))


def _whole_power(base: Expr, exponent: int) -> Expr:
    result = ONE
    while exponent:
        if exponent % 2:
            result = result * base
        base, exponent = base * base, exponent // 2
    return result
