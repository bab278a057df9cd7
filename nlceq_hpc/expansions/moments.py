"""The theoretical moments of a perturbation solution, in levels."""

from collections.abc import Callable, Mapping

import numpy as np

from nlceq_hpc.arrays import Floats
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
from nlceq_hpc.steady_state.scales import Scales

Moments = dict[str, float | None]
_NAMES = ("steady_state", "mean", "sd", "autocorrelation")
NO_SPREAD = 1e-13  # of a quantity's size: the first-order slopes are no more exact than that


def moments(
    model: Model, quantities: Mapping[str, Expr], linear: FirstOrder, second: SecondOrder | None
) -> dict[str, Moments]:
    """Return each quantity's moments, with None for those that it does not have.

    Variances need only the first-order terms. The mean has the solution's own order.
    """
    process = _Stationary(model, linear, second)
    values, inputs = resting_values(model), equation_inputs(model)[:2]
    found, sizes = {}, Scales(model).of(list(quantities.values())) if quantities else ()
    for (name, quantity), size in zip(quantities.items(), sizes):
        level = float(evaluate([quantity], values)[0])
        try:
            numbers = process.moments(level, size, Expansion([quantity], [name], inputs, values))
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
    if not exact or not smooth:
        return False
    sizes = Scales(model).of(list(smooth.values()))
    for name, size, (variance, lagged) in zip(smooth, sizes, exact[1].diagonal(0, 1, 2).T):
        if found[name]["sd"] or variance > (NO_SPREAD * size) ** 2:
            found[name] |= {"sd": float(variance**0.5), "autocorrelation": float(lagged / variance)}
    return True


class _Stationary:
    """The long-run distribution of the combinations of states that have no unit root."""

    def __init__(self, model: Model, linear: FirstOrder, second: SecondOrder | None) -> None:
        self.rule, self.second = linear.rule, second
        self.roots = roots = Roots(model, linear.transition)
        impact = roots.part @ linear.impact
        variance = geometric_sum(roots.motion, impact @ model.covariance @ impact.T, roots.motion.T)
        self.variance = roots.basis @ variance @ roots.basis.T
        self.lagged = roots.basis @ roots.motion @ variance @ roots.basis.T
        if second:
            curvature = np.concatenate([second.curvature[model.carried], second.law_curvature])
            drift = np.r_[second.risk[model.carried], second.law_risk]
            drift = roots.part @ (drift + np.tensordot(curvature, self.variance)) / 2
            if roots.count and roots.wanders(
                np.tensordot(roots.part, curvature, 1) * roots.sizes[:, None], 1
            ):
                drift = drift * np.nan
            self.shift = roots.basis @ (np.linalg.inv(np.eye(len(drift)) - roots.motion) @ drift)

    def moments(self, level: float, size: float, quantity: Expansion) -> tuple[float, float, float]:
        by_state, by_variable = (slopes[0] for slopes in quantity.slopes)
        slope = by_state + by_variable @ self.rule
        if self.roots.wanders(slope, size):
            return np.nan, np.nan, np.nan
        if self.second:
            used = np.flatnonzero(by_variable)
            curvature = np.tensordot(by_variable[used], self.second.curvature[used], 1)
            curvature += next(quantity.curvatures(np.eye(len(slope)), self.rule))
            spread = np.sum(curvature * self.variance) + by_variable @ self.second.risk
            lost = self.roots.wanders(curvature * self.roots.sizes[:, None], size)
            level += np.nan if lost else slope @ self.shift + spread / 2
        variance = max(slope @ self.variance @ slope, 0.0)
        if variance < (NO_SPREAD * size) ** 2:
            return level, 0.0, np.nan
        return level, np.sqrt(variance), slope @ self.lagged @ slope / variance


class Roots:
    """Splits the `count` directions with a unit root from the others, in the states' own `sizes`.

    The others are `part @ states`. They follow `motion`, and move the states along `basis`.
    Only roots at an angle that `counts` are split off.
    """

    def __init__(
        self, model: Model, transition: Floats, counts: Callable[[float], bool] = lambda _: True
    ) -> None:
        import scipy.linalg

        self.sizes = sizes = Scales(model).states
        triangle, basis, count = transition, transition, 0
        if len(transition):
            triangle, basis, count = scipy.linalg.schur(
                transition * sizes / sizes[:, None],
                sort=lambda real, imaginary: (
                    np.hypot(real, imaginary) > 2 - STABLE
                    and counts(abs(np.arctan2(imaginary, real)))
                ),
            )
        self.count, self.motion, self._wandering = count, triangle[count:, count:], basis[:, :count]
        self.part, self.basis = basis[:, count:].T / sizes, sizes[:, None] * basis[:, count:]

    def wanders(self, slopes: Floats, size: float) -> bool:
        """Whether a quantity of this size, with slopes (..., states), follows a unit root."""
        slopes = slopes * self.sizes
        return bool(
            (
                np.abs(slopes @ self._wandering) > 1e-9 * np.abs(slopes).max(initial=1e-3 * size)
            ).any()
        )
