"""Lay a system's blocks out as the kernel reads them: with a node in each lane, or a block in each."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats, Integers


@dataclass(frozen=True)
class Members:
    """One shape's blocks, a row for each.

    `places` lists `columns` of which the first `size` are the block's own, its equations, and its
    places in the border. The `closure` ends with the block's weights in the links, `linked` of them.
    """

    size: int
    columns: int
    taped: bool
    places: Integers
    constants: Floats
    closure: Floats
    linked: int = 0


@dataclass(frozen=True)
class Tables:
    """Columns count through the `unknowns`, and on through the `inputs`."""

    unknowns: int
    inputs: int
    shapes: Sequence[Members]
    border_unknowns: Integers
    border_equations: Integers
    positive: Integers
    border_right: Floats


class Problem:
    """The `Problem` of workspace.c, as far as it is the same in every call."""

    def __init__(self, tables: Tables, periods: int | None, lanes: int, spread: bool) -> None:
        sizes, maps = (tables.unknowns, tables.inputs), [None, None, None]
        if spread:
            tables, maps = _spread(tables, lanes)
        else:
            shapes = [_repeated(members, lanes) for members in tables.shapes]
            tables = replace(tables, shapes=shapes)
        self._held: list[Any] = []
        rows = [(len(m.places), m.places, m.constants, m.closure) for m in tables.shapes]
        dynamic, periods, border = periods is not None, periods or 1, tables.border_unknowns
        self._as_parameter_ = self._words(
            *(tables.unknowns, tables.inputs, periods, periods + 2 * dynamic, int(dynamic)),
            *(len(border), len(tables.border_right), len(rows), *sizes),
            ctypes.addressof(self._words(*(item for row in rows for item in row))),
            *(border, tables.border_equations, tables.positive, tables.border_right, *maps),
        )

    def _words(self, *fields: Any) -> Any:
        kept = [np.ascontiguousarray(f) if isinstance(f, np.ndarray) else f or 0 for f in fields]
        words = [item.ctypes.data if isinstance(item, np.ndarray) else item for item in kept]
        self._held += kept, (array := (ctypes.c_size_t * len(words))(*words))
        return array


def spreading_pays(tables: Tables, lanes: int) -> bool:
    """Whether one node is solved much sooner with its blocks across the lanes."""
    if any(members.taped for members in tables.shapes):
        return False
    work = [(members.size + 1) ** 2 for members in tables.shapes]
    alone = sum(w * len(members.places) for w, members in zip(work, tables.shapes))
    together = sum(w * len(_grouped(m, tables, lanes)[0]) for w, m in zip(work, tables.shapes))
    return together < 0.7 * alone


def _repeated(members: Members, lanes: int) -> Members:
    """The last constant says whether a lane counts in the border and the objective."""
    constants = np.c_[members.constants, np.ones(len(members.constants))]
    return replace(
        members,
        constants=constants if members.taped else constants.repeat(lanes, axis=1),
        closure=members.closure.repeat(lanes, axis=1),
    )


def _grouped(members: Members, tables: Tables, lanes: int) -> tuple[Integers, Floats]:
    """Return the member in each lane, (groups, lanes), and zero for a lane that only repeats one.

    Those of a group meet the border in the same places.
    """
    read = members.places[:, members.size : members.columns]
    border = np.c_[
        np.where(read < tables.unknowns, read, -1),
        members.places[:, members.columns + members.size :],
    ]
    alike: dict[bytes, list[int]] = {}
    for member, key in enumerate(border):
        alike.setdefault(key.tobytes(), []).append(member)
    groups = [rows[k : k + lanes] for rows in alike.values() for k in range(0, len(rows), lanes)]
    counts = np.array([len(group) for group in groups])[:, None] > np.arange(lanes)
    return np.array([group + group[-1:] * (lanes - len(group)) for group in groups]), 1.0 * counts


def _spread(tables: Tables, lanes: int) -> tuple[Tables, list[Any]]:
    """Return a smaller system, and what each of its unknowns, equations and inputs is in each lane."""
    border = np.arange(len(tables.border_unknowns))
    unknowns = [tables.border_unknowns[:, None].repeat(lanes, axis=1)]
    equations = [tables.border_equations[:, None].repeat(lanes, axis=1)]
    inputs: list[Any] = [np.zeros((0, lanes), dtype=np.int64)]
    place = np.zeros(tables.unknowns + tables.inputs, dtype=np.int64)
    place[tables.border_unknowns] = border
    groupings = [_grouped(members, tables, lanes) for members in tables.shapes]
    count = len(border) + sum(m.size * len(rows) for m, (rows, _) in zip(tables.shapes, groupings))
    shapes = []
    for members, (rows, counts) in zip(tables.shapes, groupings):
        size, columns = members.size, members.columns
        old = members.places[rows].swapaxes(1, 2)  # (groups, places, lanes)
        new, read = old[:, :, 0].copy(), old[:, size:columns]
        own = sum(map(len, unknowns)) + np.arange(len(rows) * size).reshape(len(rows), size)
        new[:, :size] = new[:, columns : columns + size] = own
        given = read[:, :, 0] >= tables.unknowns
        numbers = count + sum(map(len, inputs)) + given.cumsum().reshape(given.shape) - 1
        new[:, size:columns] = np.where(given, numbers, place[read[:, :, 0]])
        unknowns.append(old[:, :size].reshape(-1, lanes))
        equations.append(old[:, columns : columns + size].reshape(-1, lanes))
        inputs.append(read[given] - tables.unknowns)
        constants = np.concatenate([members.constants[rows].swapaxes(1, 2), counts[:, None]], 1)
        closure = members.closure[rows].swapaxes(1, 2)
        closure[:, closure.shape[1] - members.linked :] *= counts[:, None]
        shapes.append(replace(members, places=new, constants=constants, closure=closure))
    maps = [np.vstack(parts) for parts in (unknowns, equations, inputs)]
    positive = tables.positive[maps[0][:, 0]]
    return Tables(count, len(maps[2]), shapes, border, border, positive, tables.border_right), maps
