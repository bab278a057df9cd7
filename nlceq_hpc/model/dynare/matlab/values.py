"""The MATLAB functions and operators that calibrations use, on matrices of numbers."""

import functools
import math
import operator
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from nlceq_hpc.model.expressions import NUMERIC, Expr, add, constant, div, mul, power

MAX_ENTRIES = 100_000
CONSTANTS = {"pi": math.pi, "eps": 2.0**-52, "Inf": math.inf, "true": 1.0, "false": 0.0}
# What an operation that is wrong, or beyond these few, may raise.
FAULTS = (ValueError, TypeError, IndexError, ArithmeticError, AttributeError)

# A matrix is always two-dimensional. Text and lists of names only ever pick entries.
# An expression may stand for a single number, and allows only arithmetic.
Matrix = Any
_SCALAR = {"+": add, "-": operator.sub, "*": mul, "/": div, "^": power}


def matrix(value: Any) -> Matrix:
    if isinstance(value, str | list | Expr):
        return value
    result = np.atleast_2d(value)
    _fits(result.size)
    return result


def binary(sign: str, a: Matrix, b: Matrix) -> Matrix:
    if sign == "==" and isinstance(a, str | list):
        return _same(a, b)
    if isinstance(a, Expr) or isinstance(b, Expr):
        if (operation := _SCALAR.get(sign.removeprefix("."))) is None:
            raise ValueError("no formula")
        return operation(*(x if isinstance(x, Expr) else constant(x.item()) for x in (a, b)))
    a, b = a.astype(float), b.astype(float)
    if sign == "*" and a.size != 1 and b.size != 1:
        _fits(len(a) * b.shape[1])
        return a @ b
    if (sign == "/" and b.size != 1) or (sign == "^" and a.size * b.size != 1):
        raise ValueError("a matrix operation")
    _fits(math.prod(np.broadcast_shapes(a.shape, b.shape)))
    return _OPERATORS[sign.removeprefix(".")](a, b)


def span(first: Matrix, *rest: Matrix) -> Matrix:
    """Return `first:last` or `first:step:last`."""
    start, step, last = (float(x.item()) for x in (first, *[np.ones(1), *rest][-2:]))
    count = math.floor((last - start) / step + 1e-10) + 1
    return matrix(start + step * np.arange(_fits(count)))


def joined(rows: list[list[Matrix]]) -> Matrix:
    _fits(sum(item.size for row in rows for item in row))
    return np.vstack([np.hstack(row) for row in rows if row])


def picked(value: Matrix, indices: list[Matrix]) -> Matrix:
    places = _places(value, indices)
    found = value.ravel("F")[places]
    return found.reshape(-1, 1) if value.shape[1] == 1 and len(indices) == 1 else found


def replaced(value: Matrix, indices: list[Matrix], new: Matrix) -> Matrix:
    flat = value.astype(float).flatten("F")
    flat[_places(value, indices).ravel("F")] = new.ravel("F")
    return flat.reshape(value.shape, order="F")


def _places(value: Matrix, indices: list[Matrix]) -> Matrix:
    """Turn indices from 1 into places in the matrix, read down its columns."""
    counted = [np.flatnonzero(x.T)[None] if x.dtype == bool else x - 1 for x in indices]
    if any((x % 1 != 0).any() or (x < 0).any() for x in counted):
        raise IndexError("an index must be a whole number, from 1")
    if len(counted) == 1:
        return counted[0].astype(int)
    rows, columns = (x.ravel("F").astype(int) for x in counted)
    _fits(rows.size * columns.size)
    return np.ravel_multi_index(np.ix_(rows, columns), value.shape, order="F")


def _fits(entries: int) -> int:
    if entries > MAX_ENTRIES:
        raise ValueError("too many entries")
    return entries


def _filled(number: float, *sizes: Matrix) -> Matrix:
    rows, columns = (int(size.item()) for size in (sizes * 2 if len(sizes) == 1 else sizes))
    _fits(rows * columns)
    return np.full((rows, columns), number)


