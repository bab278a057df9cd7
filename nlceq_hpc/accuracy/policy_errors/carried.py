"""Carry a policy's residuals through the linearised model, along random histories.

To first order the error e solves A e = -(residual + E[B e']), where A and B are the equations'
derivatives by today's and tomorrow's variables. A backward pass over a history solves that.
"""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.analysis.long_run.settling import flat
from nlceq_hpc.analysis.pilot_simulation import pilot_histories, random_drivers
from nlceq_hpc.arrays import Arrays, Booleans, Floats, Integers, finite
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
# A history is followed a stretch at a time, each with another rule, so that their errors cancel.
STRETCHES = (slice(0, 4), slice(4, 16), slice(16, 32), slice(32, PERIODS))
_STRIDES = (1, 2, 4, 4)  # in each stretch of a `thinned` history, a date stands for so many
_FADED = 0.01  # the weight today of a later error, below which a history is followed no further
_PARTS = 2
_MOST_PERSISTENT = 0.98  # over the second half of a history, which stands for all later time
_NUDGE = 1e-6


class Carried:
    """`whole` gives `errors` (starts, histories, variables, parts) in `units`, `growth` and `failed`.

    The first part is the whole error, and the second what comes from risk if the policy is `riskless`,
    or else from states outside the fitted region. `growth`
    is the factor by which an error a period later counts today: past one, the sums have no limit.
    `failed` counts the later states that matter, and where the policy has no value at or next to
    them. Each is given the largest error of its history.
    Variables that are `signed` err in proportion to their level, and the others to `sizes`.
    """

    def __init__(
        self,
        policy: Policy,
        draws: Sequence[Draws],
        sizes: Floats,
        signed: Booleans,
        riskless: bool,
        seed: int,
        thinned: bool,
    ) -> None:
        model, steady = policy.model, policy.steady
        self._policy, self._draws, self._seed = policy, draws, seed
        self._sizes, self._signed, self._thinned = sizes, signed, thinned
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

    def local(self, states: Floats, span: tuple[int, int]) -> Arrays:
        """Return some states' `variables`, and the `errors` in them that their own residuals cause."""
        with np.errstate(all="ignore"):
            states, variables, later, then = self._calm_step(states[slice(*span)])
            terms = self._terms(self._draws[0], states, variables, later, then)
        return {"variables": variables, "errors": terms[:, :, 0] * self._units(variables)}

    def whole(self, starts: Floats, span: tuple[int, int]) -> Arrays:
        policy, count, starts = self._policy, span[1] - span[0], starts[slice(*span)]
        rng = np.random.default_rng([self._seed, span[0], 2**31 + 2])
        normals, chances = random_drivers(policy, PERIODS + 1, count * HISTORIES, rng)
        normals[:, 1::2], chances[:, 1::2] = -normals[:, ::2], 1 - chances[:, ::2]
        with np.errstate(all="ignore"):
            normals += self._tilts(starts, span).repeat(HISTORIES, axis=0)
            states, variables = pilot_histories(
                policy, starts.repeat(HISTORIES, axis=0), normals, chances
            )
            own, passed, failed, fading = self._recursion(states, variables)
            errors, growth = self._backward(own, passed)
        errors[failed[0]] = np.nan
        return {
            "errors": errors.reshape(count, HISTORIES, *errors.shape[1:]),
            "units": self._units(variables[0, ::HISTORIES]),
            "growth": np.where(growth > 0, growth, _pooled(fading)),
            "failed": failed[1:].sum(axis=0).reshape(count, HISTORIES).sum(axis=1),
        }

    def _units(self, variables: Floats) -> Floats:
        return np.where(self._signed, variables, self._sizes)

    def _calm_step(self, states: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the states and their variables, and both a period later if no shock comes."""
        still = np.zeros((2, len(states), self._policy.processes.loading.shape[1]))
        states, variables = pilot_histories(self._policy, states, still, still.sum(2) + 0.5)
        return states[0], variables[0], states[1], variables[1]

    def _tilts(self, starts: Floats, span: tuple[int, int]) -> Floats:
        """Shift the shocks toward those on which one lead's error depends. The leads take turns.

        A price depends most on the states where discounted payoffs are high, and a history under
        the true probabilities may never reach them. Each entry of B pulls by its share in that
        error: a slope near zero varies most in proportion, but passes nothing on.
        """
        policy, draws, (rows, columns) = self._policy, self._draws[0], self._later
        tilts, step = np.zeros((len(starts), draws.rule.nodes.shape[1])), self._calm_step(starts)
        if not len(self._leads) or not (solved := finite(step[1])).any():
            return tilts
        today = self._linearised(draws, *(array[solved] for array in step))[0]
        effects = _solve(today, np.broadcast_to(np.eye(len(self._sizes)), today.shape))
        turns = self._leads[np.arange(*span)[solved] % len(self._leads)]
        effects = effects[np.arange(len(turns)), turns][:, rows]
        effects *= np.where(self._signed, 1, self._sizes)[columns]
        seen = Outlook.under(policy, starts[solved], draws, range(len(self._sizes)))
        stakes = np.nan_to_num(self._stakes.weighted(seen, starts[solved, :0]) * effects[:, None])
        stakes = stakes.reshape(len(turns), -1, len(draws), len(rows)).sum(axis=1)
        sizes = np.abs(stakes).sum(axis=1)
        one_sign = np.abs(stakes.sum(axis=1)) > 0.9 * sizes
        pulls = (stakes * (one_sign * np.sign(stakes.sum(axis=1)))[:, None]).sum(axis=2)
        # At a constraint a lead may inherit no error, and its shares are then ratios of rounding.
        passed = np.maximum(sizes.sum(axis=1, keepdims=True), _FADED)
        tilts[solved] = pulls @ draws.rule.nodes / passed
        return np.clip(np.nan_to_num(tilts), -1.5, 1.5)

    def _recursion(
        self, states: Floats, variables: Floats
    ) -> tuple[Floats, Floats, Booleans, Floats]:
        """Return the terms of e = own + passed @ e'[leads], and where they could not be found.

        Each is (periods, histories, ...). Last comes the rate at which each history's weight fell.
        """
        size, leads, histories = len(self._sizes), self._leads, states.shape[1]
        terms = np.zeros((PERIODS, histories, size, _PARTS + len(leads)))
        failed, fading = np.zeros(terms.shape[:2], dtype=bool), np.zeros(histories)
        going, weight = np.arange(histories), np.ones(histories)
        product = terms[0, :, :, _PARTS:]  # how the leads' errors at a later date count today
        for number, stretch in enumerate(STRETCHES):
            found = self._stretch(number, states[:, going], variables[:, going], going // HISTORIES)
            for t, now in enumerate(found, stretch.start):
                known = finite(now.reshape(len(now), -1))
                failed[t, going] = ~known & (weight > _FADED)
                # A failure does not end a history's claim on later dates.
                terms[t, going] = np.where(known[:, None, None], now, terms[t - 1, going])
                passed = terms[t, going, :, _PARTS:]
                product = product @ passed[:, leads] if t else passed
                weight = np.abs(product).max(axis=(1, 2), initial=0)
            fading[going], counts = weight ** (1 / stretch.stop), weight > _FADED
            going, product, weight = going[counts], product[counts], weight[counts]
            if not len(going):
                break
        own, passed = np.split(terms, [_PARTS], axis=3)
        # Far outside its domain a policy is no base for a linear correction.
        own[1:] = np.clip(own[1:], -1, 1)
        worst = np.take_along_axis(own, np.abs(own).argmax(axis=0)[None], axis=0)
        return np.where(failed[:, :, None, None], worst, own), passed, failed, fading

    def _stretch(self, number: int, states: Floats, variables: Floats, starts: Integers) -> Floats:
        """Return `_terms` for one stretch of some histories. Their `starts` take turns at its rules."""
        whole, rules = STRETCHES[number], self._draws[number :: len(STRETCHES)]
        stride = _STRIDES[number] if self._thinned else 1
        now = np.arange(whole.start + (stride - 1) // 2, whole.stop, stride)[:, None]
        found = np.empty((len(now), len(starts), len(self._sizes), _PARTS + len(self._leads)))
        for turn, draws in enumerate(rules):
            own = np.flatnonzero(starts % len(rules) == turn)
            rows = [
                flat(array[when, own]) for when in (now, now + 1) for array in (states, variables)
            ]
            found[:, own] = self._terms(draws, *rows).reshape(found[:, own].shape)
        return found.repeat(stride, axis=0)

    def _terms(
        self, draws: Draws, states: Floats, variables: Floats, later: Floats, then: Floats
    ) -> Floats:
        """Return `own` and `passed` side by side, in `_units`: (points, variables, columns).

        `later` are states that follow, and `then` their variables. A failure is NaN.
        """
        found = np.full((len(states), len(self._sizes), _PARTS + len(self._leads)), np.nan)
        if (solved := finite(variables)).any():
            step = (array[solved] for array in (states, variables, later, then))
            found[solved] = -_solve(*self._linearised(draws, *step))
        return found

    def _linearised(
        self, draws: Draws, s: Floats, y: Floats, later: Floats, then: Floats
    ) -> tuple[Floats, Floats]:
        """Return A, and the residuals' parts beside E[B], for errors in `_units`."""
        policy, size, leads = self._policy, len(self._sizes), self._leads
        values = np.empty((len(s), len(self._risky)))
        values[:, ~self._risky] = self._sure(s, y)
        means = self._expected(policy, draws, s, y)[0]
        values[:, self._risky] = np.einsum("g,pgk->pk", draws.shares, means)
        residuals, now, ahead = np.split(values, [size, size + self._now.shape[1]], axis=1)

        right = np.zeros((len(s), size, _PARTS + len(leads)))
        right[:, :, 0] = residuals
        if self._wedge:
            right[:, self._wedge.rows, 1] = self._wedge(policy, draws, s, y)
        else:
            right[:, :, 1] = residuals * policy.extrapolates(s, y)[:, None]
        right[:, self._later[0], _PARTS + self._lead_places] = (
            ahead * np.where(self._signed, 1, self._sizes)[self._later[1]]
        )
        if (today := policy.jacobian(s, y)) is None:
            today = np.zeros((len(s), size, size))
            today[:, self._now[0], self._now[1]] = now
            slopes = self._slopes(later, then) / self._units(then)[:, leads, None]
            today[:, :, policy.model.carried] += right[:, :, _PARTS:] @ np.nan_to_num(slopes)
        return today * self._units(y)[:, None], right

    def _slopes(self, states: Floats, variables: Floats) -> Floats:
        """Differentiate the leads by the endogenous states: (points, leads, states)."""
        carried = self._policy.model.carried
        slopes = np.empty((len(states), len(self._leads), len(carried)))
        for k, nudge in enumerate(_NUDGE * self._sizes[carried]):
            moved = self._policy(states + nudge * (np.arange(states.shape[1]) == k))
            slopes[:, :, k] = (moved - variables)[:, self._leads] / nudge
        return slopes

    def _backward(self, own: Floats, passed: Floats) -> tuple[Floats, Floats]:
        leads, parts = self._leads, own.shape[3]

        # The second half is taken to repeat for ever, which closes the recursion.
        both = np.tile(np.eye(len(leads), parts + len(leads), parts), (own.shape[1], 1, 1))
        for t in reversed(range(PERIODS // 2, PERIODS)):
            both = passed[t][:, leads] @ both
            both[:, :, :parts] += own[t][:, leads]
        both = np.nan_to_num(np.clip(both, -1e30, 1e30))
        total, through = both[:, :, :parts], _pooled(both[:, :, parts:])
        radius = np.abs(np.linalg.eigvals(through)).max(axis=1, initial=0)
        through *= np.minimum(_MOST_PERSISTENT / radius, 1)[:, None, None]
        later = solve_each(np.eye(len(leads)) - through.repeat(HISTORIES, axis=0), total)
        for t in reversed(range(PERIODS)):
            errors = own[t] + passed[t] @ later
            later = errors[:, leads]
        return errors, radius ** (2 / PERIODS)


def expected_errors(found: Arrays) -> Floats:
    """Average the histories of `Carried.whole`, into (starts, parts, variables).

    A rare excursion would swamp the mean of its own start's few histories, though it could as well
    have come from another start. So each start gets its median, and all share what that leaves out.
    """
    errors = found["errors"]
    usual = np.median(errors, axis=1)
    rest = errors.mean(axis=1) - usual
    known = finite(rest.reshape(len(rest), -1))
    shared = rest[known].sum(axis=0) / max(known.sum(), 1)
    return np.asarray((usual + shared) * found["units"][:, :, None]).mT


def _solve(matrices: Floats, right: Floats) -> Floats:
    scale = np.abs(matrices).max(axis=2, keepdims=True)
    return solve_each(matrices / scale, right / scale)


def _pooled(array: Floats) -> Floats:
    """Average over each start's histories."""
    return array.reshape(len(array) // HISTORIES, HISTORIES, *array.shape[1:]).mean(axis=1)
