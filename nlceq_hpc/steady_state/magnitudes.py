"""Expressions that give the size of others, and equations whose kinks have no units."""

from collections.abc import Callable, Sequence

from nlceq_hpc.model.calculus import rewrite, walk
from nlceq_hpc.model.expressions import (
    KINK,
    ONE,
    STEADY,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    apply,
    parameter,
    symbol,
)


def least_size(name: str) -> Expr:
    """The symbol for the size below which a variable or exogenous state does not count."""
    return symbol("setting", f"least {name}")


def magnitudes(roots: Sequence[Expr]) -> list[Expr]:
    """Return how large each expression would be if its terms did not cancel."""
    found: dict[Expr, Expr] = {}
    for item in walk(roots):
        fixed = not item.flags & (VARYING | STEADY)
        if fixed and item.op != "log" and not any(part in found for part in item.args):
            continue
        parts = [found.get(argument) or abs(argument) for argument in item.args]
        if not parts:
            size = apply("max", abs(item), least_size(item.name))
        elif bound := _constant_bound(item):
            # A bound counts only where it binds: 1e10 may stand for none.
            (inner, limit), ceiling = bound, item.op == "min"
            binds = inner - limit if ceiling else limit - inner
            size = apply("max", found[inner], apply("select", binds, abs(limit), ZERO))
            if inner.op != item.op and (other := _constant_bound(inner)):
                size = apply("min", size, apply("max", abs(limit), abs(other[1])))
        elif item.op in ("add", "neg", "abs", "expect", "max", "min"):
            size = parts[0]
            for part in parts[1:]:
                size = apply("max", size, part)
        elif item.op == "mul":
            size = parts[0] * parts[1]
        elif item.op == "div":
            size = parts[0] / abs(item.args[1])
        elif item.op == "select":
            size = apply("select", item.args[0], *parts[1:])
        elif item.op == "pow" and item.args[1].op == "const" and item.args[1].value > 0:
            size = parts[0] ** item.args[1]
        elif item.op in ("pow", "exp", "sqrt"):
            size = abs(item)
        else:  # a logarithm and its like have no units
            size = ONE
        found[item] = size
    return [found.get(root) or abs(root) for root in roots]


def _constant_bound(item: Expr) -> tuple[Expr, Expr] | None:
    """Split a `min` or `max` with one constant side into what varies, and that side."""
    if item.op not in ("min", "max"):
        return None
    limit, inner = sorted(item.args, key=lambda side: bool(side.flags & VARYING))
    return (inner, limit) if inner.flags & VARYING and not limit.flags & VARYING else None


def complementarity(residual: Expr) -> Expr | None:
    """Return the `min` or `max` whose zeros are the residual's. Its sides may differ in units."""
    while residual.op in ("neg", "mul", "div"):
        moving = [part for part in residual.args if part.flags & VARYING]
        if len(moving) != 1 or (residual.op == "div" and moving[0] is residual.args[1]):
            return None
        residual = moving[0]
    return residual if residual.op in ("min", "max") and residual.flags & VARIABLE else None


def by_sides(residual: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Change each side of a complementarity, nested ones too; or else the whole residual."""
    if (pair := complementarity(residual)) is None:
        return change(residual)
    sides = (by_sides(side, change) for side in pair.args)
    sign, outer = ONE, residual
    while outer is not pair:
        for part in outer.args:
            if not part.flags & VARYING:
                sign = sign * part / abs(part)
        sign = -sign if outer.op == "neg" else sign
        outer = next(part for part in outer.args if part.flags & VARYING)
    return sign * apply(pair.op, *sides)


class KinkSizes:
    """Divides the sides of kinks by parameters. `symbols` maps each side to its parameter."""

    def __init__(self) -> None:
        self.symbols: dict[Expr, Expr] = {}

    def unit_free(self, residual: Expr, whole: bool = False, known: bool = False) -> Expr:
        """Return a residual with the same zeros, in which a kink compares numbers near one.

        A complementarity loses its units, as does any residual if `whole`. With `known`, a kink
        that was not seen before stays as it is.
        """

        def size(item: Expr) -> Expr:
            if known:
                return self.symbols.get(item, ONE)
            return self.symbols.setdefault(item, parameter(f"size {len(self.symbols)}"))

        def divided(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if item.op not in ("max", "min", "abs") or not item.flags & VARIABLE:
                return None
            return size(item) * apply(item.op, *(part / size(item) for part in args))

        def within(side: Expr) -> Expr:
            return rewrite([side], divided, KINK)[0] if side.flags & KINK else side

        if whole or complementarity(residual):
            return by_sides(residual, lambda side: within(side) / size(side))
        return within(residual)