def _reduced(function: Callable[..., Any], x: Matrix) -> Matrix:
    return function(x, axis=1 if len(x) == 1 else 0)


def _linspace(first: Matrix, last: Matrix, count: Matrix) -> Matrix:
    return np.linspace(first.item(), last.item(), _fits(int(count.item())))


def _same(a: str | list[str], b: str | list[str]) -> Matrix:
    name, names = (a, b) if isinstance(a, str) else (b, a)
    if not isinstance(name, str) or not isinstance(names, list):
        raise TypeError("a name and a list of names are needed")
    return np.array([[name == other] for other in names])


def _matching(name: str, names: list[str], exact: str = "") -> Matrix:
    found = _same(name, names if exact else [other[: len(name)] for other in names])
    return np.flatnonzero(found)[:, None] + 1.0


def _normal(method: str) -> Callable[..., Matrix]:
    return np.vectorize(lambda x, mean=0, sd=1: getattr(NormalDist(mean, sd), method)(x))


def _each(function: Callable[[Any], Any]) -> Callable[..., Matrix]:
    """NumPy would take a second argument as the place for the result."""
    return lambda x: function(x.astype(float))


_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
}
_ELEMENTARY = {name: NUMERIC[name] for name in ("exp", "log", "sqrt", "abs", "atan", "erfc")}
_ELEMENTARY |= {name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_ELEMENTARY |= {name: getattr(np, name) for name in ("log10", "log2", "sign", "floor", "ceil")}
_ELEMENTARY |= {"asin": np.arcsin, "acos": np.arccos, "erf": np.vectorize(math.erf)}
_ELEMENTARY |= {"asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh}
_ELEMENTARY |= {"ln": np.log, "cbrt": np.cbrt, "gamma": np.vectorize(math.gamma)}
_ELEMENTARY |= {"gammaln": np.vectorize(math.lgamma), "log1p": np.log1p, "expm1": np.expm1}
FUNCTIONS: dict[str, Callable[..., Matrix]] = {
    **{name: _each(function) for name, function in _ELEMENTARY.items()},
    "round": lambda x: np.sign(x) * np.floor(np.abs(x) + 0.5),
    "power": functools.partial(binary, ".^"),
    "max": lambda a, b=None: _reduced(np.max, a) if b is None else np.maximum(a, b.item()),
    "min": lambda a, b=None: _reduced(np.min, a) if b is None else np.minimum(a, b.item()),
    "sum": lambda x: _reduced(np.sum, x),
    "mean": lambda x: _reduced(np.sum, x) / (x.size if len(x) == 1 else len(x)),
    "prod": lambda x: _reduced(np.prod, x),
    "cumsum": lambda x: _reduced(np.cumsum, x),
    "cumprod": lambda x: _reduced(np.cumprod, x),
    "length": lambda x: max(x.shape) * (x.size > 0),
    "numel": lambda x: x.size,
    "zeros": functools.partial(_filled, 0.0),
    "ones": functools.partial(_filled, 1.0),
    "linspace": _linspace,
    "normcdf": _normal("cdf"),
    "normpdf": _normal("pdf"),
    "norminv": _normal("inv_cdf"),
    "logncdf": lambda x, *rest: _normal("cdf")(np.log(x), *rest),
    "lognpdf": lambda x, *rest: _normal("pdf")(np.log(x), *rest) / x,
    "logninv": lambda p, *rest: np.exp(_normal("inv_cdf")(p, *rest)),
    "erfinv": lambda x: _normal("inv_cdf")((1 + x) / 2) / math.sqrt(2),
    "erfcinv": lambda x: -_normal("inv_cdf")(x / 2) / math.sqrt(2),
    "strcmp": _same,
    "strmatch": _matching,
    "varlist_indices": lambda name, names: _matching(name, names, "exact"),
    "find": lambda x: (np.flatnonzero(x.T) + 1.0).reshape((1, -1) if len(x) == 1 else (-1, 1)),
}
