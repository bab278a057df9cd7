"""A Taylor polynomial of first or second order around the steady state, in levels or logs."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from nlceq_hpc.arrays import Arrays, Booleans, Floats
from nlceq_hpc.model.definition import Model
from nlceq_hpc.solution.policies.base import Policy, Tomorrow
from nlceq_hpc.steady_state.search import SteadyState

_CHUNK = 2**19  # numbers in an intermediate product


class Coordinates:
    """Deviations from `centre`: differences, or differences of logarithms where `logs` says so."""

    def __init__(self, centre: Floats, logs: Booleans) -> None:
        self.centre, self.logs = centre, logs
        self.units = np.where(logs, centre, 1.0)
        self._any = bool(logs.any())

    def __getitem__(self, columns: slice | list[int]) -> "Coordinates":
        return Coordinates(self.centre[columns], self.logs[columns])

    def deviations(self, levels: Floats) -> Floats:
        deviations = levels - self.centre
        if self._any:
            ratios = levels[..., self.logs] / self.centre[self.logs]
            deviations[..., self.logs] = np.log(np.where(ratios > 0, ratios, np.nan))
        return deviations

    def levels(self, deviations: Floats) -> Floats:
        levels = deviations + self.centre
        if self._any:
            with np.errstate(over="ignore"):
                levels[..., self.logs] = self.centre[self.logs] * np.exp(deviations[..., self.logs])
        return levels


class LocalPolicy(Policy):
    """A rule in deviations. `logs` has a mark for each variable, then each exogenous state."""

    local = True

    def __init__(self, model: Model, steady: SteadyState, logs: Booleans) -> None:
        super().__init__(model, steady)
        count = len(model.variables)
        self.logs = logs.astype(bool).reshape(count + len(model.exogenous_states))
        every = Coordinates(steady.point[-1], self.logs)
        self.outputs = every[:count]
        self.inputs = every[[*model.carried, *range(count, len(self.logs))]]


class PerturbedPolicy(LocalPolicy):
    """In deviations, y = rule @ s, to which second order adds (s @ curvature @ s + risk) / 2."""

    kind = "perturbed"

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        logs: Booleans,
        rule: Floats,
        curvature: Floats | None = None,
        risk: Floats | None = None,
    ) -> None:
        super().__init__(model, steady, logs)
        size, states = len(model.variables), len(model.states)
        self.rule = rule.reshape(size, states)
        self.curvature = None if curvature is None else curvature.reshape(size, states, states)
        self.risk = np.zeros(size) if risk is None else risk.reshape(size)

    def in_logs(self, logs: Booleans) -> Self:
        """Expand a solution in levels anew, with some of its terms in logarithms."""
        new = type(self)(self.model, self.steady, logs, self.rule)
        across, down = new.inputs.units, new.outputs.units
        new.rule, new.risk = self.rule * across / down[:, None], self.risk / down
        if self.curvature is not None:
            new.curvature = self.curvature * np.outer(across, across)
            new.curvature /= down[:, None, None]
            logged = np.flatnonzero(new.inputs.logs)
            new.curvature[:, logged, logged] += new.rule[:, logged]
            for row in np.flatnonzero(new.outputs.logs):
                new.curvature[row] -= np.outer(new.rule[row], new.rule[row])
        return new

    def __call__(self, states: Floats) -> Floats:
        deviations = self.inputs.deviations(states)
        return self._polynomial(deviations, deviations)

    def follower(self) -> Callable[[Floats], Floats]:
        """Prune (Kim, Kim, Schaumburg and Sims 2008): square only the states' first-order part."""
        if self.curvature is None:
            return self
        motion = self.rule[self.model.carried].T
        remembered: Floats | None = None

        def pruned(states: Floats) -> Floats:
            nonlocal remembered
            deviations = self.inputs.deviations(states)
            linear = deviations.copy()
            if remembered is not None:
                linear[:, : motion.shape[1]] = remembered
            remembered = linear @ motion
            return self._polynomial(deviations, linear)

        return pruned

    def ahead(
        self, today: Floats, regime: int, columns: Sequence[int], single: bool = False
    ) -> Tomorrow:
        # Tomorrow's endogenous states are the same for all draws, so their terms are summed once.
        first, chosen = len(self.model.carried), list(columns)
        known = self.inputs[:first].deviations(today[:, self.model.carried])
        inputs, outputs, rule = self.inputs[first:], self.outputs[chosen], self.rule[chosen]
        level = known @ rule[:, :first].T + self.risk[chosen] / 2
        if self.curvature is not None:
            level += _halved_squares(self.curvature[chosen, :first, :first], known)
            mixed = self.curvature[chosen, :first, first:].transpose(1, 2, 0).copy()
            own = self.curvature[chosen, first:, first:]

        def tomorrow(rows: slice, draws: Floats) -> Floats:
            drawn = inputs.deviations(draws)
            if self.curvature is None:
                return outputs.levels(drawn @ rule[:, first:].T + level[rows, None])
            found = drawn @ (rule[:, first:].T + np.tensordot(known[rows], mixed, 1))
            flat = drawn.reshape(drawn.shape[0] * drawn.shape[1], drawn.shape[2])
            found += _halved_squares(own, flat).reshape(found.shape)
            return outputs.levels(found + level[rows, None])

        return tomorrow

    def to_arrays(self) -> Arrays:
        arrays: Arrays = {"logs": self.logs.astype(np.uint8), "rule": self.rule}
        if self.curvature is not None:
            arrays |= {"curvature": self.curvature, "risk": self.risk}
        return arrays

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        second = {"curvature", "risk"} & set(arrays)
        terms = (arrays["curvature"], arrays["risk"]) if second else ()
        return cls(model, steady, arrays["logs"], arrays["rule"], *terms)

    def _polynomial(self, deviations: Floats, squared: Floats) -> Floats:
        found = deviations @ self.rule.T
        if self.curvature is not None:
            found += _halved_squares(self.curvature, squared) + self.risk / 2
        return self.outputs.levels(found)


def _halved_squares(curvature: Floats, points: Floats) -> Floats:
    """Return s @ curvature @ s / 2 for each row s of points: (points, len(curvature))."""
    size, states = curvature.shape[:2]
    found = np.empty((len(points), size))
    flat = curvature.reshape(size * states, states).T
    step = max(_CHUNK // max(size * states, 1), 64)
    for start in range(0, len(points), step):
        some = points[start : start + step]
        partial = (some @ flat).reshape(len(some), size, states)
        found[start : start + step] = np.einsum("pvs,ps->pv", partial, some)
    return found / 2
