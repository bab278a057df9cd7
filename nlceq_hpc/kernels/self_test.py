"""Compare a library's arithmetic with NumPy's. Fast floating point breaks it without a word."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

_EDGES = [0.3, 0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 900.0, -900.0, 700.0, -700.0, 2.5]
_POINTS = np.r_[_EDGES, np.geomspace(1e-300, 1e300, 12), np.linspace(-9.7, 9.9, 24)]
_ROUNDER = 1.5 * 2**52
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "exp({})": np.exp,
    "log({})": np.log,
    "sqrt({})": np.sqrt,
    "1 / {}": np.reciprocal,
    "max({}, 1)": lambda x: np.maximum(x, 1),
    "min(1, {})": lambda x: np.minimum(1, x),
    "{0} - {0}": lambda x: x - x,
    "{}, rounded,": lambda x: (x + _ROUNDER) - _ROUNDER,
    "the test {} < inf": lambda x: x < np.inf,
}


def first_fault(functions: ctypes.CDLL) -> str | None:
    """Describe the first result of `self_test.c` that is wrong, if one is."""
    found = np.zeros((len(_FUNCTIONS), len(_POINTS)))
    functions.self_test(ctypes.py_object(_POINTS), ctypes.py_object(found))
    with np.errstate(all="ignore"):
        right = np.array([function(_POINTS) for function in _FUNCTIONS.values()])
        wrong = ~np.isclose(found, right, rtol=1e-14, atol=0, equal_nan=True)
    for row, column in np.argwhere(wrong):
        name = list(_FUNCTIONS)[row].format(f"{_POINTS[column]:g}")
        return f"{name} is {found[row, column]:.15g}, not {right[row, column]:.15g}"
    return None
