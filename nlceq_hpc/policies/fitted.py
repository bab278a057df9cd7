"""A policy fitted on a grid: one approximant for each regime of the Markov chains."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from nlceq_hpc.approximation import Approximant, Grid, restore
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.model.definition import Model
from nlceq_hpc.period.period_solver import Explicit
from nlceq_hpc.policies.base import Policy, Tomorrow
from nlceq_hpc.policies.fitted_quantities import Targets
from nlceq_hpc.steady_state.search import SteadyState

# An expected term that spans more than this factor is a high power, which no polynomial follows.
_STEEP = 100


class FittedPolicy(Policy):
    """Each approximant gives the targets, then the planner's value if that was fitted.

    `limits` (2, targets) keep extrapolated targets where the period's equations have a solution.
    A target with a nonzero entry in `signs` has that sign, and the logarithm of its size is fitted.
    """

    kind = "fitted"

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        targets: Targets,
        approximants: Sequence[Approximant],
        limits: Floats | None = None,
        signs: Floats | None = None,
    ) -> None:
        super().__init__(model, steady)
        self.targets, self.approximants, self.limits = targets, list(approximants), limits
        self.signs = np.zeros(targets.count) if signs is None else signs
        self._selected: dict[tuple[int, ...], Approximant] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_selected": {}}

    def __call__(self, states: Floats) -> Floats:
        return self._completed(states, self._fit(states, range(self.targets.count)))

    def carried(self, states: Floats) -> Floats:
        complete = self.targets.complete
        if not isinstance(complete, Explicit) or not complete.moving:
            return super().carried(states)
        # Adjacent columns, so that no coefficients are copied.
        wanted = range(complete.moving[0], complete.moving[-1] + 1)
        targets = np.tile(self.targets.anchor[2], (len(states), 1))
        targets[:, wanted] = self._fit(states, wanted)
        return self._completed(states, targets)[:, self.model.carried]

    def own_value(self, states: Floats) -> Floats | None:
        count = self.targets.count
        return self._fit(states, [count])[:, 0] if self.approximants[0].outputs > count else None

    def ahead(
        self, today: Floats, regime: int, columns: Sequence[int], single: bool = False
    ) -> Tomorrow:
        carried = today[:, self.model.carried]
        place = {column: k for k, column in enumerate(self.targets.columns or ())}
        if all(column in place for column in columns):
            return self._select(regime, [place[column] for column in columns]).given(
                carried, single
            )
        fit = self._select(regime, range(self.targets.count)).given(carried, single)

        def tomorrow(rows: slice, draws: Floats) -> Floats:
            targets = fit(rows, draws).reshape(-1, self.targets.count)
            guess = np.repeat(today[rows].T, draws.shape[1], axis=1).T
            variables = self._completed(self._joined(carried[rows], draws, regime), targets, guess)
            return variables.T[columns].reshape(-1, *draws.shape[:2]).transpose(1, 2, 0)

        return tomorrow

    def _completed(self, states: Floats, targets: Floats, guess: Floats | None = None) -> Floats:
        if len(logs := np.flatnonzero(self.signs)):
            targets = targets.copy(order="K")
            targets[:, logs] = self.signs[logs] * np.exp(np.minimum(targets[:, logs], 700))
        if self.limits is not None:
            targets = np.clip(targets, *self.limits)
        return self.targets.complete(states, targets, guess)

    def _select(self, regime: int, outputs: Sequence[int]) -> Approximant:
        key = (regime, *outputs)
        if key not in self._selected:
            self._selected[key] = self.approximants[regime].select(list(outputs))
        return self._selected[key]

    def _fit(self, states: Floats, outputs: Sequence[int]) -> Floats:
        if len(self.approximants) == 1 and not self.model.chains:
            return self._select(0, outputs)(states)
        continuous = states[:, : len(self.model.continuous_states)]
        regimes = self.processes.regimes(states)
        result = np.empty((len(outputs), len(states))).T
        for regime in np.unique(regimes):
            result[regimes == regime] = self._select(regime, outputs)(continuous[regimes == regime])
        return result

    def to_arrays(self) -> Arrays:
        arrays = self.targets.to_arrays()
        if self.limits is not None:
            arrays["limits"] = self.limits
        if self.signs.any():
            arrays["signs"] = self.signs
        for regime, approximant in enumerate(self.approximants):
            parts = approximant.to_arrays() | {"kind": np.array(approximant.kind.encode())}
            arrays |= {f"regime{regime}/{name}": array for name, array in parts.items()}
        return arrays

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        targets = Targets.restore(model, steady, arrays)
        policy = cls(model, steady, targets, [], arrays.get("limits"), arrays.get("signs"))
        if policy.signs.shape != (targets.count,):
            raise ValueError("the signs do not fit the model")
        for regime in range(len(policy.processes.levels)):
            prefix = f"regime{regime}/"
            parts = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
            approximant = restore(parts.pop("kind").item().decode(), parts)
            fits = approximant.box.dimensions == len(model.continuous_states)
            if not fits or approximant.outputs < policy.targets.count:
                raise ValueError("the coefficients do not fit the model")
            policy.approximants.append(approximant)
        return policy


def fit_policy(
    model: Model,
    steady: SteadyState,
    targets: Targets,
    grid: Grid,
    values: Floats,
    signs: Floats | None = None,
) -> FittedPolicy:
    """Fit node values (nodes, regimes, outputs), which may be overwritten.

    `signs` are an earlier policy's, to fit the same terms in logarithms as it did.
    """
    limits = None
    if targets.columns is None:
        terms = values.reshape(-1, values.shape[2])[:, : targets.count]
        limits, signs = _limits_around(terms), _steep_signs(terms) if signs is None else signs
        logs = np.flatnonzero(signs)
        values[:, :, logs] = np.log(np.maximum(signs[logs] * values[:, :, logs], 1e-300))
    approximants = [grid.fit(values[:, regime]) for regime in range(values.shape[1])]
    return FittedPolicy(model, steady, targets, approximants, limits, signs)


def _steep_signs(values: Floats) -> Floats:
    """Return the sign of each column that keeps one, if any such is steep; otherwise zeros.

    Terms that enter as ratios must share one scale, so that their errors still cancel.
    """
    least, most = values.min(axis=0), values.max(axis=0)
    small, large = np.sort(np.abs([least, most]), axis=0)
    # A multiplier that is slack at some nodes is zero there, up to rounding.
    signed = (least * most > 0) & (large < 1e10 * small)
    return np.sign(most) * signed * (signed & (large > _STEEP * small)).any()


def _limits_around(values: Floats) -> Floats:
    """Allow each column of node values to run well past its range, but not to change its sign."""
    least, most = values.min(axis=0), values.max(axis=0)
    reach = 100 * np.maximum(np.abs(least), np.abs(most))
    return np.stack([np.where(least > 0, least / 10, -reach), np.where(most < 0, most / 10, reach)])
