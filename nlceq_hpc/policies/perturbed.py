"""A Taylor polynomial of up to third order around the steady state, in levels or logs."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from nlceq_hpc.arrays import Arrays, Booleans, Floats
from nlceq_hpc.expansions.taylor import Taylor, rotations
from nlceq_hpc.model.definition import Model
from nlceq_hpc.policies.base import Policy, Tomorrow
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
    """In deviations, y = rule @ s, to which second order adds (s @ curvature @ s + risk) / 2.

    Third order adds cubic[s, s, s] / 6 + risk_slope @ s / 2.
    """

    kind = "perturbed"

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        logs: Booleans,
        rule: Floats,
        curvature: Floats | None = None,
        risk: Floats | None = None,
        cubic: Floats | None = None,
        risk_slope: Floats | None = None,
    ) -> None:
        super().__init__(model, steady, logs)
        size, states = len(model.variables), len(model.states)
        self.rule = rule.reshape(size, states)
        self.curvature = None if curvature is None else curvature.reshape(size, states, states)
        self.risk = np.zeros(size) if risk is None else risk.reshape(size)
        self.cubic = None if cubic is None else cubic.reshape(size, states, states, states)
        self.risk_slope = (0 * rule if risk_slope is None else risk_slope).reshape(size, states)

    @property
    def polynomial(self) -> Taylor:
        terms = (self.rule, self.curvature, self.cubic)
        return Taylor(tuple(x for x in terms if x is not None), self.risk, self.risk_slope)

    def in_logs(self, logs: Booleans) -> Self:
        """Expand a solution in levels anew, with some of its terms in logarithms."""
        new = type(self)(self.model, self.steady, logs, self.rule)
        across, down = new.inputs.units, new.outputs.units
        new.rule, new.risk = self.rule * across / down[:, None], self.risk / down
        if self.curvature is None:
            return new
        inner, outer = np.flatnonzero(new.inputs.logs), np.flatnonzero(new.outputs.logs)
        new.curvature = self.curvature * np.outer(across, across)
        new.curvature /= down[:, None, None]
        if self.cubic is not None:
            new.cubic = np.einsum("vijk,v,i,j,k->vijk", self.cubic, 1 / down, *[across] * 3)
            repeated = np.zeros_like(new.cubic)
            repeated[:, :, inner, inner] = new.curvature[:, :, inner]
            new.cubic += rotations(repeated)
            new.cubic[:, inner, inner, inner] += new.rule[:, inner]
            new.risk_slope = self.risk_slope * across / down[:, None]
        new.curvature[:, inner, inner] += new.rule[:, inner]
        logarithm = Taylor.riskless([np.full([1] * k, x) for k, x in enumerate((1, -1, 2), 2)])
        for row in outer.tolist():
            found = logarithm.after(new.polynomial[[row]])
            for term, value in zip(new.polynomial.terms, found.terms):
                term[row] = value[0]
            new.risk_slope[row] = found.risk_slope[0]
        return new

    def __call__(self, states: Floats) -> Floats:
        deviations = self.inputs.deviations(states)
        return self.outputs.levels(deviations @ self.rule.T + sum(self._higher(deviations)))

    def follower(self) -> Callable[[Floats], Floats]:
        """Prune (Andreasen, Fernandez-Villaverde and Rubio-Ramirez 2018).

        The endogenous states' parts of first and second order are followed apart, and no product
        of them passes the solution's order.
        """
        if self.curvature is None:
            return self
        carried, curvature = self.model.carried, self.curvature
        first, motion = len(carried), self.rule[carried].T
        parts: tuple[Floats, Floats] | None = None

        def pruned(states: Floats) -> Floats:
            nonlocal parts
            deviations = self.inputs.deviations(states)
            linear, quadratic = deviations.copy(), np.zeros_like(deviations)
            if parts is not None:
                linear[:, :first], quadratic[:, :first] = parts
            higher = self._higher(linear)
            parts = linear @ motion, quadratic @ motion + higher[0][:, carried]
            if self.cubic is not None:
                higher.append(_contracted(curvature, linear, quadratic))
            return self.outputs.levels(deviations @ self.rule.T + sum(higher))

        return pruned

    def ahead(
        self, today: Floats, regime: int, columns: Sequence[int], single: bool = False
    ) -> Tomorrow:
        if self.cubic is not None:
            return super().ahead(today, regime, columns, single)
        # Tomorrow's endogenous states are the same for all draws, so their terms are summed once.
        first, chosen = len(self.model.carried), list(columns)
        known = self.inputs[:first].deviations(today[:, self.model.carried])
        inputs, outputs, rule = self.inputs[first:], self.outputs[chosen], self.rule[chosen]
        level = known @ rule[:, :first].T + self.risk[chosen] / 2
        if self.curvature is not None:
            level += _contracted(self.curvature[chosen, :first, :first], known, known) / 2
            mixed = self.curvature[chosen, :first, first:].transpose(1, 2, 0).copy()
            own = self.curvature[chosen, first:, first:]

        def tomorrow(rows: slice, draws: Floats) -> Floats:
            drawn = inputs.deviations(draws)
            if self.curvature is None:
                return outputs.levels(drawn @ rule[:, first:].T + level[rows, None])
            found = drawn @ (rule[:, first:].T + np.tensordot(known[rows], mixed, 1))
            flat = drawn.reshape(drawn.shape[0] * drawn.shape[1], drawn.shape[2])
            found += _contracted(own, flat, flat).reshape(found.shape) / 2
            return outputs.levels(found + level[rows, None])

        return tomorrow

    def to_arrays(self) -> Arrays:
        arrays: Arrays = {"logs": self.logs.astype(np.uint8), "rule": self.rule}
        if self.curvature is not None:
            arrays |= {"curvature": self.curvature, "risk": self.risk}
        if self.cubic is not None:
            arrays |= {"cubic": self.cubic, "risk_slope": self.risk_slope}
        return arrays

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        names = ["curvature", "risk", "cubic", "risk_slope"]
        count = max((k // 2 * 2 + 2 for k, name in enumerate(names) if name in arrays), default=0)
        higher = (arrays[name] for name in names[:count])
        return cls(model, steady, arrays["logs"], arrays["rule"], *higher)

    def _higher(self, points: Floats) -> list[Floats]:
        """Return the terms of second order, and of third, as far as there are any."""
        found: list[Floats] = []
        if self.curvature is not None:
            found.append((_contracted(self.curvature, points, points) + self.risk) / 2)
        if self.cubic is not None:
            cubes = _contracted(self.cubic, points, points, points)
            found.append(cubes / 6 + points @ self.risk_slope.T / 2)
        return found


def _contracted(tensor: Floats, *points: Floats) -> Floats:
    """Apply (rows, n, ..., n) to one array (points, n) for each n-axis: (points, rows)."""
    count, states = points[0].shape
    found, width = np.zeros((count, len(tensor))), math.prod(tensor.shape[:-1])
    flat, step = tensor.reshape(width, states).T, max(_CHUNK // max(width, 1), 64)
    for start in range(0, count if tensor.size else 0, step):
        first, *others = (array[start : start + step] for array in points)
        partial = first @ flat
        for other in others:
            partial = partial.reshape(len(first), -1, states) @ other[:, :, None]
        found[start : start + step] = partial[:, :, 0]
    return found
