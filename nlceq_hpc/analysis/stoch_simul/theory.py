"""The exact figures of the first-order solution, as Dynare computes them."""

from collections.abc import Mapping

import numpy as np

from nlceq_hpc.analysis.long_run.responses import orthogonal_impulses
from nlceq_hpc.analysis.stoch_simul.figures import Figures, percentages, without_rounding
from nlceq_hpc.analysis.stoch_simul.options import Options
from nlceq_hpc.arrays import Floats
from nlceq_hpc.expansions.derivatives import Expansion
from nlceq_hpc.expansions.first_order import FirstOrder
from nlceq_hpc.expansions.kinks import resting_values
from nlceq_hpc.expansions.moments import NO_SPREAD, Roots
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import Expr
from nlceq_hpc.numerics.matrices import geometric_sum
from nlceq_hpc.steady_state.equations import equation_inputs
from nlceq_hpc.steady_state.scales import Scales

_ROUNDING = 1e-12  # of a response, beside the terms that cancel in it


class Linear:
    """The quantities are `levels` + `reading` s, with s' = `transition` s + `impact` e.

    `e` has a standard normal for each orthogonalised shock.
    """

    def __init__(self, model: Model, solved: FirstOrder, quantities: Mapping[str, Expr]) -> None:
        values, expressions = resting_values(model), list(quantities.values())
        inputs = equation_inputs(model)[:2]
        by_state, by_variable = Expansion(expressions, list(quantities), inputs, values).slopes
        self.levels = np.array(evaluate(expressions, values), dtype=float)
        self.reading, self.transition = by_state + by_variable @ solved.rule, solved.transition
        self.impact = solved.impact @ orthogonal_impulses(model)
        roots, sizes = Roots(model, solved.transition), Scales(model).of(expressions)
        self._model, self._sizes = model, sizes
        self._stable, self._part, self._motion = roots.basis, roots.part, roots.motion
        self._nonstationary = np.array(list(map(roots.wanders, self.reading, sizes)))
        self._variance = self._variance_from(self.impact)

    def figures(self, options: Options, periods: int) -> Figures:
        if options.filter_name:  # which removes only the unit roots whose frequency it stops
            roots = Roots(self._model, self.transition, options.passes)
            nonstationary = np.array(list(map(roots.wanders, self.reading, self._sizes)))
            found, parts = self._filtered(options, roots)
        else:
            nonstationary, (found, parts) = self._nonstationary, self._plain(options.ar)
        spread = np.sqrt(np.abs(((self._stable @ self._variance) * self._stable).sum(axis=1)))
        noise = np.maximum(_ROUNDING * np.abs(self.reading) @ spread, NO_SPREAD * self._sizes)
        still = parts.sum(axis=1) <= noise**2
        kept = np.where(nonstationary, np.nan, ~still)
        found, parts = found * np.outer(kept, kept), parts * kept[:, None]
        responses, state = np.empty((self.impact.shape[1], periods, len(kept))), self.impact
        for period in range(periods):
            responses[:, period], state = (self.reading @ state).T, self.transition @ state
        shape = np.where(kept > 0, 0.0, np.nan)
        means = np.where(nonstationary, np.nan, self.levels)
        shares = percentages(parts, parts.sum(axis=1))
        return Figures(means, found, shares, without_rounding(responses, noise), shape, shape)

    def follow(self, normals: Floats, random: np.random.Generator) -> Floats:
        """Map (histories, periods, shocks) to stationary deviations (histories, periods, n).

        A period's normals lead to the next period.
        """
        moved = self.impact[:, normals.any(axis=(0, 1))]
        sizes, axes = np.linalg.eigh(self._variance_from(moved))
        state = random.standard_normal((len(normals), len(sizes))) * np.sqrt(np.maximum(sizes, 0))
        state = state @ (self._stable @ axes).T
        found = np.empty((*normals.shape[:2], len(self.levels)))
        for period in range(normals.shape[1]):
            found[:, period] = state @ self.reading.T
            state = state @ self.transition.T + normals[:, period] @ self.impact.T
        return found

    def _variance_from(self, impact: Floats) -> Floats:
        stable = self._part @ impact
        return geometric_sum(self._motion, stable @ stable.T, self._motion.T)

    def _plain(self, lags: int) -> tuple[Floats, Floats]:
        """Return the autocovariances, and the variances (n, shocks) by shock."""
        reading = self.reading @ self._stable
        ahead = [self._variance @ reading.T]
        for _ in range(lags):
            ahead.append(self._motion @ ahead[-1])
        parts = np.zeros((len(reading), self.impact.shape[1]))
        for part, column in zip(parts.T, self.impact.T):
            part[:] = ((reading @ self._variance_from(column[:, None])) * reading).sum(axis=1)
        return reading @ np.array(ahead), np.abs(parts)

    def _filtered(self, options: Options, roots: Roots) -> tuple[Floats, Floats]:
        """The same, by summing the filtered spectrum over a grid of frequencies."""
        count, identity = len(self.reading), np.eye(len(roots.motion))
        reading, impact = self.reading @ roots.basis, roots.part @ self.impact
        found = np.zeros((1 + options.ar, count, count))
        parts = np.zeros((count, self.impact.shape[1]))
        for k, (angle, gain) in enumerate(zip(options.frequencies, np.abs(options.gain()))):
            if gain:
                lagged = identity - roots.motion * np.exp(-1j * angle)
                response = reading @ np.linalg.solve(lagged, impact)
                weight = gain**2 * (1 if 2 * k == options.hp_ngrid else 2) / options.hp_ngrid
                turns = np.exp(1j * angle * np.arange(1 + options.ar))[:, None, None]
                found += weight * (turns * (response @ response.conj().T)).real
                parts += weight * np.abs(response) ** 2
        return found, parts
