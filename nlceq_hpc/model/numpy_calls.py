"""What NumPy's functions do when a model gives them expressions."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.quantity import ADVICE, Quantity, exp, log, maximum, minimum, sqrt


def _call_ufunc(_: Quantity, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    if method == "__call__" and not options and ufunc in _UFUNCS:
        return _UFUNCS[ufunc](*map(Quantity, operands))
    return _on_numbers(getattr(ufunc, method), f"np.{ufunc.__name__}", operands, options)


def _call_function(
    _: Quantity, function: Any, __: Any, operands: Any, options: dict[str, Any]
) -> Any:
    if function in _METHODS:
        return _METHODS[function](*operands, **options)
    if function in _ARRANGING:
        arrays = {name: _opened(x, lambda x: x.array) for name, x in options.items()}
        return Quantity(function(*_opened(operands, lambda x: x.array), **arrays))
    try:
        return _on_numbers(function, f"np.{function.__name__}", operands, options)
    except InputError:
        # Many functions need only arithmetic, which the entries can do one by one.
        return function.__wrapped__(*operands, **options)


def _opened(value: Any, how: Callable[[Quantity], Any]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_opened(member, how) for member in value)
    return how(value) if isinstance(value, Quantity) else value


def _on_numbers(function: Any, name: str, operands: Any, options: dict[str, Any]) -> Any:
    """Apply any of NumPy's functions to the values of parameters."""
    try:
        values = _opened(operands, Quantity.numbers)
        named = {key: _opened(x, Quantity.numbers) for key, x in options.items()}
    except InputError:
        raise InputError(f"this use of {name} does not take variables. {ADVICE}") from None
    return function(*values, **named)


def _clip(x: Any, lower: Any, upper: Any) -> Any:
    x = x if lower is None else maximum(x, lower)
    return x if upper is None else minimum(x, upper)


# An array on the left of an operator also arrives as one of NumPy's functions.
_UFUNCS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.matmul: operator.matmul,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
    np.greater_equal: operator.ge,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.less: operator.lt,
    np.absolute: abs,
    np.exp: exp,
    np.log: log,
    np.sqrt: sqrt,
    np.maximum: maximum,
    np.minimum: minimum,
    np.negative: operator.neg,
    np.square: lambda x: x**2,
    np.reciprocal: lambda x: 1 / x,
    np.log1p: lambda x: log(1 + x),
    np.expm1: lambda x: exp(x) - 1,
    np.log10: lambda x: log(x) / math.log(10),
}
_METHODS: dict[Any, Callable[..., Any]] = {
    np.sum: Quantity.sum,
    np.mean: Quantity.mean,
    np.prod: Quantity.prod,
    np.clip: _clip,
}
# These only move, add and multiply entries.
_NAMES = """append concatenate cumprod cumsum diag diagonal diff dot einsum flip hstack inner kron
    outer ravel repeat reshape roll stack tile trace transpose tril triu vstack"""
_ARRANGING = {getattr(np, name) for name in _NAMES.split()}


Quantity.__array_ufunc__, Quantity.__array_function__ = _call_ufunc, _call_function
