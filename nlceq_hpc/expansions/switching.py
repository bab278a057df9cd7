"""Determinacy when Markov chains move the coefficients of the linearised equations.

With s today's regime and s' tomorrow's, they are A(s) y(-1) + B(s) y + E C(s, s') y(+1) = 0. Let
y = rule(s) y(-1) solve them. Any other solution differs from it by a w with w = E F(s, s') w(+1),
where F = -(B + E C rule(s'))^-1 C. If the map from w(+1) to w has a root above one, some such w dies
out, and the model has many bounded solutions. The roots at the chains' means cannot show that.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS, VARIABLE
from nlceq_hpc.steady_state.equations import CURRENT, LAGS, LEADS, equations_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state

_MOST_ENTRIES = 4_000_000  # in the Jacobians of all pairs of regimes
_MOST_STEPS = 2000
_LARGEST_DENSE = 400


@dataclass(frozen=True)
class Radii:
    """Spectral radii. Each is at most one in a model that is determinate and stable.

    `forward` is for w's means and `forward_square` for its second moments; `backward_square` is for
    the second moments of the states.
    """

    forward: float
    forward_square: float
    backward_square: float


class Switching:
    """`chains` names those that move a coefficient. `small` says that their regimes can be listed."""

    def __init__(self, model: Model) -> None:
        self._model, equations = model, equations_of(model)
        self._slopes = [
            slope for slope, group in zip(equations.formulas, equations.groups) if group <= LEADS
        ]
        felt = {leaf.name for leaf in symbols(self._slopes, EXOGENOUS)} if model.chains else set()
        self.chains = [n for n, chain in model.chains.items() if n in felt and chain.final is None]
        count = math.prod(len(model.chains[name].values) for name in self.chains)
        self.small = (count * len(model.variables)) ** 2 <= _MOST_ENTRIES

    @functools.cached_property
    def _chances(self) -> Floats:
        chances: Floats = np.ones((1, 1))
        for name in self.chains:
            chances = np.kron(chances, np.array(self._model.chains[name].transition))
        return chances

    @functools.cached_property
    def _points(self) -> tuple[Floats, ...]:
        """The steady state in each regime, on the first axis, and each next one, on the second."""
        model, steady = self._model, steady_state(self._model)
        names = [state.name for state in model.exogenous_states]
        z = np.tile(steady.exogenous, (len(self._chances), 1))
        levels = itertools.product(*(model.chains[name].values for name in self.chains))
        z[:, [*map(names.index, self.chains)]] = list(levels)
        return *steady.point[:3], z[:, None], z[None], steady.point[-1]

    @property
    def exact(self) -> bool:
        """Whether the equations are linear, or have the same steady state in every regime."""
        if not any(slope.flags & VARIABLE for slope in self._slopes):
            return True
        residuals = equations_of(self._model).residuals(*self._points)
        gaps = (self._chances[:, :, None] * residuals).sum(axis=1)
        return bool((np.abs(gaps) <= 1e-9 * Scales(self._model).equations).all())

    def radii(self, start: Floats) -> Radii | None:
        """Return None if no rule is found from `start`, which is (variables, endogenous states)."""
        model, equations, chances = self._model, equations_of(self._model), self._chances
        scales, carried, size = Scales(model), model.carried, len(model.variables)
        slopes = equations.slopes(*self._points) / scales.equations[equations.rows]
        slopes = np.where(chances[:, :, None] > 0, slopes, 0.0)
        if not np.isfinite(slopes).all():
            return None

        def jacobian(group: int) -> Floats:
            kept, found = equations.groups == group, np.zeros((*chances.shape, size, size))
            found[:, :, equations.rows[kept], equations.columns[kept]] = slopes[:, :, kept]
            return found * scales.variables

        lags, current = (np.einsum("st,stij->sij", chances, jacobian(g)) for g in (LAGS, CURRENT))
        forward = np.unique(equations.columns[equations.groups == LEADS])
        leads = jacobian(LEADS)[..., forward]
        expected = chances[:, :, None, None] * leads
        rule = start * scales.variables[carried] / scales.variables[:, None]
        rules = np.tile(rule, (len(chances), 1, 1))
        for _ in range(_MOST_STEPS):
            total = current.copy()
            total[:, :, carried] += (expected @ rules[:, forward]).sum(axis=1)
            try:
                before, rules = rules, -np.linalg.solve(total, lags[:, :, carried])
            except np.linalg.LinAlgError:
                return None if carried else Radii(math.inf, math.inf, 0.0)
            if np.abs(rules - before).max(initial=0) <= 1e-10 * np.abs(rules).max(initial=1):
                break
        else:
            return None
        ahead, back = -np.linalg.solve(total[:, None], leads)[:, :, forward], rules[:, carried]
        weighted, count = chances[:, :, None, None] * ahead, len(chances)
        return Radii(
            _radius(lambda w: (weighted @ w).sum(axis=1), (count, len(forward), 1)),
            _radius(lambda x: (weighted @ x @ ahead.mT).sum(axis=1), ahead.shape[1:]),
            _radius(lambda x: back @ np.tensordot(chances.T, x, 1) @ back.mT, back.shape),
        )


def _radius(step: Callable[[Floats], Floats], shape: tuple[int, ...]) -> float:
    """The largest modulus among the roots of a linear map, or NaN if it is not found."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    def flat(vector: Floats) -> Floats:
        return step(vector.reshape(shape)).ravel()

    if not (size := math.prod(shape)):
        return 0.0
    if size <= _LARGEST_DENSE:
        return float(np.abs(np.linalg.eigvals([flat(unit) for unit in np.eye(size)])).max())
    start = np.random.default_rng(0).uniform(size=size)
    try:
        operator = LinearOperator((size, size), flat, dtype=float)
        roots = eigs(operator, 1, v0=start, tol=1e-9, maxiter=100, return_eigenvectors=False)
    except ArpackError:
        return math.nan
    return float(np.abs(roots).max())
