"""What a model file computes with: expressions, alone or over index sets, and relations."""

from __future__ import annotations

import contextvars
import numbers
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import NDArray

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model import tracing
from nlceq_hpc.model.calculus import evaluate, rewrite, shifted
from nlceq_hpc.model.expressions import (
    EXOGENOUS,
    STEADY,
    VARIABLE,
    VARYING,
    Expr,
    apply,
    symbol,
    total,
    wrap,
)

# The parameter values of the model being declared, so that `if gamma == 1` works.
parameter_values: contextvars.ContextVar[dict[Expr, float]] = contextvars.ContextVar("parameters")

ADVICE = "For functions and choices, use exp, log, sqrt, maximum, minimum and where from nlceq_hpc"
TIMING = "Tomorrow's x is x.next; for yesterday's, declare a state with m.law(state, x)"


@dataclass(frozen=True)
class Index:
    """A set to declare things over, such as countries or sectors."""

    name: str
    size: int

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Any:
        return iter(range(self.size))


def _operator(op: Callable[[Expr, Expr], Expr], reflected: bool = False) -> Any:
    def method(self: Quantity, other: Any) -> Quantity:
        return _each(op, other, self) if reflected else _each(op, self, other)

    return method


class Quantity:
    """An expression in a model's variables, or an array of them. Declarations return these.

    The operators `+ - * / ** @`, `abs` and indexing work as in NumPy. A comparison gives a
    relation, for a constraint, an equation or `where`.

    Example:
        >>> k = m.state("k", over=m.index("sectors", 3))
        >>> (k**0.33).shape, k[0].shape
        ((3,), ())
    """

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, content: Any) -> None:
        self.array: NDArray[Any]
        if isinstance(content, Expr | float | int):  # most are single, and NumPy is slow on one
            self.array = np.empty((), dtype=object)
            self.array[()] = wrap(content)
            return
        if isinstance(content, list | tuple):
            content = np.array([Quantity(member).array for member in content], dtype=object)
        content = content.array if isinstance(content, Quantity) else content
        array = np.asarray(content, dtype=object)
        members = [x if isinstance(x, Expr) else _member(x) for x in array.ravel().tolist()]
        self.array = np.array(members, dtype=object).reshape(array.shape)

    __add__, __radd__ = _operator(Expr.__add__), _operator(Expr.__add__, True)
    __sub__, __rsub__ = _operator(Expr.__sub__), _operator(Expr.__sub__, True)
    __mul__, __rmul__ = _operator(Expr.__mul__), _operator(Expr.__mul__, True)
    __truediv__, __rtruediv__ = _operator(Expr.__truediv__), _operator(Expr.__truediv__, True)
    __pow__, __rpow__ = _operator(Expr.__pow__), _operator(Expr.__pow__, True)

    # How NumPy's functions treat a quantity: numpy_calls.py sets both.
    __array_ufunc__: ClassVar[Any]
    __array_function__: ClassVar[Any]

    def __xor__(self, other: Any) -> NoReturn:
        raise InputError("write a power with **, not ^")

    __rxor__ = __xor__

    def __call__(self, *_: Any) -> NoReturn:
        raise InputError(f"an expression is followed by brackets; is a * missing? {TIMING}")

    def __neg__(self) -> Quantity:
        return _each(Expr.__neg__, self)

    def __pos__(self) -> Quantity:
        return self

    def __abs__(self) -> Quantity:
        return _each(Expr.__abs__, self)

    def __matmul__(self, other: Any) -> Quantity:
        left, right = self.array, Quantity(other).array
        if not (left.ndim and right.ndim) or left.shape[-1] != right.shape[-min(right.ndim, 2)]:
            raise InputError(f"@ cannot multiply the shapes {left.shape} and {right.shape}")
        return Quantity(left @ right)

    def __rmatmul__(self, other: Any) -> Quantity:
        return Quantity(other) @ self

    def __eq__(self, other: Any) -> Relation:  # type: ignore[override]
        return Relation(other - self, "==")

    def __ne__(self, other: Any) -> Relation:  # type: ignore[override]
        return Relation(abs(other - self), "!=")

    def __ge__(self, other: Any) -> Relation:
        return Relation(self - other, ">=")

    def __le__(self, other: Any) -> Relation:
        return Relation(other - self, ">=")

    def __gt__(self, other: Any) -> Relation:
        return Relation(self - other, ">")

    def __lt__(self, other: Any) -> Relation:
        return Relation(other - self, ">")

    def __getitem__(self, index: Any) -> Quantity:
        if not self.array.ndim and isinstance(index, int):
            raise InputError(f"[{index}] is used on a single value. {TIMING}")
        if isinstance(index, Index):
            raise InputError("an index set is no index: x stands for all its entries, x[0] for one")
        return Quantity(self.array[index])

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Quantity]:
        return map(Quantity, self.array)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __float__(self) -> float:
        return float(self.numbers().item())

    def __int__(self) -> int:
        return int(float(self))

    def __format__(self, form: str) -> str:
        return format(float(self), form) if form else repr(self)

    def __repr__(self) -> str:
        fixed = not any(item.flags & (VARYING | STEADY) for item in self.flat)
        return str(self.numbers() if fixed and parameter_values.get({}) else self.array)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of its index sets, or `()` for a single expression."""
        return self.array.shape

    @property
    def size(self) -> int:
        """The number of its entries."""
        return self.array.size

    def reshape(self, *shape: Any) -> Quantity:
        """Return the same entries in another `shape`, as in `k.reshape(3, 1)`."""
        return Quantity(self.array.reshape(*shape))

    def dot(self, other: Any) -> Quantity:
        """Return the product with `other`, as in `prices.dot(goods)`."""
        return Quantity(np.dot(self.array, Quantity(other).array))

    @property
    def flat(self) -> list[Expr]:
        return list(self.array.flat)

    @property
    def next(self) -> Quantity:
        """The same expression one period later: `(c / y).next` is `c.next / y.next`."""
        return self._like(shifted(self.flat, 1))

    @property
    def T(self) -> Quantity:
        """The transpose of a matrix."""
        return Quantity(self.array.T)

    def sum(self, axis: int | None = None, *, keepdims: bool = False) -> Quantity:
        """Add up all entries, or those along an `axis`, which `keepdims` keeps: `k.sum()`."""
        if axis is None:
            return Quantity(total(self.flat))
        rows = np.moveaxis(self.array, axis, -1)
        sums = [total(row) for row in rows.reshape(-1, rows.shape[-1])]
        array = np.array(sums, dtype=object).reshape(rows.shape[:-1])
        return Quantity(np.expand_dims(array, axis) if keepdims else array)

    def mean(self, axis: int | None = None, *, keepdims: bool = False) -> Quantity:
        """Average all entries, or those along an `axis`, which `keepdims` keeps: `k.mean()`."""
        count = self.array.size if axis is None else self.array.shape[axis]
        return self.sum(axis, keepdims=keepdims) / count

    def prod(self, axis: int | None = None, *, keepdims: bool = False) -> Quantity:
        """Multiply all entries, or those along an `axis`, which `keepdims` keeps: `k.prod()`."""
        return Quantity(self.array.prod(axis, keepdims=keepdims))

    def numbers(self) -> Floats:
        """Evaluate a function of parameters."""
        values = evaluate(self._fixed(), parameter_values.get({}))
        return np.array(values, dtype=float).reshape(self.array.shape)

    def _fixed(self) -> list[Expr]:
        if any(item.flags & VARYING for item in self.flat):
            raise InputError(f"a variable was used where a number is needed. {ADVICE}")
        if any(item.flags & STEADY for item in self.flat):
            raise InputError("steady() is not yet known here; use numbers and parameters")
        return self.flat

    def _like(self, flat: list[Expr]) -> Quantity:
        return Quantity(np.array(flat, dtype=object).reshape(self.array.shape))


@dataclass(frozen=True, eq=False)
class Relation:
    """`slack` compared with zero by `==`, `!=`, `>=` or `>`. An equality's slack is right minus left."""

    slack: Quantity
    sense: str

    def holds(self) -> NDArray[np.bool_]:
        compare = {"==": operator.eq, ">=": operator.ge}.get(self.sense, operator.gt)
        outcomes = [compare(slack, 0) for slack in traced_numbers(self.slack).flat]
        return np.array(outcomes, dtype=bool).reshape(self.slack.shape)

    def __and__(self, other: Any) -> NoReturn:
        raise InputError("& and | do not join comparisons; nest where(), or add a constraint")

    __or__ = __rand__ = __ror__ = __and__

    def __bool__(self) -> bool:
        if any(item.flags & VARYING for item in self.slack.flat):
            raise InputError(
                "a variable was used where a number is needed: Python's if, max, min, and, or and "
                "a <= x <= b cannot compare variables. Use where, maximum and minimum from "
                "nlceq_hpc, or one constraint for each side"
            )
        return bool(self.holds())


