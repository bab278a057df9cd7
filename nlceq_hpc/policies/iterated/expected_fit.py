"""The fitted expectations: an approximant on the unit cube for each group of regimes."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nlceq_hpc.approximation import Approximant, restore
from nlceq_hpc.approximation.extrapolation import extended
from nlceq_hpc.approximation.frame import Frame, unit_cube
from nlceq_hpc.approximation.interfaces import checked_points
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.kernels.compiler import Library
from nlceq_hpc.policies.iterated.compiled import (
    Structure,
    call,
    coefficients_of,
    fit_structure,
    period_library,
)

_NUDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Coding:
    """A term is its scale times what is fitted, or where `logs`, times its exponential."""

    scales: Floats
    logs: np.ndarray

    def encode(self, terms: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self.logs, np.log(terms / self.scales), terms / self.scales)

    def decode(self, fitted: Floats) -> Floats:
        return self.scales * np.where(self.logs, np.exp(np.minimum(fitted, 300)), fitted)

    def slopes(self, terms: Floats) -> Floats:
        """Differentiate the terms by what is fitted."""
        return np.where(self.logs, terms, self.scales)


@dataclass(frozen=True, eq=False)
class ExpectedFit:
    frame: Frame
    coding: Coding
    approximants: list[Approximant]

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "compiled"}

    @functools.cached_property
    def compiled(self) -> tuple[Library, Structure] | None:
        """None where NumPy has to evaluate: with no compiler, or for a rare kind of fit."""
        frame, coding = self.frame, self.coding
        arrays = frame.floors, frame.centre, frame.matrix, coding.scales, coding.logs
        library, structure = period_library(), fit_structure(arrays, self.approximants)
        return (library, structure) if library and structure else None

    def refitted(self, approximants: list[Approximant]) -> "ExpectedFit":
        """Return this fit with other values on the same grids. It may be overwritten to that end."""
        if not self.compiled:
            return ExpectedFit(self.frame, self.coding, approximants)
        for old, new in zip(self.approximants, approximants):
            np.copyto(coefficients_of(old), coefficients_of(new))
        return self

    def checked(self, points: Floats, groups: Integers, columns: int) -> tuple[Floats, Integers]:
        """Return both as compiled code will assume them to be."""
        points, groups = checked_points(points, None, columns), np.asarray(groups, dtype=np.int64)
        if groups.shape != points.shape[:1]:
            raise ValueError("each point needs a group")
        return points, groups

    def _in_c(self, points: Floats, groups: Integers, count: int) -> Floats:
        assert self.compiled
        library, structure = self.compiled
        out = np.empty((1 + max(count, 0), len(self.coding.scales), len(points)))
        given = self.checked(points, groups, len(self.frame.centre))
        call(library, "fitted_at", structure, len(self.approximants), *given, count, out)
        return out

    def fitted(self, unit: Floats, groups: Integers) -> Floats:
        """Map (points, arguments) in unit coordinates to (points, terms)."""
        if self.compiled:
            return self._in_c(unit, groups, -1)[0].T
        if len(self.approximants) == 1:
            return extended(self.approximants[0], unit)
        found = np.empty((len(self.coding.scales), len(unit))).T
        edges = [0, *(np.flatnonzero(groups[1:] != groups[:-1]) + 1).tolist(), len(unit)]
        if len(edges) > len(self.approximants) + 1:
            order = np.argsort(groups, kind="stable")
            found[order] = self.fitted(unit[order], groups[order])
            return found
        for start, stop in zip(edges, edges[1:]) if len(unit) else ():
            found[start:stop] = extended(self.approximants[groups[start]], unit[start:stop])
        return found

    def slopes(self, points: Floats, groups: Integers, count: int) -> tuple[Floats, Floats]:
        """Return what is fitted, and its slopes by the first arguments: (count, terms, points)."""
        if self.compiled:
            out = self._in_c(points, groups, count)
            return out[0].T, out[1:]
        size, unit = len(points), self.frame.to_unit(points)
        lengths = np.abs(self.frame.matrix[:count]).max(axis=1, initial=0) / _NUDGE
        moves = np.vstack([0 * unit[:1], self.frame.matrix[:count] / lengths[:, None]])
        moved = (unit.T[:, :, None] + moves.T[:, None]).reshape(unit.shape[1], size * (count + 1))
        found = self.fitted(moved.T, groups.repeat(count + 1)).T.reshape(-1, size, count + 1)
        slopes = np.empty((count, len(found), size))
        for k in range(count):
            np.subtract(found[:, :, k + 1], found[:, :, 0], out=slopes[k])
            slopes[k] *= lengths[k] * self.frame.slopes(points, k)
        return found[:, :, 0].T, slopes

    def to_arrays(self) -> Arrays:
        arrays: Arrays = {f"frame/{name}": array for name, array in vars(self.frame).items()}
        arrays |= {"scales": self.coding.scales, "logs": self.coding.logs.astype(np.uint8)}
        for group, approximant in enumerate(self.approximants):
            parts = approximant.to_arrays() | {"kind": np.array(approximant.kind.encode())}
            arrays |= {f"group{group}/{name}": array for name, array in parts.items()}
        return arrays

    @classmethod
    def restore(cls, arrays: Arrays, arguments: int, terms: int, groups: int) -> Self:
        def floats(name: str, *shape: int) -> Floats:
            return arrays[name].astype(float).reshape(shape)

        floors, centre = (floats(f"frame/{name}", arguments) for name in ("floors", "centre"))
        frame = Frame(floors, centre, floats("frame/matrix", arguments, arguments))
        approximants = []
        for prefix in (f"group{group}/" for group in range(groups)):
            parts = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
            approximants.append(restore(parts.pop("kind").item().decode(), parts))
        if any(a.box != unit_cube(arguments) or a.outputs != terms for a in approximants):
            raise ValueError("the coefficients do not fit the model")
        return cls(frame, Coding(floats("scales", terms), floats("logs", terms) > 0), approximants)
