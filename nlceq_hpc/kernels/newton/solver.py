"""Batched Newton's method for a `System`, compiled for its structure."""

import ctypes
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.kernels.compiler import c_source, library, optional_library
from nlceq_hpc.kernels.newton.blocks import Structure, System
from nlceq_hpc.kernels.newton.chord import Chord, Form
from nlceq_hpc.kernels.newton.codegen import write_shape
from nlceq_hpc.kernels.newton.in_numpy import StaticNewton
from nlceq_hpc.kernels.newton.shapes import group_shapes

TOLERANCE = 1e-11
# Newton stops above the tolerance only where rounding keeps it from going further.
ACCEPTED = 300 * TOLERANCE
# Narrow enough to leave no trace, and wide enough to give a slope exactly at a kink.
NO_SMOOTHING = 1e-14
_FEWEST_BLOCKS_TO_ANCHOR = 16  # as in warm_start.c
_SMALLEST_CHORD_BLOCK = 48
_WIDTHS = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 2e-4, 3e-5, 3e-6, 1e-7, 1e-9)


def smoothings(widest: float, stride: int = 1) -> tuple[float, ...]:
    """List ever narrower widths to round kinks off by. A robust solver can `stride` over some."""
    return _WIDTHS[_WIDTHS.index(widest) :: stride]


@dataclass(frozen=True)
class Closure:
    """How the unknowns after the last period follow the last period's: own + left @ right.

    `own` (unknowns, unknowns) is sparse, and acts within blocks. The first rows of `right`
    (links, unknowns) are the border unknowns' own rules.
    """

    own: Any
    left: Floats
    right: Floats


@dataclass(frozen=True)
class Outcome:
    """`values` is (nodes, periods, unknowns); the rest have one entry a node."""

    values: Floats
    residual: Floats
    steps: Floats
    objective: Floats
    doubt: Booleans

    @property
    def solved(self) -> Booleans:
        return self.residual <= ACCEPTED


Anchor = Chord | np.ndarray  # the kernel's own memory, for a system of many blocks


