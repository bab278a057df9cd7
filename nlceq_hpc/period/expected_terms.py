"""Split each forward-looking equation into today's part and the expectations that it needs."""

from dataclasses import dataclass

from nlceq_hpc.model.calculus import symbols, terms
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import FUTURE, ONE, VARYING, ZERO, Expr, apply, exogenous, total

Factored = list[tuple[Expr, Expr]]  # a sum of products: today's factor, then tomorrow's
_MOST_PRODUCTS = 64


@dataclass(frozen=True)
class ExpectedTerms:
    """`equations` have no leads: the expectation of each of `integrands` is one of `symbols`."""

    equations: list[Expr]
    integrands: list[Expr]
    symbols: list[Expr]


def expected_terms(
    model: Model, separate: bool, settled: frozenset[Expr] | None = None
) -> ExpectedTerms:
    """Take one expectation an equation, or if `separate`, one for each distinct factor of today.

    Today's `settled` symbols may stay inside an expectation, and the others are moved out of it
    by every rule of `Separator`.
    Stored solutions hold fits of these terms, so a change to them needs a new format version.
    """
    equations = []
    found: dict[Expr, Expr] = {}
    for equation in model.equations:
        parts = (
            terms(equation.residual) if equation.residual.flags & FUTURE else [equation.residual]
        )
        future = [part for part in parts if part.flags & FUTURE]
        grouped: dict[Expr, list[Expr]] = {}
        for part in future:
            for today, tomorrow in (_factored if settled is None else Separator(settled))(part):
                grouped.setdefault(today, []).append(tomorrow)
        if len(grouped) > 1 and not separate:
            grouped = {ONE: future}
        parts = [part for part in parts if not part.flags & FUTURE]
        for today, tomorrows in grouped.items():
            integrand = total(tomorrows)
            if integrand.flags & FUTURE:
                integrand = found.setdefault(integrand, exogenous(f"_expected{len(found) + 1}"))
            parts.append(today * integrand)
        equations.append(total(parts))
    return ExpectedTerms(equations, list(found), list(found.values()))


def _factored(item: Expr, depth: int = 0) -> Factored:
    if not item.flags & FUTURE:
        known = item.flags & VARYING  # parameters and steady values go with tomorrow's factor
        return [(item, ONE) if known else (ONE, item)]
    whole = [(ONE, item)]
    if depth > 50 or not item.args:
        return whole
    if item.op == "exp":
        parts = terms(item.args[0])
        now = total(part for part in parts if not part.flags & FUTURE)
        later = total(part for part in parts if part.flags & FUTURE)
        return (
            whole
            if now is ZERO
            else _times(_factored(apply("exp", now)), [(ONE, apply("exp", later))])
        )
    if item.op not in ("add", "neg", "mul", "div", "pow"):
        return whole
    inner = [_factored(argument, depth + 1) for argument in item.args]
    result = whole
    if item.op == "add":
        result = [product for products in inner for product in products]
    elif item.op == "neg":
        result = [(today, -tomorrow) for today, tomorrow in inner[0]]
    elif item.op == "mul":
        result = _times(*inner)
    elif item.op == "div":
        today, tomorrow = inner[1][0] if len(inner[1]) == 1 else (ONE, item.args[1])
        result = [(a / today, b / tomorrow) for a, b in inner[0]]
    elif len(inner[0]) == 1 and not item.args[1].flags & FUTURE:
        today, tomorrow = inner[0][0]
        result = whole if today is ONE else [(today ** item.args[1], tomorrow ** item.args[1])]
    return whole if len(result) > _MOST_PRODUCTS or all(a is ONE for a, _ in result) else result


def _times(left: Factored, right: Factored) -> Factored:
    return [(a * c, b * d) for a, b in left for c, d in right]


class Separator:
    """Writes an expression as a sum of products, with all that is not `settled` in today's factors."""

    def __init__(self, settled: frozenset[Expr]) -> None:
        self._settled = settled

    def __call__(self, item: Expr, depth: int = 0) -> Factored:
        free = [
            s for s in symbols([item], VARYING) if not s.flags & FUTURE and s not in self._settled
        ]
        if not free or depth > 50:
            return [(ONE, item)]
        if not item.flags & FUTURE:
            return [(item, ONE)]
        grouped: dict[Expr, list[Expr]] = {}
        for today, tomorrow in self._split(item, [self(part, depth + 1) for part in item.args]):
            grouped.setdefault(today, []).append(tomorrow)
        found = [(today, total(tomorrows)) for today, tomorrows in grouped.items()]
        return found if 0 < len(found) <= _MOST_PRODUCTS else [(ONE, item)]

    def _split(self, item: Expr, inner: list[Factored]) -> Factored:
        """Return nothing if no rule applies."""
        op, args, first, last = item.op, item.args, inner[0], inner[-1]
        if op in ("add", "expect"):
            return [product for products in inner for product in products]
        if op == "neg":
            return [(today, -tomorrow) for today, tomorrow in first]
        if op == "mul":
            return _times(first, last)
        if op == "div":
            today, tomorrow = last[0] if len(last) == 1 else (ONE, args[1])
            return [(a / today, b / tomorrow) for a, b in first]
        if op == "exp":
            now = [a * b for a, b in first if not b.flags & FUTURE and a is not ONE]
            later = [a * b for a, b in first if b.flags & FUTURE or a is ONE]
            return [(apply("exp", total(now)), apply("exp", total(later)))]
        if op == "select" and args[0].flags & FUTURE:
            return [(a, apply(op, args[0], b, ZERO)) for a, b in inner[1]] + [
                (a, apply(op, args[0], ZERO, b)) for a, b in last
            ]
        if op == "select":
            return [(apply(op, args[0], a, ZERO), b) for a, b in inner[1]] + [
                (apply(op, args[0], ZERO, a), b) for a, b in last
            ]
        if op == "pow" and args[1].op == "const" and args[1].value == 2:
            return _times(first, first)
        if (
            len(first) > 1
            or op not in ("pow", "sqrt", "log")
            or last is not first
            and args[1].flags & FUTURE
        ):
            return []
        # Both factors may be negative, as values are under some preferences.
        whole = op == "pow" and args[1].op == "const" and args[1].value.is_integer()
        today, tomorrow = (apply(op, part if whole else abs(part), *args[1:]) for part in first[0])
        return [(today, ONE), (ONE, tomorrow)] if op == "log" else [(today, tomorrow)]
