"""Names for array types, and the commonest test of an array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]


def finite(array: Floats) -> Booleans:
    """Say where every entry along the last axis is finite."""
    return np.asarray(np.isfinite(array).all(axis=-1))
