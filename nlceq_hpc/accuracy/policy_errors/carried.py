"""Carry a policy's residuals through the linearised model, along random histories.

To first order the error e solves A e = -(residual + E[B e']), where A and B are the equations'
derivatives by today's and tomorrow's variables. A backward pass over a history solves that.
"""

import numpy as np

from nlceq_hpc.analysis.pilot_simulation import random_drivers, wander
from nlceq_hpc.arrays import Arrays, Booleans, Floats
from nlceq_hpc.integration.expectations import Draws, Expectations
from nlceq_hpc.integration.next_period import Formulas, Outlook
from nlceq_hpc.integration.wedge import wedge_of
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import gradient
from nlceq_hpc.model.expressions import FUTURE, LEAD, NOW, Expr
from nlceq_hpc.numerics.matrices import solve_each
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.scales import Scales

PERIODS, HISTORIES = 64, 4  # from each test state
_MOST_PERSISTENT = 0.98  # over the second half of a history, which stands for all later time
_NUDGE = 1e-6


class Carried:
    """A task for a range of `starts`. It gives `errors` (starts, parts, variables) and `growth`.

    The first part is the whole error, and the second what comes from risk if the policy is `riskless`,
    or else from states outside the fitted region. `growth`
    is the factor by which an error a period later counts today: past one, the sums have no limit.
    Variables that are `signed` err in proportion to their level, and the others to `sizes`.
    """

    def __init__(
        self,
        policy: Policy,
        draws: Draws,
        starts: Floats,
        sizes: Floats,
        signed: Booleans,
        riskless: bool,
    ) -> None:
        model, steady = policy.model, policy.steady
        self._policy, self._draws, self._starts = policy, draws, starts
        self._sizes, self._signed = sizes, signed
        self._wedge = wedge_of(policy) if riskless else None
        residuals = Scales(model, steady).unit_free([item.residual for item in model.equations])
        now: dict[tuple[int, int], Expr] = {}
        later: dict[tuple[int, int], Expr] = {}
        for row, residual in enumerate(residuals):
            for by, slope in gradient(residual, NOW | LEAD).items():
                column = model.position[by.name]
                (later if by.shift else now)[row, column] = (
                    slope * by if by.shift and signed[column] else slope
                )
        self._now, self._later = (np.array([*e], dtype=int).reshape(-1, 2).T for e in (now, later))
        self._leads, self._lead_places = np.unique(self._later[1], return_inverse=True)
        outputs = [*residuals, *now.values(), *later.values()]
        self._risky = np.array([bool(item.flags & FUTURE) for item in outputs])
        constants, today = (
            steady.constants(model),
            [[s.symbol for s in model.states], model.dated(0)],
        )
        self._sure = Program([o for o in outputs if not o.flags & FUTURE], today, constants)
        self._expected = Expectations(model, steady, [o for o in outputs if o.flags & FUTURE])
        self._stakes = Formulas(model, constants, [*later.values()], range(len(sizes)), [])

    def __call__(self, span: tuple[int, int]) -> Arrays:
        policy, count = self._policy, span[1] - span[0]
        rng = np.random.default_rng([span[0], 2**31 + 2])
        normals, chances = random_drivers(policy, PERIODS + 1, count * HISTORIES, rng)
        normals[:, 1::2], chances[:, 1::2] = -normals[:, ::2], 1 - chances[:, ::2]
        with np.errstate(all="ignore"):
            normals += self._tilts(span).repeat(HISTORIES, axis=0)
            starts = self._starts[slice(*span)].repeat(HISTORIES, axis=0)
            states, variables = wander(policy, starts, normals, chances)
            units = np.where(self._signed, variables, self._sizes)
            own, passed, known = self._recursion(states, variables, units)
            errors, growth = self._backward(own, passed, count)
        errors[~known[0, ::HISTORIES]] = np.nan
        return {"errors": (errors * units[0, ::HISTORIES, :, None]).mT, "growth": growth}

    def _tilts(self, span: tuple[int, int]) -> Floats:
        """Shift the shocks toward those on which one of the leads puts its weight.

        A price depends most on the states where discounted payoffs are high, and a history under
        the true probabilities may never reach them.
        """
        policy, draws, starts = self._policy, self._draws, self._starts[slice(*span)]
        if not len(self._leads):
            return np.zeros((len(starts), draws.rule.nodes.shape[1]))
        seen = Outlook.under(policy, starts, draws, range(len(self._sizes)))
        entries = np.arange(*span) % self._later.shape[1]
        stakes = self._stakes.weighted(seen, starts[:, :0])[np.arange(len(starts)), :, entries]
        stakes = np.nan_to_num(stakes).reshape(len(starts), -1, len(draws)).sum(axis=1)
        tilts = stakes @ draws.rule.nodes / stakes.sum(axis=1, keepdims=True)
        one_sign = np.abs(stakes.sum(axis=1)) > 0.9 * np.abs(stakes).sum(axis=1)
        return np.where(one_sign[:, None], np.clip(tilts, -1.5, 1.5), 0.0)

    def _recursion(
        self, states: Floats, variables: Floats, units: Floats
    ) -> tuple[Floats, Floats, Booleans]:
        """Return the terms of e = own + passed @ e'[leads], in `units`, and where they are known.

        Each is (periods, histories, ...).
        """
        policy, size, shape = self._policy, len(self._sizes), (PERIODS, states.shape[1])
        solved = np.isfinite(variables.sum(axis=2))
        kept = np.flatnonzero(solved[:-1])
        (s, later_s), (y, later_y), (unit, later_unit) = (
            [part.reshape(np.prod(shape), -1)[kept] for part in (array[:-1], array[1:])]
            for array in (states, variables, units)
        )
        values = np.empty((len(s), len(self._risky)))
        values[:, ~self._risky] = self._sure(s, y)
        means = self._expected(policy, self._draws, s, y)[0]
        values[:, self._risky] = np.einsum("g,pgk->pk", self._draws.shares, means)
        residuals, now, later = np.split(values, [size, size + self._now.shape[1]], axis=1)

        parts = 2
        today, right = (
            np.zeros((len(s), size, size)),
            np.zeros((len(s), size, parts + len(self._leads))),
        )
        today[:, self._now[0], self._now[1]] = now
        right[:, :, 0] = residuals
        if self._wedge:
            right[:, self._wedge.rows, 1] = self._wedge(policy, self._draws, s, y)
        else:
            right[:, :, 1] = residuals * policy.extrapolates(s, y)[:, None]
        right[:, self._later[0], parts + self._lead_places] = (
            later * np.where(self._signed, 1, self._sizes)[self._later[1]]
        )
        if (feedback := policy.feedback(s, y)) is not None:
            today += feedback
        else:
            slopes = self._slopes(later_s, later_y) / later_unit[:, self._leads, None]
            today[:, :, policy.model.carried] += right[:, :, parts:] @ np.nan_to_num(slopes)
        today *= unit[:, None]
        scale = np.abs(today).max(axis=2, keepdims=True)
        found = np.full((np.prod(shape), *right.shape[1:]), np.nan)
        found[kept] = -solve_each(today / scale, right / scale)
        known = np.isfinite(found.sum(axis=(1, 2)))
        found[~known] = 0
        own, passed = np.split(found.reshape(*shape, size, -1), [parts], axis=3)
        # Far outside its domain a policy is no base for a linear correction.
        own[1:] = np.clip(own[1:], -1, 1)
        return own, passed * solved[1:, :, None, None], known.reshape(shape)

    def _slopes(self, states: Floats, variables: Floats) -> Floats:
        """Differentiate the leads by the endogenous states: (points, leads, states)."""
        carried = self._policy.model.carried
        slopes = np.empty((len(states), len(self._leads), len(carried)))
        for k, nudge in enumerate(_NUDGE * self._sizes[carried]):
            moved = self._policy(states + nudge * (np.arange(states.shape[1]) == k))
            slopes[:, :, k] = (moved - variables)[:, self._leads] / nudge
        return slopes

    def _backward(self, own: Floats, passed: Floats, count: int) -> tuple[Floats, Floats]:
        leads, parts = self._leads, own.shape[3]

        def pooled(array: Floats) -> Floats:
            return array.reshape(count, HISTORIES, *array.shape[1:]).mean(axis=1)

        # The second half is taken to repeat for ever, which closes the recursion.
        both = np.tile(np.eye(len(leads), parts + len(leads), parts), (own.shape[1], 1, 1))
        for t in reversed(range(PERIODS // 2, PERIODS)):
            both = passed[t][:, leads] @ both
            both[:, :, :parts] += own[t][:, leads]
        total, through = np.split(
            pooled(np.nan_to_num(np.clip(both, -1e30, 1e30))), [parts], axis=2
        )
        radius = np.abs(np.linalg.eigvals(through)).max(axis=1, initial=0)
        through *= np.minimum(_MOST_PERSISTENT / radius, 1)[:, None, None]
        later = solve_each(np.eye(len(leads)) - through, total).repeat(HISTORIES, axis=0)
        for t in reversed(range(PERIODS)):
            errors = own[t] + passed[t] @ later
            later = errors[:, leads]
        return pooled(errors), radius ** (2 / PERIODS)
