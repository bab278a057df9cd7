"""What every grid and every fitted function offers, and the checks that they share."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.exceptions import InputError, NumericalError

MAX_NODES = 50_000_000

Columns = slice | Sequence[int] | Integers
Slice = Callable[[slice, Floats], Floats]
"""Maps a range of r fixed points, and `(r, draws, other dimensions)`, to `(r, draws, outputs)`."""


class Approximant(Protocol):
    """A fitted function from a box to several outputs."""

    @property
    def kind(self) -> str: ...

    @property
    def box(self) -> Box: ...

    @property
    def outputs(self) -> int: ...

    def __call__(self, points: Floats) -> Floats:
        """Map `(n, dimensions)` to `(n, outputs)`."""

    def select(self, columns: Columns) -> "Approximant":
        """Keep some outputs. Consecutive columns share memory with this function."""

    def given(self, fixed: Floats, single: bool = False) -> Slice:
        """Fix the leading coordinates at each of `(p, leading)` points.

        `single` allows single precision in the part that varies over a point's draws.
        """

    def to_arrays(self) -> Arrays:
        """Return what `restore` needs, beside `kind`."""


class Grid(Protocol):
    """Nodes in a box, and the way to fit values at them."""

    @property
    def box(self) -> Box: ...

    @property
    def size(self) -> int: ...

    def points(self, start: int, stop: int) -> Floats:
        """Return a range of the nodes, `(n, dimensions)`."""

    def fit(self, values: Floats) -> Approximant:
        """Fit `(size, outputs)` values, which may be overwritten and kept as coefficients."""


def check_size(size: int, grid: str) -> None:
    if size > MAX_NODES:
        raise InputError(f"{grid} has {rough_count(size)} nodes; the limit is {MAX_NODES:,}")


def rough_count(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"about 1e{int(count.bit_length() * 0.30103)}"


def checked_values(values: Floats, size: int) -> Floats:
    """Return finite `(size, outputs)` values, writable and in C order; a copy only if need be."""
    values = np.require(values, np.float64, ["C", "W", "A"])
    if values.ndim != 2 or len(values) != size:
        raise InputError(f"a grid of {size} nodes cannot fit values of shape {values.shape}")
    with np.errstate(invalid="ignore"):
        for node in np.flatnonzero(~np.isfinite(values.sum(axis=1))):
            raise NumericalError(f"cannot fit node {node + 1}: its value is not finite")
    return values


def checked_points(points: Floats, *shape: int | None) -> Floats:
    """Return `points` as doubles, of the shape that compiled code will assume. None is any size."""
    points = np.asarray(points, dtype=np.float64)
    if points.ndim != len(shape) or any(
        wanted is not None and wanted != found for wanted, found in zip(shape, points.shape)
    ):
        wanted = ", ".join("n" if size is None else str(size) for size in shape)
        raise InputError(f"expected points of shape ({wanted}), not {points.shape}")
    return points if points.flags.aligned else points.copy()


def column_numbers(columns: Columns, outputs: int) -> Integers:
    return np.arange(outputs)[columns if isinstance(columns, slice) else list(columns)]


def take_columns(matrix: Floats, columns: Columns) -> Floats:
    """Return some columns, as a view when they are consecutive."""
    chosen = column_numbers(columns, matrix.shape[1])
    if len(chosen) and (np.diff(chosen) == 1).all():
        return matrix[:, chosen[0] : chosen[-1] + 1]
    return np.take(matrix, chosen, axis=1)


def whole_points(fixed: Floats, *varying: Floats) -> Floats:
    """Join `(r, leading)` and some `(r, draws, others)` into `(r * draws, all)`."""
    count, draws = varying[0].shape[:2]
    repeated = np.broadcast_to(fixed[:, None], (count, draws, fixed.shape[1]))
    parts = [part.transpose(2, 0, 1) for part in (repeated, *varying)]
    points = np.empty((sum(map(len, parts)), count, draws))
    return np.concatenate(parts, out=points).reshape(len(points), count * draws).T
