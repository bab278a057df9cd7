"""Compile formulas that repeat a few forms, and take their weighted means over draws."""

import ctypes
from collections.abc import Mapping, Sequence

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.compiler import Library, c_source, optional_library
from nlceq_hpc.kernels.means.forms import Form, find_forms, write_form
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.expressions import Expr

_MOST_CONSTANTS, _MOST_LINES = 2000, 1500  # in all forms; more would take seconds to compile
_PADDING = 8  # the most lanes in a vector


class Means:
    """A draw's values never leave the cache. The draws of one point must lie close together."""

    def __init__(
        self,
        forms: Sequence[Form],
        aggregates: int,
        constants: Mapping[Expr, float],
        libraries: tuple[Library, Library],
    ) -> None:
        self.libraries, self._aggregates = libraries, aggregates
        self._outputs = sum(len(form.places) for form in forms if not form.aggregating)
        self._sizes = np.array([(len(f.places), len(f.places[0]), len(f.slots)) for f in forms])
        self._places = np.concatenate([np.ravel(form.places) for form in forms])
        flat = [item for form in forms for member in form.constants for item in member]
        self._constants = np.array(evaluate(flat, constants), dtype=float)

    @classmethod
    def of(
        cls,
        outputs: Sequence[Expr],
        numbers: Sequence[Expr],
        rows: Sequence[Expr],
        constants: Mapping[Expr, float],
    ) -> "Means | None":
        """`numbers` are set for each point, and `rows` for each draw.

        Return None if the formulas do not repeat, or if there is no compiler.
        """
        try:
            forms, aggregates = find_forms(outputs, numbers, rows)
            if sum(len(form.slots) for form in forms) > _MOST_CONSTANTS:
                return None
            bodies, scratch = zip(*map(write_form, forms))
        except RecursionError:
            return None
        cases = " \\\n".join(f"case {k}: {{ {body} }} break;" for k, body in enumerate(bodies))
        if cases.count("\n") > _MOST_LINES:
            return None
        head = f"#define SCRATCH {max(scratch)}\n#define FORMS {cases}\n"
        own = optional_library(head + c_source("kernels/means/means.c"))
        tape = optional_library(c_source("kernels/tape/tape.c"))
        return cls(forms, aggregates, constants, (own, tape)) if own and tape else None

    def __call__(self, numbers: Floats, drawn: Floats, weights: Floats) -> Floats:
        """Map (points, numbers), (draws, rows) and (groups, draws) to (points, groups, outputs).

        Each row of `weights` is zero outside one run of draws.
        """
        padding = (0, 0), (0, -len(drawn) % _PADDING)
        drawn = np.ascontiguousarray(np.pad(drawn.T, padding, "edge") if padding[1][1] else drawn.T)
        weights = np.ascontiguousarray(np.pad(weights, padding), dtype=float)
        used = weights != 0
        spans = np.c_[used.argmax(axis=1), used.shape[1] - 1 - used[:, ::-1].argmax(axis=1)]
        out = np.zeros((len(numbers), self._outputs, len(weights)))
        own, tape = self.libraries
        slow = ctypes.addressof(ctypes.c_char.in_dll(tape.functions, "slow_functions"))
        tables = len(self._sizes), self._sizes, self._places, self._constants
        points = *numbers.shape, np.ascontiguousarray(numbers, dtype=float)
        draws = len(drawn), self._aggregates, drawn.shape[1], drawn
        groups = len(weights), weights, np.ascontiguousarray(spans)
        own.call("means", slow, *tables, *points, *draws, *groups, self._outputs, out)
        return out.transpose(0, 2, 1)