def traced_numbers(quantity: Quantity) -> NDArray[Any]:
    """Evaluate a function of parameters, to objects that keep their formulas."""
    values = tracing.numbers(quantity._fixed(), parameter_values.get({}))
    return np.array(values, dtype=object).reshape(quantity.shape)


def _member(x: Any) -> Expr:
    if isinstance(x, Relation):
        raise InputError("a comparison is no number; write where(comparison, 1, 0), or a - b")
    x = x.array if isinstance(x, Quantity) else x
    x = x.item() if isinstance(x, np.ndarray) else x
    if not isinstance(x, Expr | numbers.Number | np.bool_):
        raise InputError(f"{x!r:.40} is neither a number nor an expression")
    return wrap(x)  # type: ignore[arg-type]


def _each(function: Callable[..., Expr], *operands: Any) -> Quantity:
    arrays = [x.array if isinstance(x, Quantity) else Quantity(x).array for x in operands]
    if not any(array.ndim for array in arrays):
        return Quantity(function(*[array[()] for array in arrays]))
    with np.errstate(all="ignore"):
        return Quantity(np.frompyfunc(function, len(arrays), 1)(*arrays))


def _function(op: str, *operands: Any) -> Quantity:
    return _each(lambda *args: apply(op, *args), *operands)


def exp(x: Any) -> Quantity:
    """Return the exponential of each entry.

    Args:
        x: An expression or a number, or an array of them.

    Example:
        >>> productivity = exp(m.ar1("z", rho=0.9, sigma=0.01))
    """
    return _function("exp", x)


