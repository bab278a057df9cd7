"""Give the solvers numbers near one, when a model's own units are far from that.

Pivoting, factors in single precision and IPOPT's tolerances all depend on units. The factors are
powers of two, so rescaling rounds nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.newton.blocks import Structure, System
from nlceq_hpc.kernels.newton.solver import Anchor, Closure, Newton, Outcome
from nlceq_hpc.model.calculus import substitute
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import Expr, parameter, variable
from nlceq_hpc.numerics.matrices import powers_of_two

_MODERATE = 2.0**13


@dataclass(frozen=True)
class Units:
    """What each unknown, and each equation, is divided by."""

    unknowns: Floats
    equations: Floats

    @classmethod
    def near(cls, unknowns: Floats, equations: Floats) -> Self:
        """Take these sizes; or ones, if all are moderate."""
        sizes = np.r_[unknowns, equations]
        if ((sizes < _MODERATE) & (sizes > 1 / _MODERATE)).all():
            return cls(np.ones(len(unknowns)), np.ones(len(equations)))
        return cls(powers_of_two(unknowns), powers_of_two(equations))

    @property
    def plain(self) -> bool:
        return bool((self.unknowns == 1).all() and (self.equations == 1).all())

    def objective(self, model: Model) -> float:
        """A planner's objective has the units of a choice times those of its optimality condition."""
        chosen = [item.role in ("control", "next") for item in model.variables]
        return float(np.median((self.unknowns * self.equations)[chosen]))

    def inward(self, names: Sequence[str], roots: Sequence[Expr], back: bool = False) -> list[Expr]:
        """Write expressions in the rescaled unknowns, or `back` in the model's own."""
        if self.plain:
            return list(roots)
        dated = (variable(name, shift) for name in names for shift in (-1, 0, 1))
        return substitute(
            roots, {y: y / _unit(y.name) if back else _unit(y.name) * y for y in dated}
        )

    def of(self, system: System) -> System:
        if self.plain:
            return system
        names, rows = system.unknowns, [_unit(f"row {k}") for k in range(len(self.equations))]
        values = dict(zip([*map(_unit, names), *rows], np.r_[self.unknowns, self.equations]))
        usual, last = (
            [item / row for item, row in zip(self.inward(names, form), rows)]
            for form in system.equations
        )
        first, final = self.inward(names, system.objective)
        return replace(
            system,
            equations=(usual, last),
            constants={**system.constants, **values},
            objective=(first, final),
            monitors=(
                self.inward(names, system.monitors[0]),
                self.inward(names, system.monitors[1]),
            ),
        )

    def newton(self, rescaled: System, structure: Structure, periods: int | None) -> Newton:
        """Compile a system that `of` gave. It takes and returns numbers in the model's units."""
        if self.plain:
            return Newton(rescaled, structure, periods)
        return _Rescaled(self, rescaled, structure, periods)


def _unit(name: str) -> Expr:
    return parameter(f"unit of {name}")


class _Rescaled(Newton):
    def __init__(
        self, units: Units, system: System, structure: Structure, periods: int | None
    ) -> None:
        self._columns, self._rows = units.unknowns, units.equations
        super().__init__(system, structure, periods)

    def close_with(self, closure: Closure | None) -> None:
        if closure:
            size = self._columns
            links = np.abs(closure.right * size).max(axis=1, initial=0)
            links = powers_of_two(np.where(links > 0, links, 1.0))
            links[: len(self.border)] = size[self.border]
            own = closure.own.multiply(size).multiply(1 / size[:, None]).tocsr()
            left, right = (
                closure.left * links / size[:, None],
                closure.right * size / links[:, None],
            )
            closure = Closure(own, left, right)
        super().close_with(closure)

    def solve(self, given: Floats, guess: Floats, weights: Floats, **options: Any) -> Outcome:
        sizes = {"before": self._columns, "after": self._columns, "forcing": self._rows}
        options |= {k: options[k] / size for k, size in sizes.items() if options.get(k) is not None}
        found = super().solve(
            given, guess / self._columns, weights * self._rows[:, None], **options
        )
        return replace(found, values=found.values * self._columns)

    def factored(
        self, given: Floats, path: Floats, weights: Floats, before: Floats, after: Floats
    ) -> Anchor | None:
        path, before, after = (array / self._columns for array in (path, before, after))
        return super().factored(given, path, weights * self._rows[:, None], before, after)
