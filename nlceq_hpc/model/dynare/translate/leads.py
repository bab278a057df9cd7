"""Shorten leads to one period, by the law of iterated expectations.

Only a whole term may be replaced by its expectation: E f(x(+2)) is not f(E x(+2)). Factors that
are known tomorrow stay outside it, since inside they would turn into new states.
"""

from collections.abc import Callable

from nlceq_hpc.model.calculus import shifted, terms, walk
from nlceq_hpc.model.expressions import FUTURE, ONE, VARYING, Expr, apply, total, variable

_DEEPEST_SPLIT = 30


class Leads:
    """`definitions` gives the expression whose expectation each new variable is."""

    def __init__(self, is_positive: Callable[[Expr], bool]) -> None:
        self.definitions: dict[str, Expr] = {}
        self._is_positive = is_positive
        self._named: dict[Expr, Expr] = {}
        self._far: set[Expr] = set()

    def shorten(self, residual: Expr, depth: int = 0) -> Expr:
        """Return an expression with the same expectation, and no lead past tomorrow."""
        if not self._is_far(residual):
            return residual
        if (
            residual.op == "select"
            and not self._is_far(residual.args[0])
            and depth < _DEEPEST_SPLIT
        ):
            flag, *branches = residual.args
            return apply("select", flag, *(self.shorten(item, depth + 1) for item in branches))
        return total([self._term(term, depth) for term in terms(residual)])

    def _is_far(self, root: Expr) -> bool:
        for item in walk([root], FUTURE):
            if self._far.intersection(item.args) if item.args else item.shift > 1:
                self._far.add(item)
        return root in self._far

    def _term(self, term: Expr, depth: int) -> Expr:
        near = far = ONE
        pending = [(term, False)]
        while pending:
            item, below = pending.pop()
            is_far = self._is_far(item)
            if is_far and (factors := self._factors(item)):
                pending += [(factor, below != flipped) for factor, flipped in factors]
            elif is_far:
                far = far / item if below else far * item
            else:
                near = near / item if below else near * item
        if far is ONE:
            return term
        if far.op == "add" and depth < _DEEPEST_SPLIT:
            return near * self.shorten(far, depth + 1)
        return near * self._name(far)

    def _factors(self, item: Expr) -> list[tuple[Expr, bool]]:
        """Split a product into (factor, whether it divides); or return nothing."""
        if item.op in ("mul", "div"):
            return [(item.args[0], False), (item.args[1], item.op == "div")]
        if item.op == "neg":
            return [(-ONE, False), (item.args[0], False)]
        if item.op == "exp" and len(parts := terms(item.args[0])) > 1:
            return [(apply("exp", part), False) for part in parts]
        if item.op == "pow" and not item.args[1].flags & VARYING:
            base, exponent = item.args
            if base.op in ("mul", "div") and all(map(self._is_positive, base.args)):
                return [(part**exponent, flipped) for part, flipped in self._factors(base)]
        return []

    def _name(self, item: Expr) -> Expr:
        # The earliest date comes first, so that each new variable is tomorrow's last one.
        dates = [item]
        while self._is_far(dates[-1]):
            dates.append(shifted([dates[-1]], -1)[0])
        result = dates.pop()
        for dated in reversed(dates):
            if dated not in self._named:
                name = f"_lead{len(self.definitions) + 1}"
                self.definitions[name] = result
                self._named[dated] = variable(name, 1)
            result = self._named[dated]
        return result