def log(x: Any) -> Quantity:
    """Return the natural logarithm of each entry. A variable directly under it is kept positive.

    Args:
        x: An expression or a number, or an array of them.

    Example:
        >>> utility = log(m.control("c"))
    """
    return _function("log", x)


def sqrt(x: Any) -> Quantity:
    """Return the square root of each entry.

    Args:
        x: An expression or a number, or an array of them.

    Example:
        >>> volatility = sqrt(m.ar1("variance", rho=0.9, sigma=0.1, logs=True))
    """
    return _function("sqrt", x)


def maximum(a: Any, b: Any) -> Quantity:
    """Return the larger of two values, entry by entry. The solvers treat it as a kink.

    Args:
        a: An expression or a number, or an array of them.
        b: Another, which is broadcast against `a`.

    Example:
        >>> rate = maximum(0, 0.01 + 1.5 * m.control("inflation"))
    """
    return _function("max", a, b)


def minimum(a: Any, b: Any) -> Quantity:
    """Return the smaller of two values, entry by entry. The solvers treat it as a kink.

    Args:
        a: An expression or a number, or an array of them.
        b: Another, which is broadcast against `a`.

    Example:
        >>> sales = minimum(m.control("demand"), m.state("stock"))
    """
    return _function("min", a, b)


def expect(x: Any) -> Quantity:
    """Return the expectation over tomorrow's shocks, given today's state.

    An equation holds in expectation already, so it needs this only inside a nonlinear function.

    Args:
        x: An expression that uses `.next`.

    Example:
        >>> v = m.control("v")
        >>> certainty_equivalent = expect(v.next**-9) ** (-1 / 9)
    """
    return _function("expect", x)


def steady(x: Any) -> Quantity:
    """Return the value in the deterministic steady state.

    Args:
        x: An expression in states and controls.

    Example:
        >>> y = m.control("y")
        >>> gap = log(y / steady(y))
    """
    quantity = Quantity(x)

    def settle(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        return None if args else symbol("steady", item.name)

    return quantity._like(rewrite(quantity.flat, settle, VARIABLE | EXOGENOUS))


def where(condition: Relation | bool, a: Any, b: Any) -> Quantity:
    """Choose between two values, entry by entry.

    Args:
        condition: A comparison. One in parameters alone is settled when the model is read.
        a: The value where it holds.
        b: The value where it does not.

    Example:
        >>> gamma, c = m.parameter("gamma", 2), m.control("c")
        >>> utility = where(gamma == 1, log(c), c ** (1 - gamma) / (1 - gamma))
    """
    if isinstance(condition, Quantity):
        condition = condition != 0
    if not isinstance(condition, Relation):
        return Quantity(np.where(condition, Quantity(a).array, Quantity(b).array))
    if not any(item.flags & VARYING for item in condition.slack.flat):
        return Quantity(np.where(condition.holds(), Quantity(a).array, Quantity(b).array))
    if condition.sense in (">", "!="):
        return _function("select", condition.slack, a, b)
    fails = abs(condition.slack) if condition.sense == "==" else -condition.slack
    return _function("select", fails, b, a)
