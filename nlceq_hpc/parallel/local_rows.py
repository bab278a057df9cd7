"""Let each rank keep, and save, the rows that it computes, so that they bypass rank 0."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.parallel.checkpoint.parts import Parts, Place
from nlceq_hpc.parallel.protocol import Layout

POOLED_BYTES = 2**22  # in all; less is quicker through rank 0 than through the collectives

Span = tuple[int, int]


@dataclass(frozen=True)
class Kept:
    """Stands for rows that a rank has kept. `place` is where it has just saved them."""

    layout: Layout
    place: Place | None


class Keeper:
    """A task on (index, span, the place of a saved result). `rows` are keyed by the first."""

    def __init__(self, task: Callable[[Span], Arrays], count: int, parts: Parts | None) -> None:
        self.name = secrets.token_hex(8)
        self.rows: dict[int, Arrays] = {}
        self._task, self._count, self._parts = task, count, parts

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"rows": {}}

    def __call__(self, item: tuple[int, Span, Place | None]) -> Arrays | Kept:
        index, (start, stop), saved = item
        parts, place = self._parts, None
        arrays = parts.read(saved, index) if parts and saved else None
        if arrays is None:
            arrays = {name: np.asarray(rows) for name, rows in self._task((start, stop)).items()}
            size = sum(rows.nbytes for rows in arrays.values()) * self._count / (stop - start)
            if size < POOLED_BYTES or any(rows.dtype.kind in "OV" for rows in arrays.values()):
                return arrays
            if parts and not (place := parts.append(index, arrays)):
                return arrays  # this machine does not see the folder, so rank 0 must save them
        self.rows[start] = arrays
        return Kept(layout_of(arrays, self._count), place)


def layout_of(arrays: Arrays, count: int) -> Layout:
    return {name: (rows.dtype.str, (count, *rows.shape[1:])) for name, rows in arrays.items()}
