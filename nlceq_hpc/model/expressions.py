"""Scalar expressions. Equal ones are one object, so `is` compares them and work is shared."""

from __future__ import annotations

import contextlib
import gc
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

# What an expression contains, so that a walk can skip whole branches.
PARAMETER, STEADY, SHOCK, SETTING = 1, 2, 4, 8
LAG, NOW, LEAD = 16, 32, 64
EXOGENOUS_NOW, EXOGENOUS_LEAD = 128, 256
EXPECTATION, KINK = 512, 1024
VARIABLE = LAG | NOW | LEAD
EXOGENOUS = EXOGENOUS_NOW | EXOGENOUS_LEAD
FUTURE = LEAD | EXOGENOUS_LEAD
VARYING = VARIABLE | EXOGENOUS | SHOCK | SETTING

_LEAF_FLAGS = {"parameter": PARAMETER, "steady": STEADY, "shock": SHOCK, "setting": SETTING}
_OWN_FLAGS = {"expect": EXPECTATION, "max": KINK, "min": KINK, "abs": KINK, "select": KINK}
SYMBOLS = frozenset([*_LEAF_FLAGS, "variable", "exogenous"])

NUMERIC: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: sum(terms),
    "neg": lambda x: -x,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "positive": lambda x: np.heaviside(x, 0.0),
    "select": lambda flag, a, b: np.asarray(np.where(flag > 0, a, b))[()],
    "sin": np.sin,
    "cos": np.cos,
    "atan": np.arctan,
    "tanh": np.tanh,
    "erfc": lambda x: np.vectorize(math.erfc)(x)[()],
    "expect": lambda x: x,
}
ARITY = dict.fromkeys(NUMERIC, 1) | {"mul": 2, "div": 2, "pow": 2, "max": 2, "min": 2, "select": 3}


