"""Compare a fit with fresh paths: the approximation error, and where the error comes from."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.accuracy.max_and_mean import by_stem, max_and_mean
from nlceq_hpc.analysis.columns import Reported
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.integration.expectations import Draws, quadrature
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.policies.base import PathPolicy, Policy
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
        if (value := self.policy.own_value(states)) is not None:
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


class Sources:
    """Split the equation errors at some states into horizon, fit and risk.

    The `jobs` may run on different ranks, and `sizes` takes their results.
    """

    def __init__(
        self, policy: Policy, solver: NodeSolver, meter: ErrorMeter, draws: Draws, states: Floats
    ) -> None:
        self._policy, self._solver, self._meter, self._draws = policy, solver, meter, draws
        self._calm = quadrature(policy.model, "gauss-hermite", 1)
        self._batches = np.split(states, range(solver.batch_size, len(states), solver.batch_size))

    @property
    def jobs(self) -> list[Callable[[], Arrays]]:
        kinds = itertools.product(("long", "short"), self._batches)
        fresh = [functools.partial(self._fresh, *kind) for kind in kinds]
        return [*fresh, *(functools.partial(self._fitted, states) for states in self._batches)]

    def sizes(self, results: Sequence[Arrays]) -> dict[str, float]:
        """`doubling` is how far the policies move when the horizon is doubled."""
        model, pieces = self._policy.model, collections.defaultdict(list)
        for name, rows in (item for result in results for item in result.items()):
            pieces[name].append(rows)
        if "failure" in pieces:
            raise NumericalError(pieces["failure"][0].tobytes().decode())
        found = {name: np.concatenate(rows) for name, rows in pieces.items()}
        short, long, fitted, risky = (found[k] for k in ("short", "long", "fitted", "risky"))
        # Without shocks, what a long horizon leaves is a Markov chain's risk, if there is a chain.
        left = long if model.chains else 0.0
        parts = {"horizon": short - left, "fit": fitted - short, "risk": risky - fitted + left}
        parts["doubling"] = relative_change(model, found["short today"], found["long today"])
        if not all(np.isfinite(part).all() for part in parts.values()):
            raise NumericalError("fresh paths leave an error or an output without a finite value")
        return {name: float(np.abs(part).max()) for name, part in parts.items()}

    @functools.cached_property
    def _longer(self) -> NodeSolver:
        return self._solver.lengthened(2 * self._solver.periods)

    def _fresh(self, kind: str, states: Floats) -> Arrays:
        try:
            solver = self._longer if kind == "long" else self._solver
            paths = _SolvedOnce(self._policy.model, solver, states)
            errors = self._meter.signed(paths, self._calm, states)
        except NumericalError as error:  # the jobs beside this one are still wanted
            return {"failure": np.frombuffer(str(error).encode(), np.uint8)}
        return {kind: errors, f"{kind} today": paths(states)}

    def _fitted(self, states: Floats) -> Arrays:
        rules = {"fitted": self._calm, "risky": self._draws}
        return {k: self._meter.signed(self._policy, rule, states) for k, rule in rules.items()}
