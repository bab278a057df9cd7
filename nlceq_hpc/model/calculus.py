"""Walk, rewrite, differentiate and evaluate expressions. Depth is no limit."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.expressions import (
    EXOGENOUS,
    KINK,
    MINUS_ONE,
    NUMERIC,
    ONE,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    apply,
    div,
    mul,
    neg,
    symbol,
    total,
)

SMOOTHING = symbol("setting", "smoothing")


def walk(roots: Iterable[Expr], within: int = 0) -> list[Expr]:
    """List each node once, arguments first; with `within`, only nodes that have such a flag."""
    roots = list(roots)
    if within:
        order: list[Expr] = []
        try:
            _visit(roots, within, set(), order.append)
        except RecursionError:
            pass
        else:
            return order
    return _walk_deep(roots, within)


def _visit(
    items: Iterable[Expr], within: int, seen: set[Expr], put: Callable[[Expr], None]
) -> None:
    for item in items:
        if item.flags & within and item not in seen:
            seen.add(item)
            if item.args:
                _visit(item.args, within, seen, put)
            put(item)


def _walk_deep(roots: Iterable[Expr], within: int) -> list[Expr]:
    """The same order with a stack of our own, which is slower."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    pending: list[tuple[Expr | None, Any]] = [(None, iter(roots))]
    while pending:
        parent, children = pending[-1]
        for child in children:
            if child in seen or (within and not child.flags & within):
                continue
            seen.add(child)
            if child.args:
                pending.append((child, iter(child.args)))
                break
            order.append(child)
        else:
            pending.pop()
            if parent is not None:
                order.append(parent)
    return order


def symbols(roots: Iterable[Expr], within: int) -> list[Expr]:
    """List the symbols that have one of the flags, in order of appearance."""
    return [item for item in walk(roots, within) if not item.args]


def rewrite(
    roots: Sequence[Expr], rule: Callable[[Expr, tuple[Expr, ...]], Expr | None], within: int = 0
) -> list[Expr]:
    """Rebuild from the leaves up. `rule(node, new arguments)` returns a replacement or None."""
    new: dict[Expr, Expr] = {}
    for item in walk(roots, within):
        args = tuple([new.get(argument, argument) for argument in item.args])
        result = rule(item, args)
        if result is None:
            result = item if args == item.args else apply(item.op, *args)
        new[item] = result
    return [new.get(root, root) for root in roots]


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    if not replacements:
        return list(roots)
    within = 0
    for old in replacements:
        within |= old.flags
    everywhere = any(not old.flags for old in replacements)
    return rewrite(roots, lambda item, _: replacements.get(item), 0 if everywhere else within)


