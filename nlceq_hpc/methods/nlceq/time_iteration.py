"""Account for risk: iterate on the fitted expectations, with real shocks, until they settle."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Grid, SmolyakGrid
from nlceq_hpc.approximation.extrapolation import Held
from nlceq_hpc.approximation.slanted import placed
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NlceqWarning, NumericalError
from nlceq_hpc.methods.node_values import count_of, points_in, with_regime
from nlceq_hpc.model.definition import describe_state
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.solution.expectations import Draws, Expectations, quadrature
from nlceq_hpc.solution.policies.fitted import FittedPolicy, fit_policy
from nlceq_hpc.solution.policies.fitted_quantities import Targets
from nlceq_hpc.steady_state.search import steady_state

_PIECEWISE_LINEAR = ("multilinear", "adaptive")  # these extrapolate mildly by themselves
_SPARSE = ("smolyak", "dimension-adaptive")
_MIXING = 0.7
_PATIENCE = 80  # iterations without a new best, after which it has failed
_MANY_STATES = 6  # past this a step is dear, and a stalled sparse grid seldom recovers
_HASTE = 20  # iterations in which the change must then halve
_BATCH = 1_000_000  # nodes times draws times variables


@dataclass(frozen=True)
class Update:
    """The expectations at a range of nodes, if today and tomorrow follow the policy."""

    policy: FittedPolicy
    expectations: Expectations
    draws: Draws
    points: Grid | Floats

    def __call__(self, span: tuple[int, int]) -> Arrays:
        points, values = points_in(self.points, span), []
        for levels in self.policy.processes.levels:
            states = with_regime(points, levels)
            means, _ = self.expectations(self.policy, self.draws, states, self.policy(states))
            values.append(np.einsum("g,pgk->pk", self.draws.shares, means))
        return {"values": np.stack(values, axis=1)}


class Updates:
    """Calling it applies one step of time iteration: (nodes, regimes, targets)."""

    def __init__(self, problem: Problem, targets: Targets, work: Work, calm: bool = False) -> None:
        model, settings = problem.model, problem.settings.risk
        rule = ("gauss-hermite", 1) if calm else (settings.rule, settings.nodes)
        self._draws = quadrature(model, *rule)
        self._expectations = Expectations(model, steady_state(model), targets.terms.integrands)
        self._size = max(_BATCH // (len(self._draws) * len(model.variables)), 8)
        self._work = work

    def __call__(self, policy: FittedPolicy, points: Grid | Floats) -> Floats:
        task = Update(policy, self._expectations, self._draws, points)
        return self._work.gather("risk", task, count_of(points), self._size, quiet=True)["values"]


class _Stalled(NumericalError):
    """The iteration stopped gaining before it ran out of steps."""


def time_iteration(
    problem: Problem, targets: Targets, grid: Grid, values: Floats, work: Work
) -> tuple[Floats, dict[str, float]]:
    """Start from node values (nodes, regimes, targets), and return them at the fixed point."""
    iteration = _Iteration(problem, targets, grid, values, work)
    try:
        return iteration.of_values()
    except _Stalled as failure:
        if problem.settings.grid.kind not in _SPARSE:
            raise
        try:
            corrected = iteration.of_correction()
        except _Stalled:
            raise failure from None
    warnings.warn(
        "time iteration stalled on the whole grid. Risk is instead a quadratic correction to the "
        "NLCEQ fit, which keeps the errors of its horizon and grid",
        NlceqWarning,
        stacklevel=2,
    )
    return corrected


class _Iteration:
    def __init__(
        self, problem: Problem, targets: Targets, grid: Grid, values: Floats, work: Work
    ) -> None:
        self._problem, self._targets, self._work = problem, targets, work
        self._grid, self._values = grid, values
        self._update = Updates(problem, targets, work)
        self._fit = functools.partial(
            fit_policy, problem.model, steady_state(problem.model), targets, grid
        )
        self._guide = self._fit(values.copy())

    def of_values(self) -> tuple[Floats, dict[str, float]]:
        """Iterate on the value at every node."""
        grid, values, start = self._grid, self._values, self._problem.start
        typical = np.abs(values).mean(axis=(0, 1))
        scale = np.maximum(np.abs(values), np.where(typical > 1e-10, 0.3 * typical, 1.0))
        names = self._problem.model.variable_names
        if isinstance(start, FittedPolicy) and start.model.variable_names == names:
            warm = self._update(start, grid)
            values = warm if np.isfinite(warm).all() else values

        def implied(point: Floats) -> Floats:
            return self._update(self._policy(point * scale), grid) / scale

        hasty = self._problem.settings.grid.kind in _SPARSE and grid.box.dimensions > _MANY_STATES
        found, facts = self._fixed_point(implied, values / scale, grid, hasty)
        return found * scale, facts

    def of_correction(self) -> tuple[Floats, dict[str, float]]:
        """Iterate only on what risk adds to the NLCEQ values, as a quadratic in each state.

        The outer nodes of a sparse grid lead to states where its fit is poor, and iterating on
        them can magnify that without end. Risk's own effect is small and smooth.
        """
        problem, values = self._problem, self._values
        coarse = placed(problem.domain, SmolyakGrid(problem.domain.upright(), 1, "fejer2"))
        nodes = self._grid.points(0, self._grid.size)
        calm = Updates(problem, self._targets, self._work, calm=True)(self._policy(values), coarse)
        one_sign = (values > 0).all(axis=(0, 1)) | (values < 0).all(axis=(0, 1))
        typical = np.abs(values).mean(axis=(0, 1))

        def sizes(of: Floats) -> Floats:
            return np.where(one_sign, np.abs(of), np.where(typical > 1e-10, typical, 1.0))

        def corrected(shares: Floats) -> Floats:
            spread = coarse.fit(shares.reshape(coarse.size, -1).copy())(nodes)
            return values + sizes(values) * spread.reshape(values.shape)

        def implied(shares: Floats) -> Floats:
            return (self._update(self._policy(corrected(shares)), coarse) - calm) / sizes(calm)

        shares, facts = self._fixed_point(implied, np.zeros_like(calm), coarse)
        return corrected(shares), facts | {"correction_nodes": coarse.size}

    def _policy(self, values: Floats) -> FittedPolicy:
        policy = self._fit(values.copy(), self._guide.signs)
        if self._problem.settings.grid.kind not in _PIECEWISE_LINEAR:
            pairs = zip(policy.approximants, self._guide.approximants)
            policy.approximants = [Held(*pair) for pair in pairs]
        return policy

    def _fixed_point(
        self, implied: Callable[[Floats], Floats], point: Floats, grid: Grid, hasty: bool = False
    ) -> tuple[Floats, dict[str, float]]:
        """Solve point = implied(point), for unit-free (nodes, regimes, targets) on a grid."""
        problem, settings = self._problem, self._problem.settings.risk
        mixer = Anderson(point.size)
        best, best_point, best_step, since_best = np.inf, point, 0 * point, 0
        bests = [np.inf] * _HASTE
        failure: type[NumericalError] = NumericalError
        for iteration in range(1, settings.max_iterations + 1):
            step = implied(point) - point
            change = float(np.abs(step).max())
            if change <= settings.tolerance:
                return point + step, {"iterations": iteration, "change": change}
            if iteration % 10 == 1:
                self._work.note(f"risk: iteration {iteration}, largest change {change:.1e}")
            since_best += 1
            if change < best:
                best, best_point, best_step, since_best = change, point, step, 0
            slow, bests = hasty and best > bests[0] / 2, [*bests[1:], best]
            if slow or since_best > _PATIENCE or not np.isfinite(best):
                failure = _Stalled
                break
            if change < 30 * best:
                point = mixer.propose(point.ravel(), step.ravel()).reshape(point.shape)
            else:  # the extrapolation overshot, or left the feasible set
                mixer = Anderson(point.size)
                point = best_point + _MIXING / (1 + since_best) * best_step
        node = int(np.argmax(np.nan_to_num(np.abs(step), nan=np.inf).max(axis=(1, 2))))
        state = with_regime(grid.points(node, node + 1), problem.centre[grid.box.dimensions :])[0]
        reached = (
            f"its best change was {best:.1e}" if np.isfinite(best) else "its values were not finite"
        )
        raise failure(
            f"time iteration did not converge in {iteration} iterations: {reached}, against "
            f"risk.tolerance = {settings.tolerance:g}, worst at "
            f"{describe_state(problem.model, state, problem.centre)}. The model may have no solution "
            "under shocks this large; or try another domain, or a multilinear grid"
        )


class Anderson:
    """Anderson's acceleration: step to where the last few residuals would cancel."""

    def __init__(self, size: int) -> None:
        self._memory = memory = min(max(1_000_000 // size, 20), 60)
        self._moves, self._changes = np.zeros((2, memory, size))
        self._gram = np.zeros((memory, memory))
        self._last: tuple[Floats, Floats] | None = None
        self._count = 0

    def propose(self, point: Floats, residual: Floats) -> Floats:
        plain = point + _MIXING * residual
        last, self._last = self._last, (plain, residual)
        if last is None:
            return plain
        slot, self._count = self._count % self._memory, self._count + 1
        length = np.linalg.norm(residual - last[1]) or 1.0
        self._moves[slot], self._changes[slot] = (
            (plain - last[0]) / length,
            (residual - last[1]) / length,
        )
        self._gram[slot] = self._gram[:, slot] = self._changes @ self._changes[slot]
        weights = np.linalg.solve(
            self._gram + 1e-10 * np.eye(self._memory), self._changes @ residual
        )
        return plain - weights @ self._moves
