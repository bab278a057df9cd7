"""Read the arguments of Python calls in the forms that users of NumPy and pandas give them."""

import math
import numbers
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError

Seed = int | np.integer | np.random.Generator | np.random.SeedSequence | None


def _scalar(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _is_finite(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return isinstance(value, numbers.Integral) or math.isfinite(value)


def whole_number(name: str, value: Any, least: int = 0) -> int:
    """Return a Python integer, since NumPy's overflow. A count may be written as 1e4."""
    value = _scalar(value)
    if not _is_finite(value) or int(value) != value or value < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r:.60}")
    return int(value)


def real_number(name: str, value: Any) -> float:
    if not _is_finite(value := _scalar(value)):
        raise InputError(f"`{name}` must be a finite number, not {value!r:.60}")
    return float(value)


def seed_number(seed: Any) -> int:
    """Return a number for whatever seeds NumPy. None gives a fresh one, and a generator moves on."""
    if isinstance(_scalar(seed), numbers.Number):
        return whole_number("seed", seed)
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**53, dtype=np.int64))
    try:
        return int(np.random.default_rng(seed).integers(2**53))  # exact in JSON and MATLAB too
    except (TypeError, ValueError):
        wanted = "a whole number, a NumPy Generator or None"
        raise InputError(f"`seed` must be {wanted}, not {seed!r:.60}") from None


def file_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"`{name}` must be a path, not {value!r:.60}")
    return Path(value)


def name_list(name: str, value: Any) -> list[str]:
    """Return one name, or any collection of them, as a list."""
    if value is None or isinstance(value, str):
        return [str(value)] if value else []
    items = list(value) if isinstance(value, Iterable) else [value]
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"`{name}` must be a list of names, not {value!r:.60}")
    return [str(item) for item in items]


def by_name(table: Any) -> dict[str, Any] | None:
    """Return the entries of a mapping, a Series, a data frame or a record array; else None."""
    if hasattr(table, "keys"):
        keys = list(table.keys())
    elif fields := getattr(getattr(table, "dtype", None), "names", None):
        keys = list(fields)
    elif hasattr(table, "columns"):  # polars and Arrow, whose arrays would lose the names
        keys = list(getattr(table, "column_names", table.columns))
    else:
        return None
    for key, count in Counter(map(str, keys)).items():
        if count > 1:
            raise InputError(f'"{key}" is given twice')
    return {str(key): table[key] for key in keys}


def named_table(name: str, table: Any, example: str) -> dict[str, Any]:
    """The same for an argument that must have names, or be None."""
    if (found := {} if table is None else by_name(table)) is None:
        raise InputError(f"`{name}` must be a table such as {example}, not {table!r:.60}")
    return found


def real_array(name: str, values: Any) -> Floats:
    """A masked entry becomes NaN, and not the number that lies under the mask."""
    try:
        if np.iscomplexobj(values):
            raise ValueError("some are complex")
        if isinstance(values, np.ma.MaskedArray):
            return np.asarray(np.ma.filled(values.astype(float), np.nan))
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, in columns of one length: {error}") from None
