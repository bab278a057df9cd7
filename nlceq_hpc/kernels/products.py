"""Shorten lowered expressions: gather constants, cancel factors, and share products.

Derivatives taken by the chain rule repeat the same few factors in many orders.
"""

import itertools
from collections import Counter
from collections.abc import Sequence

from nlceq_hpc.model.calculus import walk
from nlceq_hpc.model.expressions import MINUS_ONE, ONE, VARYING, ZERO, Expr, node, total

# A product lists its factors' numbers in order, and ~k for the reciprocal of factor k.
Product = tuple[int, ...]
Sum = dict[Product, Expr]  # with constant weights

_LONGEST_PRODUCT, _MOST_OPERATIONS = 12, 1500


def shortened(roots: Sequence[Expr]) -> list[Expr]:
    """Return the same functions in fewer operations, if that can be done. Slow ones stay as they are."""
    nodes = walk(roots, VARYING)
    if len(nodes) > _MOST_OPERATIONS:
        return list(roots)
    sums = _Sums(nodes)
    try:
        found = sums.written([sums.of(root) for root in roots])
    except RecursionError:
        return list(roots)
    return min(list(roots), found, key=_cost)


def _cost(roots: Sequence[Expr]) -> int:
    """A sign costs nothing, and neither does most adding, which goes with a multiplication."""
    prices = {"neg": 0, "add": 0, "div": 6}
    return sum(prices.get(item.op, 1) for item in walk(roots, VARYING) if item.args)


class _Sums:
    """A factor is an expression that is left whole, or a sum that is not multiplied out."""

    def __init__(self, nodes: Sequence[Expr]) -> None:
        self._uses = Counter(argument for item in nodes for argument in item.args)
        self._factors: list[Expr | Sum] = []
        self._numbers: dict[object, int] = {}
        self._known: dict[Expr, Sum] = {}
        for item in nodes:
            self._known[item] = self._expanded(item)

    def of(self, item: Expr) -> Sum:
        return self._known[item] if item.flags & VARYING else {(): item}

    def _factor(self, item: Expr | Sum) -> tuple[Product, Expr]:
        key = item if isinstance(item, Expr) else frozenset(item.items())
        if self._numbers.setdefault(key, len(self._factors)) == len(self._factors):
            self._factors.append(item)
        return (self._numbers[key],), ONE

    def _single(self, item: Expr) -> tuple[Product, Expr]:
        terms = self.of(item)
        return next(iter(terms.items())) if len(terms) == 1 else self._factor(terms)

    def _expanded(self, item: Expr) -> Sum:
        if item.op == "add":
            parts: dict[Product, list[Expr]] = {}
            for argument in item.args:
                shared = self._uses[argument] > 1 and len(self.of(argument)) > 1
                for product, weight in (
                    [self._single(argument)] if shared else self.of(argument).items()
                ):
                    parts.setdefault(product, []).append(weight)
            return {product: total(weights) for product, weights in parts.items()}
        if item.op in ("neg", "mul"):
            first, second = sorted(
                (*item.args, MINUS_ONE)[:2], key=lambda a: bool(a.flags & VARYING)
            )
            if not first.flags & VARYING and self._uses[second] == 1:
                return {product: first * weight for product, weight in self.of(second).items()}
            (left, a), (right, b) = self._single(first), self._single(second)
            kept = list(left)
            for factor in right:
                if ~factor in kept:
                    kept.remove(~factor)
                else:
                    kept.append(factor)
            if len(kept) <= _LONGEST_PRODUCT:
                return {tuple(sorted(kept)): a * b}
        if item.op == "div" and item.args[0] is ONE:
            product, weight = self._single(item.args[1])
            if len(product) == 1:
                return {(~product[0],): ONE / weight}
        return dict([self._factor(item)])

    def written(self, roots: Sequence[Sum]) -> list[Expr]:
        """Multiply first the pair of factors that most products hold."""
        used, pending = list(roots), list(roots)
        seen: set[int] = set()
        while pending:
            for number in {max(k, ~k) for product in pending.pop() for k in product} - seen:
                seen.add(number)
                if not isinstance(inner := self._factors[number], Expr):
                    used.append(inner)
                    pending.append(inner)
        left = {product: list(product) for product in sorted({p for terms in used for p in terms})}
        pairs: dict[int, tuple[int, int]] = {}
        while counts := Counter(
            pair
            for rest in left.values()
            for pair in dict.fromkeys(itertools.combinations(rest, 2))
        ):
            number = len(self._factors) + len(pairs)
            a, b = pairs[number] = counts.most_common(1)[0][0]
            for rest in left.values():
                while a in rest and rest.count(b) > (a == b):
                    rest.remove(a)
                    rest.remove(b)
                    rest.append(number)
        values: dict[int, Expr] = {}

        def value(number: int) -> Expr:
            if number not in values:
                if number < 0:
                    values[number] = node("div", (ONE, value(~number)))
                elif number in pairs:
                    values[number] = value(pairs[number][0]) * value(pairs[number][1])
                else:
                    item = self._factors[number]
                    values[number] = item if isinstance(item, Expr) else summed(item)
            return values[number]

        def summed(terms: Sum) -> Expr:
            # With the constant first, every later term is one fused multiplication and addition.
            ordered = sorted(terms.items(), key=lambda term: (bool(term[0]), term[1] is not ONE))
            return total(w * value(left[p][0]) if p else w for p, w in ordered if w is not ZERO)

        return [summed(terms) for terms in roots]
