"""Backward errors: the value of a parameter at which a policy meets an equation exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.bounds.user_equations import Reduced
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.integration.expectations import Draws
from nlceq_hpc.integration.next_period import Formulas, Outlook
from nlceq_hpc.model.calculus import gradient, substitute, symbols
from nlceq_hpc.model.definition import find_names, stem
from nlceq_hpc.model.expressions import PARAMETER, SETTING, ZERO, Expr, symbol
from nlceq_hpc.numerics.damped_newton import Step, damped_newton
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy

_STEPS = 40
_BATCH = 1_000_000


@dataclass(frozen=True)
class BackwardErrors:
    """`implied` (points, pairs) has a column for each (parameter, equation) of `pairs`, with NaN
    where no value was found. `values` (pairs,) are the calibrated ones."""

    pairs: list[tuple[str, str]]
    values: Floats
    implied: Floats

    def summary(self) -> list[dict[str, Any]]:
        """One entry for each parameter and equation; indexed equations share one."""
        groups: dict[tuple[str, str, float], list[int]] = {}
        for column, (name, equation) in enumerate(self.pairs):
            groups.setdefault((stem(name), stem(equation), self.values[column]), []).append(column)
        entries = []
        for (name, equation, value), columns in groups.items():
            block = self.implied[:, columns]
            found = block[np.isfinite(block)]
            entry: dict[str, Any] = {"parameter": name, "equation": equation, "value": float(value)}
            for key in ("min", "mean", "max"):
                entry[key] = float(getattr(found, key)()) if found.size else None
            entries.append(entry | {"failed": int((~np.isfinite(block)).any(axis=1).sum())})
        return entries


def backward_errors(
    policy: Policy, states: Floats, draws: Draws, names: Sequence[str], work: Work | None = None
) -> BackwardErrors:
    """Move each named parameter alone, in each equation that holds it, at (points, states)."""
    task = _Implied(policy, states, draws, names)
    nodes = len(draws) * len(policy.processes.levels)
    size = min(max(_BATCH // (nodes * (len(task.pairs) + len(policy.model.variables))), 1), 2048)
    found = (work or Work()).gather("backward errors", task, len(states), size, save=False)
    return BackwardErrors(task.pairs, task.values, found["implied"])


class _Implied:
    def __init__(self, policy: Policy, states: Floats, draws: Draws, names: Sequence[str]) -> None:
        model, reduced = policy.model, Reduced(policy.model)
        self._policy, self._states, self._draws, self._leads = policy, states, draws, reduced.leads
        known = list(model.parameters)
        uses = [symbols([residual], PARAMETER) for residual in reduced.residuals]
        self.pairs: list[tuple[str, str]] = []
        residuals: list[Expr] = []
        slopes: list[Expr] = []
        unknowns: list[Expr] = []
        for name in dict.fromkeys(names):
            wanted, before = {known[k] for k in find_names(name, known, "parameter")}, len(slopes)
            for equation, residual, used in zip(reduced.names, reduced.residuals, uses):
                for item in (item for item in used if item.name in wanted):
                    unknowns.append(symbol("setting", f"implied {len(unknowns)}"))
                    residuals += substitute([residual], {item: unknowns[-1]})
                    slopes.append(gradient(residuals[-1], SETTING).get(unknowns[-1], ZERO))
                    self.pairs.append((item.name, equation))
            if len(slopes) == before:
                raise InputError(
                    f'parameter "{name}" has no backward error: no equation of the variables holds '
                    "it. It may enter only an exogenous law, another parameter's value, or a "
                    "choice of form"
                )
        self.values = np.array([model.parameters[name] for name, _ in self.pairs])
        constants = policy.steady.constants(model)
        self._formulas = Formulas(model, constants, residuals + slopes, self._leads, unknowns)

    def __call__(self, span: tuple[int, int]) -> Arrays:
        outlook = Outlook.under(self._policy, self._states[slice(*span)], self._draws, self._leads)
        implied = np.tile(self.values, (len(outlook.states), 1))
        tolerance = 1e-10 * np.where(self.values == 0, 1.0, np.abs(self.values))
        settled = np.zeros(implied.shape, dtype=bool)

        def propose(implied: Floats) -> Step | None:
            residuals, slopes = np.hsplit(self._formulas.expected(outlook, implied), 2)
            steps = np.where(residuals == 0, 0.0, -residuals / slopes)
            done = (settled | np.isnan(steps)).all()
            settled[:] = np.abs(steps) <= tolerance
            return None if done else Step(steps)

        with np.errstate(all="ignore"):
            implied = damped_newton(implied, propose, _STEPS)[0]
        return {"implied": np.where(settled, implied, np.nan)}
