"""Start from an earlier solution, of other parameters: take its fit, its grid and its rule."""

import numpy as np

from nlceq_hpc.approximation.grids.cubic import Cubic, CubicGrid
from nlceq_hpc.approximation.grids.scattered import ScatteredGrid
from nlceq_hpc.approximation.series.basis import CHEBYSHEV
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Floats
from nlceq_hpc.methods.expectations.one_block.ergodic_sample import ErgodicSample
from nlceq_hpc.methods.expectations.one_block.fixed_point import Settled
from nlceq_hpc.methods.expectations.one_block.layouts import Polynomials, Splines
from nlceq_hpc.model.definition import Model
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.iterated.period import PeriodSolver
from nlceq_hpc.policies.iterated.policy import IteratedPolicy
from nlceq_hpc.steady_state.search import SteadyState

_SPARE = 100  # a knot goes where the splines miss this many times less than at their worst


class _Borrowed(Policy):
    def __init__(self, model: Model, steady: SteadyState, policy: Policy) -> None:
        super().__init__(model, steady)
        self._policy = policy

    def __call__(self, states: Floats) -> Floats:
        return self._policy(states)


def as_rule_of(
    model: Model, steady: SteadyState, earlier: Policy, solver: PeriodSolver | None = None
) -> Policy:
    """Return a rule of today's model. With a fit of its expectations, it solves today's equations."""
    if isinstance(earlier, IteratedPolicy):
        form, fit = post_decision(model, steady), earlier.fit
        shape = len(form.arguments), len(form.terms.symbols), len(form.examples)
        if shape == (len(fit.frame.centre), len(fit.coding.scales), len(fit.approximants)):
            rule = IteratedPolicy(model, steady, fit, earlier.anchors, solver)
            rule.visited, rule.test_rule = earlier.visited, earlier.test_rule
            return rule
    return _Borrowed(model, steady, earlier)


def as_settled(policy: Policy) -> Settled | None:
    """Return what the policy's last solve left, as far as its fit tells."""
    if not isinstance(policy, IteratedPolicy) or policy.visited is None:
        return None
    fits = policy.fit.approximants
    grid: CubicGrid | ScatteredGrid
    if isinstance(first := fits[0], Cubic):
        # Splines have no knot at the second node from either end.
        inner = [knots[3:-3] for knots in first.knots]
        grid = CubicGrid([np.unique(np.r_[x, x[:2].mean(), x[-2:].mean()]) for x in inner])
    elif isinstance(first, Series) and first.kind == CHEBYSHEV:
        grid = ScatteredGrid(first.box.centre[None], first.basis.terms)
    else:
        return None
    values = np.array([fit(grid.points(0, grid.size)) for fit in fits])
    return Settled(grid, policy.fit, policy.anchors, values, np.ones(values.shape[:2], bool), 0, 0)


def layout_of(last: Settled, sample: ErgodicSample) -> Polynomials | Splines:
    """Kinks move with the parameters, so knots that are no longer needed are dropped."""
    if isinstance(last.grid, ScatteredGrid):
        return Polynomials(len(last.grid.terms))
    roughness = Splines.roughness(sample, last)
    bar, knots = max(part.max() for part in roughness) / _SPARE, []
    for levels, part in zip(Splines.split(last, roughness, np.inf).knots, roughness):
        odd, gaps = np.arange(1, len(part), 2), np.diff(levels)
        close = gaps[odd - 1] + gaps[odd] < np.ptp(levels) / 16
        knots.append(np.delete(levels, odd[close & (np.maximum(part[odd - 1], part[odd]) < bar)]))
    return Splines(tuple(knots))