class Newton:
    """Solves a system at many nodes at once. With `periods` None, it has no leads or lags.

    Only such a system can be solved with no compiler, and then it takes no `forcing`.
    """

    def __init__(self, system: System, structure: Structure, periods: int | None) -> None:
        self.periods, self._dynamic = periods or 1, periods is not None
        self.unknowns, self.inputs = len(system.unknowns), len(system.inputs)
        self.border = np.array(structure.border_unknowns, dtype=np.int64)
        self.owner = np.full(self.unknowns, -1)
        for number, block in enumerate(structure.blocks):
            self.owner[block.unknowns] = number
        self._anchors = self._dynamic and len(structure.blocks) >= _FEWEST_BLOCKS_TO_ANCHOR
        largest = max(len(block.unknowns) for block in structure.blocks)
        chords = self._dynamic and largest >= max(_SMALLEST_CHORD_BLOCK, self.unknowns / 2)
        self._forms = [Form(system, form, NO_SMOOTHING) for form in system.equations if chords]
        self._monitored = structure.fully_monitored
        self._border_equations = np.array(structure.border_equations, dtype=np.int64)
        self._positive = np.array([n in system.positive for n in system.unknowns], dtype=np.int64)
        border_place = {unknown: k for k, unknown in enumerate(structure.border_unknowns)}
        sources = [
            f"#define BORDERED {min(len(border_place), 2)} /* none, one or more unknowns */\n",
            c_source("kernels/eliminate.c"),
            c_source("kernels/newton/workspace.c"),
        ]
        self._places, self._constants, self._ends = [], [], []
        for number, shape in enumerate(group_shapes(system, structure)):
            layout = write_shape(number, shape, system, bool(border_place), self._dynamic)
            places = [
                [member.columns[k] for k in layout.order]
                + member.columns[len(layout.order) :]
                + [member.block.equations[k] for k in layout.rows]
                + member.shared_rows
                + [border_place[member.columns[k]] for k in layout.border]
                for member in shape.members
            ]
            columns = np.array([member.columns for member in shape.members], dtype=int)
            self._places.append(np.array(places, dtype=np.int64))
            self._constants.append(shape.values(layout.constants, system))
            self._ends.append((columns[:, layout.forward], columns[:, layout.states]))
            if layout.taped and c_source("kernels/tape/tape.c") not in sources:
                sources.append(c_source("kernels/tape/tape.c"))
            sources.append(layout.source)
        shapes = " ".join(f"SHAPE({number})" for number in range(len(self._places)))
        sources.append(f"#define SHAPES {shapes}\n")
        sources += [
            c_source(f"kernels/newton/{name}.c") for name in ("iterate", "warm_start", "entry")
        ]
        source, self._in_numpy = "".join(sources), None
        if self._dynamic or optional_library(source):
            self._library = library(source)
        else:
            self._in_numpy = StaticNewton(system, TOLERANCE)
        self.close_with(None)

    def close_with(self, closure: Closure | None) -> None:
        """Set the terminal rule. With none, the unknowns after the last period are as given."""
        right = closure.right if closure else np.zeros((0, self.unknowns))
        self._closure, self._links = closure, len(right)
        self._border_right = np.ascontiguousarray(right[:, self.border])
        self._closures = []
        for forward, states in self._ends:
            parts: list[Floats] = [np.zeros((len(forward), forward.shape[1], states.shape[1]))]
            if closure:
                rows, columns = np.broadcast_arrays(forward[:, :, None], states[:, None, :])
                if rows.size:
                    parts = [
                        np.asarray(closure.own[rows.flatten(), columns.flatten()]).reshape(
                            rows.shape
                        )
                    ]
                parts += [closure.left[forward], right[:, states].transpose(1, 0, 2)]
            flat = np.hstack([part.reshape(len(part), -1) for part in parts])
            self._closures.append(np.ascontiguousarray(flat))

    @property
    def workspace_bytes(self) -> int:
        return self._bytes(self._problem()) * (1 + self._anchors)

    def solve(
        self,
        given: Floats,
        guess: Floats,
        weights: Floats,
        *,
        before: Floats | None = None,
        after: Floats | None = None,
        discounts: Floats | None = None,
        smoothing: float = NO_SMOOTHING,
        iterations: int = 40,
        kept: int | None = None,
        anchor: Anchor | None = None,
        forcing: Floats | None = None,
    ) -> Outcome:
        """Solve, and keep the first `kept` periods; the one after the last may be kept too.

        `given` is (nodes, periods + 1, inputs), or one period long for a static system. `guess`
        broadcasts to (nodes, periods, unknowns), and `before` and `after` to (nodes, 1, unknowns).
        `weights` (equations, periods) make the residuals unit-free. `anchor` is what
        `factored` returned for the same guess. `forcing` broadcasts to (nodes, periods, equations),
        and is added to the residuals.
        """
        nodes, periods, n = len(given), self.periods, self.unknowns
        if self._in_numpy:
            start = np.broadcast_to(guess, (nodes, 1, n))[:, 0]
            scales = np.broadcast_to(weights, (n, 1))[:, 0]
            y, *ends = self._in_numpy.solve(given[:, 0], start, scales, smoothing, iterations)
            return Outcome(y[:, None], ends[0], ends[1], np.zeros(nodes), np.ones(nodes, bool))
        kept = min(kept or periods, periods + self._dynamic)
        values = np.empty((kept, n, nodes)).transpose(2, 0, 1)
        report = np.empty((1, 4, nodes)).transpose(2, 0, 1)
        discounts = np.zeros(periods) + (0 if discounts is None else discounts)
        nearly_solved = isinstance(anchor, Chord)
        if isinstance(anchor, Chord):
            assert before is not None and after is not None
            guess, anchor = anchor.improve(given, guess, before, after, forcing), None
        problem = self._posed(given, guess, weights, before, after)
        if forcing is not None:
            problem.show("forcing", forcing, periods, n)
        problem.show("solution", values, kept, n)
        problem.show("report", report, 1, 4)
        problem.discounts, problem.kept, problem.iterations = (
            discounts.ctypes.data,
            kept,
            iterations,
        )
        problem.smoothing, problem.nearly_solved = smoothing, nearly_solved
        memory = _workspace(self._bytes(problem))
        self._library.functions.solve(
            ctypes.byref(problem),
            ctypes.c_void_p(memory.ctypes.data),
            ctypes.c_void_p(None if anchor is None else anchor.ctypes.data),
        )
        residual, steps, objective, doubt = report[:, 0].T
        return Outcome(values, residual, steps, objective, (doubt > 0) | (not self._monitored))

    def factored(
        self, given: Floats, path: Floats, weights: Floats, before: Floats, after: Floats
    ) -> Anchor | None:
        """Factor one solved node, for `solve` to start others from; None if that cannot help."""
        if self._forms:
            rule = np.zeros((self.unknowns, self.unknowns))
            if closure := self._closure:
                rule = closure.own + closure.left @ closure.right
            positive = np.flatnonzero(self._positive)
            return Chord.about(self._forms, rule, weights, positive, given, path, before, after)
        if not self._anchors:
            return None
        problem = self._posed(given, path, weights, before, after)
        memory = np.empty(self._bytes(problem), dtype=np.uint8)
        address = ctypes.c_void_p(memory.ctypes.data)
        solved = self._library.functions.set_anchor(ctypes.byref(problem), address)
        return memory if solved else None

    def _posed(
        self,
        given: Floats,
        guess: Floats,
        weights: Floats,
        before: Floats | None,
        after: Floats | None,
    ) -> "_Problem":
        problem, periods, n = self._problem(), self.periods, self.unknowns
        problem.nodes, problem.smoothing, problem.tolerance = len(given), NO_SMOOTHING, TOLERANCE
        problem.held = [np.ascontiguousarray(np.broadcast_to(weights, (n, periods)), dtype=float)]
        problem.weights = problem.held[0].ctypes.data
        problem.show("given", given, periods + self._dynamic, self.inputs)
        problem.show("guess", guess, periods, n)
        problem.show("before", 0.0 if before is None else before, 1, n)
        problem.show("after", 0.0 if after is None else after, 1, n)
        return problem

    def _bytes(self, problem: "_Problem") -> int:
        function = self._library.functions.workspace_bytes
        function.restype = ctypes.c_long
        return function(ctypes.byref(problem))

    def _problem(self) -> "_Problem":
        tables = (_Table * len(self._places))()
        for table, *arrays in zip(tables, self._places, self._constants, self._closures):
            table.members = len(arrays[0])
            table.places, table.constants, table.closure = (array.ctypes.data for array in arrays)
        return _Problem(
            unknowns=self.unknowns,
            inputs=self.inputs,
            periods=self.periods,
            span=self.periods + 2 * self._dynamic,
            first=self._dynamic,
            border=len(self.border),
            links=self._links,
            shapes=len(tables),
            tables=tables,
            border_unknowns=self.border.ctypes.data,
            border_equations=self._border_equations.ctypes.data,
            positive=self._positive.ctypes.data,
            border_right=self._border_right.ctypes.data,
        )


