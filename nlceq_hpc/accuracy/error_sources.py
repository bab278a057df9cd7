"""Compare a fit with fresh paths: the approximation error, and where the error comes from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.accuracy.max_and_mean import by_stem, max_and_mean
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.solution.columns import Reported
from nlceq_hpc.solution.expectations import Draws, quadrature
from nlceq_hpc.solution.policies.base import PathPolicy, Policy
from nlceq_hpc.steady_state.scales import Scales


def _distance(exact: Floats, other: Floats) -> Floats:
    return np.nan_to_num(np.abs(exact - other) / (1 + np.abs(exact)), nan=np.inf, posinf=np.inf)


def relative_change(model: Model, old: Floats, new: Floats) -> Floats:
    """Compare two sets of (points, variables), but for those of the terminal value. NaN is infinite."""
    moved = np.abs(new - old) / (Scales(model).variables + np.abs(new))
    kept = [item.role != "terminal" for item in model.variables]
    return np.nan_to_num(moved[:, kept], nan=np.inf, posinf=np.inf)


@dataclass(frozen=True)
class _Gaps:
    policy: Policy
    solver: NodeSolver
    reported: Reported
    states: Floats

    def __call__(self, span: tuple[int, int]) -> Arrays:
        states = self.states[slice(*span)]
        paths = self.solver.solve(states, strict=False)
        exact = self.reported(states, paths.variables[:, 0])
        gaps = _distance(exact, self.reported(states, self.policy(states)))
        if (value := self.policy.value(states)) is not None:
            gaps = np.column_stack([gaps, _distance(paths.value, value)])
        return {"gaps": gaps, "solved": ~np.isnan(paths.variables[:, 0].sum(axis=1))}


def approximation_errors(
    policy: Policy, solver: NodeSolver, states: Floats, work: Work
) -> dict[str, Any]:
    """Measure |v - fitted v| / (1 + |v|) against fresh paths, for each reported variable."""
    reported = Reported(policy.model, policy.steady)
    task = _Gaps(policy, solver, reported, states)
    found = work.gather("approximation error", task, len(states), solver.batch_size)
    gaps = found["gaps"][found["solved"]]
    variables = by_stem([*reported.names, "value"][: gaps.shape[1]], gaps)
    counts = {"points": len(gaps), "unsolved": len(states) - len(gaps)}
    return max_and_mean(gaps) | counts | {"variables": variables}


class _SolvedOnce(PathPolicy):
    """Today's paths are wanted twice, and one can take seconds."""

    def __init__(self, model: Model, solver: NodeSolver, states: Floats) -> None:
        super().__init__(model, solver)
        self._states, self._today = states, super().__call__(states)

    def __call__(self, states: Floats) -> Floats:
        return self._today.copy() if states is self._states else super().__call__(states)


def error_sources(
    policy: Policy, solver: NodeSolver, meter: ErrorMeter, draws: Draws, states: Floats
) -> dict[str, float]:
    """Split the equation errors at some states into horizon, fit and risk.

    `doubling` is how far the policies move when the horizon is doubled.
    """
    model = policy.model
    calm = quadrature(model, "gauss-hermite", 1)
    fresh = [_SolvedOnce(model, s, states) for s in (solver, solver.lengthened(2 * solver.periods))]
    short, long = (meter.signed(path, calm, states) for path in fresh)
    fitted, risky = (meter.signed(policy, rule, states) for rule in (calm, draws))
    # Without shocks, what a long horizon leaves is a Markov chain's risk, if there is a chain.
    left = long if model.chains else 0.0
    parts = {"horizon": short - left, "fit": fitted - short, "risk": risky - fitted + left}
    parts["doubling"] = relative_change(model, *(path(states) for path in fresh))
    if not all(np.isfinite(part).all() for part in parts.values()):
        raise NumericalError("fresh paths leave an error or an output without a finite value")
    return {name: float(np.abs(part).max()) for name, part in parts.items()}


@dataclass(frozen=True)
class Sources:
    """`error_sources` as a task for a range of `states`. Each row holds its batch's largest."""

    policy: Policy
    solver: NodeSolver
    meter: ErrorMeter
    draws: Draws
    states: Floats

    def __call__(self, span: tuple[int, int]) -> Arrays:
        states = self.states[slice(*span)]
        found = error_sources(self.policy, self.solver, self.meter, self.draws, states)
        return {name: np.full(len(states), size) for name, size in found.items()}
