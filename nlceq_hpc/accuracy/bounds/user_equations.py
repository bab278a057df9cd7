"""A model's equations in the user's own variables, and the units in which their errors count."""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.accuracy.bounds.kink_branches import KINKS
from nlceq_hpc.arrays import Floats
from nlceq_hpc.model.calculus import shifted, substitute, symbols, walk
from nlceq_hpc.model.definition import Model, Variable
from nlceq_hpc.model.expressions import KINK, LEAD, NOW, Expr, variable
from nlceq_hpc.period.period_solver import explicit_formulas, static_rows
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

_NEAR_ZERO = 0.1


def is_derived(item: Variable) -> bool:
    """Whether the product added this variable, or needs it only at the horizon."""
    return item.role not in ("control", "next") or item.name.startswith("_")


def places(model: Model, roots: Sequence[Expr], when: int) -> list[int]:
    """List the variables that are used today (`NOW`) or tomorrow (`LEAD`)."""
    return sorted(model.position[item.name] for item in symbols(roots, when))


class Reduced:
    """The equations, with multipliers and auxiliaries substituted out where a formula gives them.

    Of today's remaining variables, `own` are the user's and `derived` the product's.
    """

    def __init__(self, model: Model) -> None:
        constraints = model.planner.constraints if model.planner else ()
        signed = {item.name for item in constraints if not item.equality and not item.terminal}
        unknown = {item.name for item in model.variables if is_derived(item)} - signed
        smooth = [row for row in static_rows(model) if not _kinked(model.equations[row].residual)]
        found = explicit_formulas(model, unknown, smooth)
        formulas = [formula for _, formula in found.values()]
        replacements = dict(zip(map(variable, found), formulas))
        replacements |= dict(zip((variable(name, 1) for name in found), shifted(formulas, 1)))
        used = {row for row, _ in found.values()}
        kept = [item for row, item in enumerate(model.equations) if row not in used]
        self.names = [item.name for item in kept]
        self.residuals = substitute([item.residual for item in kept], replacements)
        today = places(model, self.residuals, NOW)
        self.own = [k for k in today if not is_derived(model.variables[k])]
        self.derived = [k for k in today if is_derived(model.variables[k])]
        self.leads = places(model, self.residuals, LEAD)


def least_units(model: Model, steady: SteadyState) -> Floats:
    """Return the size below which each variable's error stops being relative: (variables,)."""
    scales = Scales(model, steady)
    least = np.where(scales.around_zero, 1.0, _NEAR_ZERO) * scales.variables
    multiplier = np.array([item.role == "multiplier" for item in model.variables])
    if multiplier.any():  # it is measured against the other terms of the equations that it enters
        effects = equations_of(model).effects(*steady.point)
        least[multiplier & (effects > 0)] = 1 / effects[multiplier & (effects > 0)]
    return least


def _kinked(residual: Expr) -> bool:
    return any(item.op in KINKS and item.flags & NOW for item in walk([residual], KINK))
