"""The theoretical moments of a perturbation solution, in levels."""

from collections.abc import Mapping

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.derivatives import Expansion
from nlceq_hpc.expansions.first_order import STABLE, FirstOrder
from nlceq_hpc.expansions.kinks import resting_values
from nlceq_hpc.expansions.second_order import SecondOrder
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import Expr
from nlceq_hpc.numerics.matrices import geometric_sum
from nlceq_hpc.steady_state.equations import equation_inputs

Moments = dict[str, float | None]
_NAMES = ("steady_state", "mean", "sd", "autocorrelation")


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


class _Stationary:
    """The long-run distribution of the combinations of states that have no unit root."""

    def __init__(self, model: Model, linear: FirstOrder, second: SecondOrder | None) -> None:
        import scipy.linalg

        self.rule, self.second = linear.rule, second
        triangle, basis, count = linear.transition, linear.transition, 0
        if model.states:
            triangle, basis, count = scipy.linalg.schur(
                linear.transition,
                sort=lambda real, imaginary: np.hypot(real, imaginary) > 2 - STABLE,
            )
        self.wandering, stable, motion = (
            basis[:, :count],
            basis[:, count:],
            triangle[count:, count:],
        )
        impact = stable.T @ linear.impact
        variance = geometric_sum(motion, impact @ model.covariance @ impact.T, motion.T)
        self.variance = stable @ variance @ stable.T
        self.lagged = stable @ motion @ variance @ stable.T
        if second:
            curvature = np.concatenate([second.curvature[model.carried], second.law_curvature])
            drift = np.r_[second.risk[model.carried], second.law_risk]
            drift = stable.T @ (drift + np.tensordot(curvature, self.variance)) / 2
            if count and self._wanders(np.tensordot(stable.T, curvature, 1)).any():
                drift = drift * np.nan
            self.shift = stable @ (np.linalg.inv(np.eye(len(motion)) - motion) @ drift)

    def moments(self, level: float, quantity: Expansion) -> tuple[float, float, float]:
        by_state, by_variable = (slopes[0] for slopes in quantity.slopes)
        slope = by_state + by_variable @ self.rule
        if self._wanders(slope).any():
            return np.nan, np.nan, np.nan
        if self.second:
            used = np.flatnonzero(by_variable)
            curvature = np.tensordot(by_variable[used], self.second.curvature[used], 1)
            curvature += next(quantity.curvatures(np.eye(len(slope)), self.rule))
            spread = np.sum(curvature * self.variance) + by_variable @ self.second.risk
            level += np.nan if self._wanders(curvature).any() else slope @ self.shift + spread / 2
        variance = max(slope @ self.variance @ slope, 0.0)
        if variance < 1e-28:
            return level, 0.0, np.nan
        return level, np.sqrt(variance), slope @ self.lagged @ slope / variance

    def _wanders(self, slopes: Floats) -> Booleans:
        return np.abs(slopes @ self.wandering) > 1e-9 * np.abs(slopes).max(initial=1e-3)
