"""Lower bounds on a policy's errors (Judd, Maliar and Maliar 2017). See docs/bounds.md."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.bounds.backward_errors import BackwardErrors
from nlceq_hpc.accuracy.bounds.kink_branches import Branches
from nlceq_hpc.accuracy.bounds.least_change import Change, Nearest
from nlceq_hpc.accuracy.bounds.user_equations import Reduced, least_units
from nlceq_hpc.accuracy.max_and_mean import by_stem, max_and_mean
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.integration.expectations import Draws
from nlceq_hpc.integration.next_period import Formulas, Outlook
from nlceq_hpc.model.definition import Model, find_names
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy

MAX_EQUATIONS = 4_000
MAX_POINT_NUMBERS = 50_000_000
MAX_ENUMERATED_KINKS = 6
_BATCH = 500_000
_CROSSINGS = 8


@dataclass(frozen=True)
class LowerBounds:
    """What `lower_bounds` found. A point that failed holds NaN throughout.

    Attributes:
        states: The test points, (points, states).
        names: Today's variables.
        deltas: The relative changes to those, (points, names).
        leads: Tomorrow's variables.
        tomorrow: The largest change to those at any quadrature node, (points, leads).
        norm: The weighted norm of all changes, (points,). The true errors' norm is no smaller.
    """

    names: list[str]
    leads: list[str]
    states: Floats
    deltas: Floats
    tomorrow: Floats
    norm: Floats
    exact: bool
    every_branch: bool
    backward: BackwardErrors | None = None

    def summary(self) -> dict[str, Any]:
        """`max` and `mean` are the largest of today's variables'. With no point left, None."""
        solved = np.isfinite(self.norm)
        deltas = np.abs(self.deltas[solved])
        return max_and_mean(deltas) | {
            "variables": by_stem(self.names, deltas),
            "tomorrow": by_stem(self.leads, self.tomorrow[solved]),
            "norm": max_and_mean(self.norm[solved, None]),
            "points": len(solved),
            "failed": int((~solved).sum()),
            "exact": self.exact,
            "every_branch": self.every_branch,
            **({"backward": self.backward.summary()} if self.backward else {}),
        }


def lower_bounds(
    policy: Policy,
    states: Floats,
    draws: Draws,
    *,
    exact: bool = True,
    weights: Mapping[str, float] | None = None,
    work: Work | None = None,
) -> LowerBounds:
    """Find the least relative changes that make the equations hold at each of (points, states).

    `weights` multiply variables' squared changes, by name. Without `exact`, the equations are
    linearised at the policy's values.
    """
    if not len(states):
        raise InputError("lower bounds need at least one point")
    task = _Bounds(policy, states, draws, exact, weights or {})
    size = min(max(_BATCH // task.numbers, 1), 2048)
    found = (work or Work()).gather("lower bounds", task, len(states), size, save=False)
    own, leads = ([policy.model.variable_names[k] for k in ks] for ks in (task.own, task.leads))
    arrays = found["deltas"], found["tomorrow"], found["norm"]
    return LowerBounds(own, leads, states, *arrays, exact, task.every_branch)


class _Bounds:
    def __init__(
        self,
        policy: Policy,
        states: Floats,
        draws: Draws,
        exact: bool,
        weights: Mapping[str, float],
    ) -> None:
        model, constants = policy.model, policy.steady.constants(policy.model)
        if len(model.equations) > MAX_EQUATIONS:
            raise InputError(
                f"lower bounds take at most {MAX_EQUATIONS:,} equations, "
                f"and this model has {len(model.equations):,}"
            )
        self._policy, self._states, self._draws, self._exact = policy, states, draws, exact
        reduced = Reduced(model)
        self.own, self.leads = reduced.own, reduced.leads
        self._least = least_units(model, policy.steady)
        kinks = Branches(reduced.residuals, dict(zip(model.dated(0), self._least.tolist())))
        sides = kinks.sides
        self.every_branch = len(sides) <= MAX_ENUMERATED_KINKS
        self._leanings = Formulas(model, constants, kinks.leanings, self.leads, sides)
        rows = kinks.residuals, kinks.conditions
        self._nearest = Nearest(
            model, constants, *rows, self.own, reduced.derived, self.leads, sides
        )
        self._kinks, self._shares = (
            len(sides),
            _weights(model, weights, self.own + self.leads) ** -0.5,
        )
        nodes = len(draws) * len(policy.processes.levels)
        self.numbers = self._nearest.numbers(nodes) + nodes * len(model.states)
        if self.numbers > MAX_POINT_NUMBERS:
            raise InputError(
                f"with {nodes:,} quadrature nodes, one point's bound would pass the limit of "
                f"{MAX_POINT_NUMBERS:,} numbers; choose an errors.rule with fewer nodes"
            )

    def __call__(self, span: tuple[int, int]) -> Arrays:
        outlook = Outlook.under(self._policy, self._states[slice(*span)], self._draws, self.leads)
        count, today = len(outlook.states), self._nearest.today
        now = np.maximum(np.abs(outlook.today), self._least)[:, today] * self._shares[today]
        then = np.maximum(np.abs(outlook.ahead), self._least[self.leads]) * self._shares[self.leads]
        best = self._search(outlook, np.hstack([now, then.reshape(count, -1)]))
        deltas = np.where(best.solved[:, None], best.deltas, np.nan)
        ahead = np.abs(deltas[:, len(today) :]).reshape(then.shape).max(axis=1)
        return {
            "deltas": deltas[:, len(today) - len(self.own) : len(today)] * self._shares[self.own],
            "tomorrow": ahead * self._shares[self.leads],
            "norm": np.where(best.solved, best.size, np.nan),
        }

    def _search(self, outlook: Outlook, units: Floats) -> Change:
        """The nearest solution may lie on another side of a kink than the policy does."""
        sides: Floats = np.ones((len(units), self._kinks))
        leanings = sides
        for _ in range(min(self._kinks, _CROSSINGS)):  # a kink's gap may hold other kinks
            leanings = self._leanings.expected(outlook, sides)
            sides = np.where(leanings > 0, 1.0, -1.0)
        best = self._nearest(outlook, units, sides, self._exact)
        doubt = np.full(len(units), np.inf)

        def improve(rows: np.ndarray, trial: Floats) -> np.ndarray:
            ceiling = 4 * best.size[rows]
            other = self._nearest(outlook[rows], units[rows], trial, self._exact, ceiling)
            doubt[rows] = np.fmin(doubt[rows], np.where(other.solved, np.inf, other.size))
            better = other.solved & (other.size < best.size[rows] * (1 - 1e-6))
            for kept, found in zip(vars(best).values(), vars(other).values()):
                kept[rows[better]] = found[better]
            sides[rows[better]] = trial[better]
            return better

        rows = np.flatnonzero(best.solved & (best.size > 1e-12))
        if self.every_branch and len(rows):
            first = sides[rows]
            for flips in list(itertools.product((1, -1), repeat=self._kinks))[1:]:
                improve(rows, first * flips)
        elif len(rows):  # too many to combine: cross the nearest kinks one at a time
            for kink in np.argsort(np.abs(leanings[rows])).T[:_CROSSINGS]:
                improve(rows, sides[rows] * np.where(kink[:, None] == range(self._kinks), -1, 1))
        for _ in range(0 if self.every_branch else _CROSSINGS):
            if not len(rows := rows[best.tight[rows].any(axis=1)]):
                break
            rows = rows[improve(rows, sides[rows] * np.where(best.tight[rows], -1, 1))]
        # A search that stalled nearer than the best one leaves the bound unproven.
        best.solved[doubt < 0.99 * best.size] = False
        return best


def _weights(model: Model, weights: Mapping[str, float], counted: list[int]) -> Floats:
    found = np.ones(len(model.variables))
    for name, weight in weights.items():
        if not isinstance(weight, Real) or not 1e-8 <= float(weight) <= 1e8:
            raise InputError(f'the weight of "{name}" must be from 1e-8 to 1e8, not {weight!r}')
        places = find_names(name, model.variable_names, "variable")
        if not set(places) & set(counted):
            raise InputError(f'"{name}" takes no weight: it follows from the other variables')
        found[places] = weight
    return found