def shifted(roots: Sequence[Expr], periods: int) -> list[Expr]:
    def move(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        return None if args else symbol(item.op, item.name, item.shift + periods)

    return rewrite(roots, move, VARIABLE | EXOGENOUS)


def smoothed(roots: Sequence[Expr]) -> list[Expr]:
    """Round off each kink over a width of `SMOOTHING` (Chen, Harker, Kanzow and Smale).

    A smoothed `min(a, b) = 0` says `a b = SMOOTHING**2`, the central path of an interior point.
    """

    def soften(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if item.op not in ("max", "min", "abs") or not item.flags & VARIABLE:
            return None
        a, b = (args[0], neg(args[0])) if item.op == "abs" else args
        gap = b - a if item.op == "min" else a - b
        square = SMOOTHING * SMOOTHING
        # This form has no cancellation as the width goes to zero.
        excess = 2 * square / (apply("sqrt", gap * gap + 4 * square) + abs(gap))
        return apply("min", a, b) - excess if item.op == "min" else apply("max", a, b) + excess

    return rewrite(roots, soften, KINK)


def terms(root: Expr) -> list[Expr]:
    """Split into additive terms, multiplying constant factors out."""
    found = []
    pending = [(ONE, root)]
    while pending:
        factor, item = pending.pop()
        args = item.args if item.flags & VARYING else ()
        if args and item.op == "add":
            pending += [(factor, argument) for argument in reversed(args)]
        elif args and item.op == "neg":
            pending.append((neg(factor), args[0]))
        elif args and item.op == "mul" and not args[0].flags & VARYING:
            pending.append((mul(factor, args[0]), args[1]))
        elif args and item.op in ("mul", "div") and not args[1].flags & VARYING:
            pending.append((apply(item.op, factor, args[1]), args[0]))
        elif item is not ZERO:
            found.append(mul(factor, item))
    return found


def gradient(root: Expr, within: int = VARIABLE) -> dict[Expr, Expr]:
    """Differentiate by every symbol that has one of the flags, in one reverse sweep."""
    return dict(_gradient(root, within))


@functools.lru_cache(maxsize=2**15)  # a calibration differentiates the same expressions again
def _gradient(root: Expr, within: int) -> tuple[tuple[Expr, Expr], ...]:
    parts: dict[Expr, list[Expr]] = {root: [ONE]}
    result = {}
    for item in reversed(walk([root], within)):
        weight = total(parts.pop(item, ()))
        if weight is ZERO:
            continue
        if not item.args:
            result[item] = weight
        for position, argument in enumerate(item.args):
            if argument.flags & within:
                parts.setdefault(argument, []).append(_chain(item, position, weight))
    return tuple(reversed(result.items()))


def _chain(item: Expr, position: int, weight: Expr) -> Expr:
    """Return `weight` times the derivative of `item` by one argument."""
    op, args = item.op, item.args
    x = args[0]
    if op in ("add", "expect"):
        return weight
    if op == "mul":
        return mul(weight, args[1 - position])
    if op == "neg":
        return neg(weight)
    if op == "div":
        return neg(mul(div(weight, args[1]), item)) if position else div(weight, args[1])
    if op == "pow":
        exponent = args[1]
        if position:
            return weight * item * apply("log", x)
        if exponent.op == "const" and (exponent.value.is_integer() or exponent.value > 1):
            return weight * (exponent * x ** (exponent.value - 1))
        return weight * (exponent * (item / x))  # reuses the power, which costs an exp
    if op in ("max", "min", "select"):
        if op == "select" and position == 0:
            return ZERO
        flag = x if op == "select" else x - args[1] if op == "max" else args[1] - x
        first = position == len(args) - 2
        return apply("select", flag, *((weight, ZERO) if first else (ZERO, weight)))
    return div(weight, x) if op == "log" else mul(weight, _SLOPES[op](x, item))


_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "exp": lambda x, y: y,
    "sqrt": lambda x, y: 0.5 / y,
    "abs": lambda x, y: apply("select", x, ONE, MINUS_ONE),
    "positive": lambda x, y: ZERO,
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "tanh": lambda x, y: 1 - y * y,
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
}


def evaluate(roots: Sequence[Expr], values: Mapping[Expr, Any]) -> list[Any]:
    """Evaluate with NumPy. `values` gives each symbol a number or an array."""
    known = evaluate_nodes(roots, values)
    return [known[root] for root in roots]


def evaluate_nodes(roots: Sequence[Expr], values: Mapping[Expr, Any]) -> dict[Expr, Any]:
    """Return the value of every node under the roots."""
    known: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for item in ordered(tuple(roots)):
            if item.args:
                known[item] = NUMERIC[item.op](*[known[argument] for argument in item.args])
            elif item.op == "const":
                known[item] = np.float64(item.value)
            elif item in values:
                value = values[item]
                value = float(value) if isinstance(value, float) else value  # see tracing.py
                known[item] = np.asarray(value, dtype=float)[()]
            else:
                raise InputError(f'"{item.name}" has no value here: use numbers and parameters')
    return known


@functools.lru_cache(maxsize=256)
def ordered(roots: tuple[Expr, ...]) -> list[Expr]:
    """A `walk` that is kept, for expressions that are evaluated often."""
    return walk(roots)


def positive_variables(roots: Iterable[Expr]) -> set[str]:
    """Name the variables under a logarithm or a fractional power, which must stay positive."""
    found = set()
    # A branch that is not taken may hold any value, so choices are left out.
    for item in walk(
        rewrite(list(roots), lambda item, _: ZERO if item.op == "select" else None, KINK), VARIABLE
    ):
        whole = item.op == "pow" and item.args[1].op == "const" and item.args[1].value.is_integer()
        if item.op in ("log", "sqrt", "pow") and not whole and item.args[0].op == "variable":
            found.add(item.args[0].name)
    return found