class Expr:
    """A constant (`value`), a symbol (`name`, `shift`), or an operation on `args`."""

    __slots__ = ("op", "args", "flags", "value", "name", "shift")
    op: str
    args: tuple[Expr, ...]
    flags: int
    value: float
    name: str
    shift: int

    def __add__(self, other: Operand) -> Expr:
        return add(self, wrap(other))

    def __radd__(self, other: float) -> Expr:
        return add(wrap(other), self)

    def __sub__(self, other: Operand) -> Expr:
        return ZERO if other is self else add(self, neg(wrap(other)))

    def __rsub__(self, other: float) -> Expr:
        return add(wrap(other), neg(self))

    def __mul__(self, other: Operand) -> Expr:
        return mul(self, wrap(other))

    def __rmul__(self, other: float) -> Expr:
        return mul(wrap(other), self)

    def __truediv__(self, other: Operand) -> Expr:
        return div(self, wrap(other))

    def __rtruediv__(self, other: float) -> Expr:
        return div(wrap(other), self)

    def __pow__(self, other: Operand) -> Expr:
        return power(self, wrap(other))

    def __rpow__(self, other: float) -> Expr:
        return power(wrap(other), self)

    def __neg__(self) -> Expr:
        return neg(self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.op == "const":
            return constant, (self.value,)
        if self.op in SYMBOLS:
            return symbol, (self.op, self.name, self.shift)
        return node, (self.op, self.args)

    def __repr__(self) -> str:
        if self.op == "const":
            return repr(self.value)
        if self.op in SYMBOLS:
            return f"{self.name}@{self.shift:+d}" if self.shift else self.name
        return f"{self.op}({', '.join(a.op if a.args else repr(a) for a in self.args)})"


Operand = Expr | float
_known: dict[tuple[Any, ...], Expr] = {}


def _create(key: tuple[Any, ...], args: tuple[Expr, ...], flags: int) -> Expr:
    made = Expr()
    made.op, made.args, made.flags = key[0], args, flags
    if made.op == "const":
        made.value = float(key[1])
    elif not args:
        made.name, made.shift = key[1:]
    # Whole before it is shared; and of two threads that make the same, both get the first one's.
    return _known.setdefault(key, made)


def node(op: str, args: tuple[Expr, ...]) -> Expr:
    """Return the operation as given, with no simplification."""
    key = (op, args)
    found = _known.get(key)
    if found is not None:
        return found
    flags = _OWN_FLAGS.get(op, 0)
    for argument in args:
        flags |= argument.flags
    return _create(key, args, flags)


def constant(value: float) -> Expr:
    value = float(value)
    key = ("const", value if value == value else "nan")
    return _known.get(key) or _create(key, (), 0)


def symbol(kind: str, name: str, shift: int = 0) -> Expr:
    """Return a leaf. Only a `variable` (-1, 0, 1) and an `exogenous` state (0, 1) have a shift."""
    key = (kind, name, shift)
    found = _known.get(key)
    if found is None:
        if kind == "variable":
            flags = LAG if shift < 0 else LEAD if shift > 0 else NOW
        elif kind == "exogenous":
            flags = EXOGENOUS_LEAD if shift > 0 else EXOGENOUS_NOW
        else:
            flags = _LEAF_FLAGS[kind]
        found = _create(key, (), flags)
    return found


def variable(name: str, shift: int = 0) -> Expr:
    return symbol("variable", name, shift)


def exogenous(name: str, shift: int = 0) -> Expr:
    return symbol("exogenous", name, shift)


def parameter(name: str) -> Expr:
    return symbol("parameter", name)


ZERO, ONE, MINUS_ONE = constant(0.0), constant(1.0), constant(-1.0)


def wrap(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else constant(float(operand))


def add(a: Expr, b: Expr) -> Expr:
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    if a.op == "const" == b.op:
        return constant(a.value + b.value)
    return node("add", (a, b))


def total(terms: Iterable[Expr]) -> Expr:
    kept = tuple(term for term in terms if term is not ZERO)
    if len(kept) > 2:
        return node("add", kept)
    return add(*kept) if len(kept) == 2 else kept[0] if kept else ZERO


def neg(a: Expr) -> Expr:
    if a.op == "const":
        return constant(-a.value)
    return a.args[0] if a.op == "neg" else node("neg", (a,))


def mul(a: Expr, b: Expr) -> Expr:
    if b.op == "const":
        if a.op == "const":
            return constant(a.value * b.value)
        a, b = b, a
    if a is ZERO:
        return ZERO
    if a is ONE or a is MINUS_ONE:
        return b if a is ONE else neg(b)
    if a.op == "neg":
        return neg(mul(a.args[0], b))
    if b.op == "neg":
        return neg(mul(a, b.args[0]))
    return node("mul", (a, b))


def div(a: Expr, b: Expr) -> Expr:
    if b is ONE or (a is ZERO and b is not ZERO):
        return a
    if a.op == "neg":
        return neg(div(a.args[0], b))
    return _folded("div", (a, b))


def power(base: Expr, exponent: Expr) -> Expr:
    if exponent is ZERO or exponent is ONE:
        return ONE if exponent is ZERO else base
    return _folded("pow", (base, exponent))


def _folded(op: str, args: tuple[Expr, ...]) -> Expr:
    if any(argument.op != "const" for argument in args):
        return node(op, args)
    with np.errstate(all="ignore"):
        return constant(float(NUMERIC[op](*(np.float64(a.value) for a in args))))


def apply(op: str, *args: Expr) -> Expr:
    """Return any operation of `NUMERIC`, simplified. `select(flag, a, b)` is a where flag > 0."""
    if op in _BUILDERS:
        return _BUILDERS[op](*args)
    if op == "add":
        return total(args)
    if op == "select" and args[1] is args[2]:
        return args[1]
    if op == "select" and args[0].op == "const":
        return args[1] if args[0].value > 0 else args[2]
    if op == "log" and args[0].op == "exp":
        return args[0].args[0]
    if op == "expect" and not args[0].flags & FUTURE:
        return args[0]
    return _folded(op, args)


_BUILDERS: dict[str, Callable[..., Expr]] = {"neg": neg, "mul": mul, "div": div, "pow": power}


_builders: list[tuple[int, ...]] = []
_builders_lock = threading.Lock()


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Collect garbage rarely. Graphs have no cycles, and rescanning them doubles the set-up time."""
    with _builders_lock:
        # The setting is the whole process's: the last thread to leave restores what the first found.
        before = _builders[0] if _builders else gc.get_threshold()
        _builders.append(before)
        gc.set_threshold(max(before[0], 1_000_000), *before[1:])
    try:
        yield
    finally:
        with _builders_lock:
            _builders.pop()
            if not _builders:
                gc.set_threshold(*before)