@functools.lru_cache(maxsize=2)
def _workspace(size: int) -> np.ndarray:
    # Kept between calls: fresh pages cost more than solving a small batch.
    return np.empty(size, dtype=np.uint8)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _View(ctypes.Structure):
    _fields_ = _fields(ctypes.c_void_p, "data") + _fields(ctypes.c_long, "node column period")


class _Table(ctypes.Structure):
    _fields_ = _fields(ctypes.c_long, "members") + _fields(
        ctypes.c_void_p, "places constants closure"
    )


class _Problem(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_long, "unknowns inputs periods span first border links shapes"),
        *_fields(ctypes.c_long, "iterations kept nearly_solved"),
        ("tables", ctypes.POINTER(_Table)),
        *_fields(ctypes.c_void_p, "border_unknowns border_equations positive border_right"),
        *_fields(ctypes.c_void_p, "weights discounts"),
        *_fields(ctypes.c_double, "smoothing tolerance"),
        *_fields(ctypes.c_long, "nodes"),
        *_fields(_View, "before after given guess forcing solution report"),
    ]

    def show(self, name: str, array: Floats | float, periods: int, columns: int) -> None:
        """Point a view at an array, and keep the array alive."""
        array = np.asarray(array, dtype=float)
        array = array[(None,) * (3 - array.ndim)]
        shape = self.nodes, periods, columns
        if any(n not in (1, wanted) for n, wanted in zip(array.shape, shape, strict=True)):
            raise ValueError(f"{name} has the shape {array.shape}, not {shape}")
        self.held.append(array)
        node, period, column = (s // 8 * (n > 1) for n, s in zip(array.shape, array.strides))
        setattr(self, name, _View(array.ctypes.data, node, column, period))
