"""Summarise errors by their largest value, and by the largest of their columns' means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.model.definition import stem


def max_and_mean(sizes: Floats) -> dict[str, Any]:
    """`sizes` is (points, columns). Both are None if there is none, or one is not finite."""
    if not sizes.size or not np.isfinite(sizes).all():
        return {"max": None, "mean": None}
    return {"max": float(sizes.max()), "mean": float(sizes.mean(axis=0).max())}


def by_stem(names: Sequence[str], sizes: Floats) -> dict[str, dict[str, Any]]:
    """Summarise `c[1]`, `c[2]` and the like together, as `c`."""
    columns: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        columns.setdefault(stem(name), []).append(column)
    return {name: max_and_mean(sizes[:, places]) for name, places in columns.items()}
