"""Account for risk: iterate on the fitted expectations, with real shocks, until they settle."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.accuracy.sampling import quadrature
from nlceq_hpc.approximation import Grid
from nlceq_hpc.approximation.held import Held
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.methods.node_values import count_of, points_in, with_regime
from nlceq_hpc.methods.problem import Problem
from nlceq_hpc.model.definition import describe_state
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.steady import steady_state
from nlceq_hpc.solution.expectations import Draws, Expectations
from nlceq_hpc.solution.fitted import FittedPolicy, fit_policy
from nlceq_hpc.solution.targets import Targets

_PIECEWISE_LINEAR = ("multilinear", "adaptive")  # these extrapolate mildly by themselves
_MIXING = 0.7
_PATIENCE = 80  # iterations without a new best, after which it has failed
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

    def __init__(self, problem: Problem, targets: Targets, work: Work) -> None:
        model, settings = problem.model, problem.settings.risk
        self._draws = quadrature(model, settings.rule, settings.nodes)
        self._expectations = Expectations(model, steady_state(model), targets.terms.integrands)
        self._size = max(_BATCH // (len(self._draws) * len(model.variables)), 8)
        self._work = work

    def __call__(self, policy: FittedPolicy, points: Grid | Floats) -> Floats:
        task = Update(policy, self._expectations, self._draws, points)
        return self._work.gather("risk", task, count_of(points), self._size, quiet=True)["values"]


def time_iteration(
    problem: Problem, targets: Targets, grid: Grid, values: Floats, work: Work
) -> tuple[Floats, dict[str, float]]:
    """Start from node values (nodes, regimes, targets), and return them at the fixed point."""
    model, settings = problem.model, problem.settings.risk
    steady = steady_state(model)
    update = Updates(problem, targets, work)
    typical = np.abs(values).mean(axis=(0, 1))
    scale = np.maximum(np.abs(values), np.where(typical > 1e-10, 0.3 * typical, 1.0))
    guides = fit_policy(model, steady, targets, grid, values.copy()).approximants
    start = problem.start
    if isinstance(start, FittedPolicy) and start.model.variable_names == model.variable_names:
        implied = update(start, grid)
        values = implied if np.isfinite(implied).all() else values

    mixer = Anderson(values.size)
    best, best_values, best_step, since_best = np.inf, values, 0 * values, 0
    for iteration in range(1, settings.max_iterations + 1):
        policy = fit_policy(model, steady, targets, grid, values.copy())
        if problem.settings.grid.kind not in _PIECEWISE_LINEAR:
            policy.approximants = [Held(*pair) for pair in zip(policy.approximants, guides)]
        step = update(policy, grid) - values
        change = float(np.abs(step / scale).max())
        if change <= settings.tolerance:
            return values + step, {"iterations": iteration, "change": change}
        if iteration % 10 == 1:
            work.note(f"risk: iteration {iteration}, largest change {change:.1e}")
        since_best += 1
        if change < best:
            best, best_values, best_step, since_best = change, values, step, 0
        if since_best > _PATIENCE or not np.isfinite(best):
            break
        if change < 30 * best:
            values = scale * mixer.propose(
                (values / scale).ravel(), (step / scale).ravel()
            ).reshape(values.shape)
        else:  # the extrapolation overshot, or left the feasible set
            mixer = Anderson(values.size)
            values = best_values + _MIXING / (1 + since_best) * best_step
    node = int(np.argmax(np.nan_to_num(np.abs(step / scale), nan=np.inf).max(axis=(1, 2))))
    state = with_regime(grid.points(node, node + 1), problem.centre[grid.box.dimensions :])[0]
    reached = (
        f"its best change was {best:.1e}" if np.isfinite(best) else "its values were not finite"
    )
    raise NumericalError(
        f"time iteration did not converge in {iteration} iterations: {reached}, against "
        f"risk.tolerance = {settings.tolerance:g}, worst at {describe_state(model, state, problem.centre)}. "
        "The model may have no solution under shocks this large; or try a wider domain, or a multilinear grid"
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
