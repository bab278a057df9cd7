"""Batched Newton's method for a `System`, compiled for its structure."""

import ctypes
import functools
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.kernels.compiler import c_source, library, optional_library
from nlceq_hpc.kernels.newton.blocks import Structure, System
from nlceq_hpc.kernels.newton.chord import Chord, Form
from nlceq_hpc.kernels.newton.codegen import write_shape
from nlceq_hpc.kernels.newton.in_numpy import StaticNewton
from nlceq_hpc.kernels.newton.shapes import group_shapes
from nlceq_hpc.kernels.newton.tables import Members, Problem, Tables, spreading_pays

TOLERANCE = 1e-11
# Newton stops above the tolerance only where rounding keeps it from going further.
ACCEPTED = 300 * TOLERANCE
# Narrow enough to leave no trace, and wide enough to give a slope exactly at a kink.
NO_SMOOTHING = 1e-14
_FEWEST_BLOCKS_TO_ANCHOR = 16  # as in warm_start.c
_SOLVED_ENOUGH_TO_ANCHOR = 1e-4
_SMALLEST_CHORD_BLOCK = 48
_ARRAYS = ("given", "guess", "before", "after", "forcing")
_ZERO = np.zeros(1)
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
        self._positive = np.array([n in system.positive for n in system.unknowns], dtype=np.int64)
        border_place = {unknown: k for k, unknown in enumerate(structure.border_unknowns)}
        sources = [
            f"#define BORDERED {min(len(border_place), 2)} /* none, one or more unknowns */\n",
            c_source("kernels/eliminate.c"),
            c_source("kernels/newton/workspace.c"),
        ]
        shapes, self._ends = [], []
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
            constants = shape.values(layout.constants, system)
            sizes = len(layout.order), columns.shape[1], layout.taped
            shapes.append(Members(*sizes, np.array(places, dtype=np.int64), constants, constants))
            self._ends.append((columns[:, layout.forward], columns[:, layout.states]))
            if layout.taped and c_source("kernels/tape/tape.c") not in sources:
                sources.append(c_source("kernels/tape/tape.c"))
            sources.append(layout.source)
        listed = " ".join(f"SHAPE({number})" for number in range(len(shapes)))
        # Not by the count of blocks, so that a model's code serves for any count.
        anchors = self._dynamic and len(structure.blocks) > 2
        sources.append(f"#define SHAPES {listed}\n#define ANCHORS {int(anchors)}\n")
        border = self.border, np.array(structure.border_equations, dtype=np.int64)
        self._tables = Tables(
            self.unknowns, self.inputs, shapes, *border, self._positive, np.zeros((0, 0))
        )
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
        self._closure, shapes = closure, []
        for members, (forward, states) in zip(self._tables.shapes, self._ends):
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
            shapes.append(replace(members, closure=flat, linked=len(right) * states.shape[1]))
        self._tables = replace(self._tables, shapes=shapes, border_right=right[:, self.border])
        self._problems: dict[tuple[int, bool], tuple[Problem, int, bool]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_problems": {}}

    @property
    def workspace_bytes(self) -> int:
        return self._problem(False)[1] * (1 + self._anchors)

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
        nearly_solved = isinstance(anchor, Chord)
        if isinstance(anchor, Chord):
            assert before is not None and after is not None
            guess, anchor = anchor.improve(given, guess, before, after, forcing), None
        problem, size, spread = self._problem(nodes == 1)
        arrays = given, guess, before, after, forcing
        effort = smoothing, TOLERANCE, iterations, nearly_solved
        memories = _workspaces.of(size), None if spread else anchor
        values, report = self._run(problem, arrays, kept, weights, discounts, effort, memories)
        doubt = report[3] > 0 if self._monitored else np.ones(nodes, dtype=bool)
        return Outcome(values, report[0], report[1], report[2], doubt)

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
        problem, size, _ = self._problem(False)
        arrays, effort = (given, path, before, after, None), (NO_SMOOTHING, TOLERANCE, -1, 0)
        memory = np.empty(size, dtype=np.uint8)
        report = self._run(problem, arrays, 1, weights, None, effort, (memory, None))[1]
        return memory if report[0, 0] <= _SOLVED_ENOUGH_TO_ANCHOR else None

    def _problem(self, alone: bool) -> tuple[Problem, int, bool]:
        """Return the layout, its workspace's bytes, and whether the lanes hold different blocks."""
        if (self.periods, alone) not in self._problems:
            functions, periods = self._library.functions, self.periods if self._dynamic else None
            spread = alone and self._dynamic and spreading_pays(self._tables, functions.lanes())
            problem = Problem(self._tables, periods, functions.lanes(), spread)
            functions.workspace_bytes.restype = ctypes.c_long
            self._problems[self.periods, alone] = (
                problem,
                functions.workspace_bytes(problem),
                spread,
            )
        return self._problems[self.periods, alone]

    def _run(
        self,
        problem: Problem,
        given: tuple[Any, ...],
        kept: int,
        weights: Floats,
        discounts: Floats | None,
        effort: tuple[float, ...],
        memories: tuple[np.ndarray, np.ndarray | None],
    ) -> tuple[Floats, Floats]:
        """Call `solve` in entry.c, which reads the arrays' shapes itself: that is far quicker."""
        nodes, shape = len(given[0]), (self.unknowns, self.periods)
        values, report = (
            np.empty((kept, self.unknowns, nodes)).transpose(2, 0, 1),
            np.empty((4, nodes)),
        )
        if np.shape(weights) != shape:
            weights = np.broadcast_to(weights, shape)
        if discounts is None or np.shape(discounts) != shape[1:]:
            discounts = np.zeros(self.periods) + (0 if discounts is None else discounts)
        arrays = [np.asarray(_ZERO if item is None else item, float) for item in given]
        arrays += values, report.T[:, None]
        arrays += np.ascontiguousarray(weights, float), np.ascontiguousarray(discounts, float)
        objects = (ctypes.c_size_t * len(arrays))(*map(id, arrays))
        if given[4] is None:
            objects[4] = 0
        places = [
            None if item is None else ctypes.byref(ctypes.c_char.from_buffer(item.data))
            for item in memories
        ]
        if wrong := self._library.functions.solve(
            problem, objects, (ctypes.c_double * 4)(*effort), *places
        ):
            raise ValueError(f"{_ARRAYS[wrong - 1]} has the wrong shape, {arrays[wrong - 1].shape}")
        return values, report


class _Workspaces(threading.local):
    """Kept between calls, as fresh pages cost more than solving a small batch.

    Each thread has its own, since compiled code runs outside Python's lock.
    """

    def __init__(self) -> None:
        self.of = functools.lru_cache(maxsize=2)(functools.partial(np.empty, dtype=np.uint8))


_workspaces = _Workspaces()
