"""Follow numbers that come from parameters while a model is read, and note what they decide.

A `Traced` float knows its formula, and so does the result of arithmetic on it. Comparing one records
a guard, and `float()` records that its value was built in. While all of those hold, reading the model
with other parameters would take the same steps, so the formulas alone give its new numbers.

C code reads a float without asking it: pass `float(x)` to `math` and to NumPy's arrays.
"""

from __future__ import annotations

import contextlib
import contextvars
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nlceq_hpc.model.calculus import evaluate_nodes, ordered
from nlceq_hpc.model.expressions import ONE, ZERO, Expr, constant, node, parameter, symbol

# Adding this and taking it away rounds to a whole number.
_ROUNDER = constant(1.5 * 2.0**52)


@dataclass
class Record:
    """What one reading of a model depended on. `Formulas` describes the fields."""

    guards: dict[Expr, None] = field(default_factory=dict)
    built_in: dict[Expr, float] = field(default_factory=dict)
    fixed: dict[str, None] = field(default_factory=dict)
    limits: list[tuple[str, float, float]] = field(default_factory=list)
    indices: dict[str, int] = field(default_factory=dict)


_active: contextvars.ContextVar[Record | None] = contextvars.ContextVar("record", default=None)


@contextlib.contextmanager
def recording(record: Record | None) -> Iterator[None]:
    token = _active.set(record)
    try:
        yield
    finally:
        _active.reset(token)


def unrecorded() -> contextlib.AbstractContextManager[None]:
    """For a test that is made again at new values, or whose outcome is recorded in another way."""
    return recording(None)


def record() -> Record:
    return _active.get() or Record()


def _guard(outcome: bool, flag: Expr) -> bool:
    """Record whether `flag` was positive. A NaN at new values counts as the other outcome."""
    if active := _active.get():
        active.guards[flag if outcome else _minus(ONE, node("positive", (flag,)))] = None
    return outcome


def _minus(a: Expr, b: Expr) -> Expr:
    return a if b is ZERO else node("add", (a, node("neg", (b,))))


def _arithmetic(
    compute: Callable[[float, float], float], write: Callable[[Expr, Expr], Expr]
) -> tuple[Any, Any]:
    def method(a: Any, b: Any) -> Any:
        if not (isinstance(a, float | int) and isinstance(b, float | int)):
            return NotImplemented
        return Traced(compute(value_of(a), value_of(b)), write(formula_of(a), formula_of(b)))

    return method, lambda a, b: method(b, a)


def _comparison(
    compute: Callable[[float, float], bool], flag: Callable[[Expr, Expr], Expr], strict: bool
) -> Any:
    """A `strict` one holds where its `flag` is positive, and any other where it is not."""

    def method(a: Any, b: Any) -> Any:
        if not isinstance(b, float | int):
            return NotImplemented
        outcome = bool(compute(value_of(a), value_of(b)))
        _guard(outcome == strict, flag(formula_of(a), formula_of(b)))
        return outcome

    return method


def _distance(a: Expr, b: Expr) -> Expr:
    return node("abs", (_minus(a, b),))


class Traced(float):
    """A number, with the formula that gives it from the parameters."""

    __slots__ = ("formula",)
    __array_ufunc__ = None  # so that NumPy's scalars leave their arithmetic to this class
    __hash__ = float.__hash__
    formula: Expr

    def __new__(cls, value: float, formula: Expr) -> Traced:
        made = super().__new__(cls, value)
        made.formula = formula
        return made

    __add__, __radd__ = _arithmetic(operator.add, lambda a, b: node("add", (a, b)))
    __sub__, __rsub__ = _arithmetic(operator.sub, _minus)
    __mul__, __rmul__ = _arithmetic(operator.mul, lambda a, b: node("mul", (a, b)))
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv, lambda a, b: node("div", (a, b)))
    __pow__, __rpow__ = _arithmetic(operator.pow, lambda a, b: node("pow", (a, b)))
    __gt__ = _comparison(operator.gt, _minus, True)
    __le__ = _comparison(operator.le, _minus, False)
    __lt__ = _comparison(operator.lt, lambda a, b: _minus(b, a), True)
    __ge__ = _comparison(operator.ge, lambda a, b: _minus(b, a), False)
    __ne__ = _comparison(operator.ne, _distance, True)
    __eq__ = _comparison(operator.eq, _distance, False)

    def __neg__(self) -> Traced:
        return Traced(-value_of(self), node("neg", (self.formula,)))

    def __abs__(self) -> Traced:
        return Traced(abs(value_of(self)), node("abs", (self.formula,)))

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __float__(self) -> float:
        if active := _active.get():
            active.built_in[self.formula] = value_of(self)
        return value_of(self)

    def __int__(self) -> int:
        return int(float(self))

    def is_integer(self) -> bool:
        return not _guard(not value_of(self).is_integer(), fraction(self.formula))


def fraction(x: Expr) -> Expr:
    """The distance from the nearest whole number."""
    return _distance(_minus(node("add", (x, _ROUNDER)), _ROUNDER), x)


def value_of(number: float) -> float:
    """Return the plain number, and record nothing."""
    return float.__float__(number) if isinstance(number, float) else number


def formula_of(number: float) -> Expr:
    return number.formula if isinstance(number, Traced) else constant(number)


def traced(value: float, formula: Expr) -> float:
    """Join a value to its formula. Whether it is finite is recorded, so `math.isfinite` is safe."""
    if not formula.flags:
        return value
    if formula.args and (active := _active.get()):
        room = _minus(constant(math.inf), node("abs", (formula,)))
        active.guards[room if math.isfinite(value) else node("select", (room, ZERO, ONE))] = None
    return Traced(value, formula)


def is_given(name: str) -> Expr:
    """The symbol that is positive once a job has set this parameter."""
    return symbol("setting", name)


def given(name: str, value: float) -> float:
    """Trace a parameter that no other moves."""
    return Traced(value, parameter(name))


def unless_given(name: str, value: float) -> float:
    """Trace a value that is assigned to a parameter, and that a job may replace."""
    choice = node("select", (is_given(name), parameter(name), formula_of(value)))
    return Traced(value_of(value), choice)


def square_root(number: float) -> float:
    root = math.sqrt(value_of(number))
    return Traced(root, node("sqrt", (number.formula,))) if isinstance(number, Traced) else root


def numbers(roots: Sequence[Expr], values: Mapping[Expr, float]) -> list[float]:
    """Evaluate at single numbers, and trace each result that a traced one moves."""
    with unrecorded():
        known = evaluate_nodes(roots, values)
    formulas: dict[Expr, Expr] = {}
    for item in ordered(tuple(roots)) if _active.get() else ():
        if not item.args:
            if item.flags and isinstance(value := values[item], Traced):
                formulas[item] = value.formula
        elif any(argument in formulas for argument in item.args):
            arguments = (formulas.get(a) or constant(float(known[a])) for a in item.args)
            formulas[item] = node(item.op, tuple(arguments))
    return [traced(float(known[root]), formulas.get(root, ZERO)) for root in roots]
