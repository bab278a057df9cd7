"""The theoretical moments of a perturbation solution, in levels."""

from collections.abc import Mapping

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.derivatives import Expansion
from nlceq_hpc.expansions.first_order import STABLE, FirstOrder
from nlceq_hpc.expansions.kinks import resting_values
from nlceq_hpc.expansions.lagged_form import lagged_form
from nlceq_hpc.expansions.pruned_moments import pruned_moments
from nlceq_hpc.expansions.second_order import SecondOrder
from nlceq_hpc.expansions.taylor import Taylor
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import Expr
from nlceq_hpc.numerics.matrices import geometric_sum
from nlceq_hpc.steady_state.equations import equation_inputs

Moments = dict[str, float | None]
_NAMES = ("steady_state", "mean", "sd", "autocorrelation")
_NO_VARIANCE = 1e-28


def moments(
    model: Model, quantities: Mapping[str, Expr], linear: FirstOrder, second: SecondOrder | None
) -> dict[str, Moments]:
    """Return each quantity's moments, with None for those that it does not have.

    Variances need only the first-order terms. The mean has the solution's own order.
    """
    process = _Stationary(model, linear, second)
    values, inputs = resting_values(model), equation_inputs(model)[:2]
    found = {}
    for name, quantity in quantities.items():
        level = float(evaluate([quantity], values)[0])
        try:
            numbers = process.moments(level, Expansion([quantity], [name], inputs, values))
        except InputError:  # an output need not be differentiable for the model to be solved
            numbers = (np.nan,) * 3
        found[name] = {
            key: float(x) if np.isfinite(x) else None for key, x in zip(_NAMES, (level, *numbers))
        }
    return found


def to_third_order(
    found: dict[str, Moments], model: Model, quantities: Mapping[str, Expr], rule: Taylor
) -> bool:
    """Put the pruned system's own sd and autocorrelation in, and say whether it has them."""
    smooth = {name: item for name, item in quantities.items() if found[name]["mean"] is not None}
    try:
        exact = pruned_moments(lagged_form(model, rule, smooth), model.covariance, 1)
    except InputError:
        return False
    for name, (variance, lagged) in zip(smooth, exact[1].diagonal(0, 1, 2).T if exact else ()):
        if variance > _NO_VARIANCE:
            found[name] |= {"sd": float(variance**0.5), "autocorrelation": float(lagged / variance)}
    return exact is not None


class _Stationary:
    """The long-run distribution of the combinations of states that have no unit root."""

    def __init__(self, model: Model, linear: FirstOrder, second: SecondOrder | None) -> None:
        self.rule, self.second = linear.rule, second
        self.wandering, stable, motion = split_roots(linear.transition)
        impact = stable.T @ linear.impact
        variance = geometric_sum(motion, impact @ model.covariance @ impact.T, motion.T)
        self.variance = stable @ variance @ stable.T
        self.lagged = stable @ motion @ variance @ stable.T
        if second:
            curvature = np.concatenate([second.curvature[model.carried], second.law_curvature])
            drift = np.r_[second.risk[model.carried], second.law_risk]
            drift = stable.T @ (drift + np.tensordot(curvature, self.variance)) / 2
            if wanders(np.tensordot(stable.T, curvature, 1), self.wandering).any():
                drift = drift * np.nan
            self.shift = stable @ (np.linalg.inv(np.eye(len(motion)) - motion) @ drift)

    def moments(self, level: float, quantity: Expansion) -> tuple[float, float, float]:
        by_state, by_variable = (slopes[0] for slopes in quantity.slopes)
        slope = by_state + by_variable @ self.rule
        if wanders(slope, self.wandering).any():
            return np.nan, np.nan, np.nan
        if self.second:
            used = np.flatnonzero(by_variable)
            curvature = np.tensordot(by_variable[used], self.second.curvature[used], 1)
            curvature += next(quantity.curvatures(np.eye(len(slope)), self.rule))
            spread = np.sum(curvature * self.variance) + by_variable @ self.second.risk
            lost = wanders(curvature, self.wandering).any()
            level += np.nan if lost else slope @ self.shift + spread / 2
        variance = max(slope @ self.variance @ slope, 0.0)
        if variance < _NO_VARIANCE:
            return level, 0.0, np.nan
        return level, np.sqrt(variance), slope @ self.lagged @ slope / variance


def split_roots(transition: Floats) -> tuple[Floats, Floats, Floats]:
    """Return bases of the directions with a unit root and of the others, and how the others move."""
    import scipy.linalg

    triangle, basis, count = transition, transition, 0
    if len(transition):
        triangle, basis, count = scipy.linalg.schur(
            transition, sort=lambda real, imaginary: np.hypot(real, imaginary) > 2 - STABLE
        )
    return basis[:, :count], basis[:, count:], triangle[count:, count:]


def wanders(slopes: Floats, wandering: Floats) -> Booleans:
    """Mark the directions with a unit root that each row of slopes moves along."""
    return np.abs(slopes @ wandering) > 1e-9 * np.abs(slopes).max(initial=1e-3)
