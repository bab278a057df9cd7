"""Choose the test states, estimate the variables' errors there, and summarise them."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.check_draws import cost_of_a_draw
from nlceq_hpc.accuracy.max_and_mean import by_stem, max_and_mean
from nlceq_hpc.accuracy.policy_errors.by_paths import ByPaths
from nlceq_hpc.accuracy.policy_errors.carried import HISTORIES, PERIODS, Carried, expected_errors
from nlceq_hpc.accuracy.policy_errors.screening import Screened, screened
from nlceq_hpc.accuracy.value_errors import lifetime
from nlceq_hpc.analysis.columns import Reported
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Arrays, Booleans, Floats, finite
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.integration.expectations import Draws
from nlceq_hpc.model.calculus import walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import KINK
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.value.bellman_terms import BellmanTerms, has_value

_MOST_DENSE_VARIABLES, _MOST_DENSE_ENTRIES = 100, 4000
_EFFORT = 2_000_000  # states, times their draws, times the cost of a draw
_THOROUGH, _AT_KINKS = 3, 12  # times that, and times a job's test points
_FEWEST, _MOST = 8, 32  # states with histories
_FEWEST_SCREENED = 128
_ROUNDING = 1e-9  # a spread below this share of a variable's scale is no spread


def is_wide(model: Model) -> bool:
    """Whether a dense matrix for each period costs too much."""
    size = len(model.variables)
    return (
        size > _MOST_DENSE_VARIABLES
        and size * (len(model.states) + size / 20) > _MOST_DENSE_ENTRIES
    )


def afforded_states(policy: Policy, draws: int, thorough: bool = False) -> int:
    """Count the states at which an estimate can afford to take expectations."""
    return (_THOROUGH if thorough else 1) * _EFFORT // (draws * cost_of_a_draw(policy))


def test_counts(policy: Policy, draws: int, points: int, thorough: bool) -> tuple[int, int]:
    """Count the states that an estimate can afford to screen, and to follow histories from."""
    afforded = afforded_states(policy, draws, thorough)
    most, fewest = (1 + thorough) * _MOST, min(_FEWEST, max(points // 4, 4))
    starts = max(min(afforded // (2 * PERIODS * HISTORIES), most, points // 8), fewest)
    # The errors at a kink lie in narrow places, which only many states find.
    wanted = points * (1 if not thorough else _AT_KINKS if policy.model.kinked else _THOROUGH)
    count = min(max(afforded // 8, (1 + thorough) * _FEWEST_SCREENED), wanted)
    return max(count, starts), starts


@dataclass(frozen=True)
class Trial:
    """Fresh states to test a policy at: `visited` and `tested` ones in random order, and `suspects`.

    `draws` has one rule or more for each stretch of a history, and `starts` of the states get histories.
    """

    visited: Floats
    tested: Floats
    suspects: Floats
    domain: Box
    draws: Sequence[Draws]
    starts: int
    seed: int


class Yardstick:
    """A variable's error is relative to its level, or to its spread if it lies around zero.

    The `sizes`, and which variables are `signed`, come from a `sample` of states and its variables.
    """

    def __init__(self, policy: Policy, sample: Floats, variables: Floats) -> None:
        model, self._reported = policy.model, Reported(policy.model, policy.steady)
        self.names = self._reported.names
        typical, seen = Scales(model, policy.steady), variables.copy()
        seen[:, [item.role == "terminal" for item in model.variables]] = 0
        sample, seen = sample[finite(seen)], seen[finite(seen)]
        self.sizes, self.signed = _sizes(seen, typical.variables)
        slack = _slack_multipliers(policy, seen)
        self.sizes[slack] = np.maximum(self.sizes, typical.variables)[slack]
        own = [model.position[name] for name in self.names if name in model.position]
        outputs = [item.expressions[0] for item in model.outputs]
        usual = np.r_[self.sizes[own], typical.of(outputs) if outputs else []]
        self._spreads, self._relative = _sizes(self._reported(sample, seen), usual)
        self._spreads[: len(own)] = self.sizes[own]

    def __call__(self, states: Floats, variables: Floats, true: Floats) -> Floats:
        """Return the errors of the reported columns, (points, names)."""
        base, true = self._reported(states, variables), self._reported(states, true)
        level = np.maximum(np.abs(true), 0.1 * np.abs(base))
        with np.errstate(all="ignore"):
            shares = np.abs(true - base) / np.where(
                self._relative, level, np.maximum(np.abs(base), self._spreads)
            )
        # An output that the true variables leave without a value is wholly in doubt.
        return np.where(np.isfinite(base), np.nan_to_num(shares, nan=1.0, posinf=1.0), 0.0)


def policy_errors(
    policy: Policy, trial: Trial, riskless: bool, long_paths: Callable[[], NodeSolver], work: Work
) -> dict[str, Any]:
    """Return `errors.policy`. Means count only the test states that were taken at random.

    One part is given apart: `risk` for a `riskless` method, and otherwise what comes from
    `outside` the fitted region.
    """
    sample = np.vstack([trial.visited, trial.tested, trial.suspects])
    yardstick = Yardstick(policy, sample, _variables(policy, sample, work))
    each, wide = trial.starts // 4, is_wide(policy.model)
    places = np.split(np.arange(len(sample) - len(trial.suspects)), [len(trial.visited)])
    at_random = np.concatenate([own[:each] for own in places])
    chosen = Screened(trial.suspects, at_random[:0], 0)
    if not wide:
        thinned = afforded_states(policy, len(trial.draws[0])) < _FEWEST * PERIODS * HISTORIES
        task = Carried(
            policy, trial.draws, yardstick.sizes, yardstick.signed, riskless, trial.seed, thinned
        )
        zoom = np.random.default_rng([trial.seed, 2**31 + 9]) if policy.model.kinked else None
        shares_at = functools.partial(
            _local_shares, policy, task, yardstick, len(trial.draws[0]), work
        )
        chosen = screened(shares_at, sample, len(trial.visited), trial.domain, 2 * each, zoom)
    parts = sample[np.setdiff1d(at_random, chosen.rare)], chosen.states, sample[chosen.rare[:1]]
    starts, kinds = np.vstack(parts), np.repeat(["random", "worst", "rare"], [*map(len, parts)])
    if wide:
        by_paths = ByPaths(policy, trial.draws[0], starts, long_paths(), riskless)
        found = work.spread("errors in the variables", by_paths, len(starts), 16)
    else:
        follow = functools.partial(task.whole, starts)
        found = work.gather("errors in the variables", follow, len(starts), 16, quiet=True)
        found = found | {"errors": expected_errors(found)}
    answered = finite(found["errors"].reshape(len(starts), -1))
    seen = _variables(policy, starts, work)
    starts, today, errors, kinds = (a[answered] for a in (starts, seen, found["errors"], kinds))
    whole, part = (yardstick(starts, today, today + errors[:, k]) for k in (0, 1))
    if riskless and policy.model.chains and len(starts):
        # A path sees a chain at its mean, where a policy has no value, so ask the path itself.
        with contextlib.suppress(InputError, NumericalError):
            calm = long_paths().solve(starts, strict=False).variables[:, 0]
            calm = np.where(finite(calm)[:, None], calm, today + errors[:, 0])
            doubt = yardstick(starts, calm, today) / 2  # the correction is only linear in this
            part = np.maximum(part, yardstick(starts, calm, today + errors[:, 0]) - doubt)
    counted, usual = kinds != "rare", kinds == "random"
    variables = by_stem(yardstick.names, whole[counted])
    if usual.any():
        for name, entry in by_stem(yardstick.names, whole[usual]).items():
            variables[name]["mean"] = entry["mean"]
    summary = largest_variable(variables) | {"variables": variables, "points": len(starts)}
    summary["unsolved"] = max(chosen.unsolved, int((~answered).sum())) + int(
        found["failed"][answered].sum()
    )
    summary |= {"screened": len(sample), "growth": float(np.median(found["growth"]))}
    if riskless or not wide:
        summary["risk" if riskless else "outside"] = largest_variable(
            by_stem(yardstick.names, part[counted])
        )
    summary["with_rare_states"] = max_and_mean(whole)["max"]
    return summary | value_lost(policy, starts, today, errors[:, 0], usual, counted)


def value_lost(
    policy: Policy,
    states: Floats,
    today: Floats,
    errors: Floats,
    usual: Booleans,
    counted: Booleans,
) -> dict[str, float | None]:
    """Add what the worst `counted` state loses today to what `usual` ones lose in every later period."""
    if not has_value(policy.model):
        return {}
    losses = BellmanTerms(policy).loss(states, today, errors)
    later = (lifetime(policy) - 1) * losses[usual].mean() if usual.any() else None
    return {"value_lost": None if later is None else float(losses[counted].max() + later)}


def _local_shares(
    policy: Policy, task: Carried, yardstick: Yardstick, draws: int, work: Work, states: Floats
) -> Floats:
    batch = max(_EFFORT // (draws * cost_of_a_draw(policy) + len(policy.model.variables) ** 2), 1)
    screen = functools.partial(task.local, states)
    found = work.gather("local errors", screen, len(states), batch, quiet=True)
    shares = yardstick(states, found["variables"], found["variables"] + found["errors"])
    return np.where(finite(found["errors"])[:, None], shares, np.nan)


def _variables(policy: Policy, states: Floats, work: Work) -> Floats:
    evaluate = functools.partial(_variables_at, policy, states)
    return work.spread("variables", evaluate, len(states), len(states))["variables"]


def _variables_at(policy: Policy, states: Floats, span: tuple[int, int]) -> Arrays:
    return {"variables": policy(states[slice(*span)])}


def check_against(latest: Solution, earlier: Solution, states: Floats) -> None:
    """Raise two rounds' estimates in their summaries, if the policies differ by more than both."""
    new, old = (solution.summary["errors"]["policy"] for solution in (latest, earlier))
    now, before = latest.policy(states), earlier.policy(states)
    if new["max"] is None or old["max"] is None or not (both := finite(now) & finite(before)).any():
        return
    change = Yardstick(latest.policy, states, now)(states[both], before[both], now[both]).max()
    new["change"] = float(change)
    if (factor := float(change) / (new["max"] + old["max"] + 1e-12)) > 1:
        for errors in (new, old):
            for entry in (errors, *errors["variables"].values()):
                entry["max"], entry["mean"] = factor * entry["max"], factor * entry["mean"]


def largest_variable(variables: dict[str, dict[str, Any]]) -> dict[str, Any]:
    if not variables or any(entry["max"] is None for entry in variables.values()):
        return {"max": None, "mean": None, "variable": None}
    name = max(variables, key=lambda name: variables[name]["max"])
    mean = max(entry["mean"] for entry in variables.values())
    return {"max": variables[name]["max"], "mean": mean, "variable": name}


def _sizes(values: Floats, typical: Floats) -> tuple[Floats, Booleans]:
    """Return each column's root mean square, and whether it keeps clear of zero."""
    values = np.where(np.isfinite(values), values, 0.0)
    sizes = np.sqrt((values**2).sum(axis=0) / max(len(values), 1))
    least, most = values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
    moves = sizes > _ROUNDING * typical
    return np.where(moves, sizes, typical), moves & (np.maximum(least, -most) > 0.05 * sizes)


def _slack_multipliers(policy: Policy, seen: Floats) -> Booleans:
    """Mark the multipliers that are often zero. Theirs is the size of what they stand beside."""
    model = policy.model
    kinks = walk([item.residual for item in model.equations], KINK)
    sides = {
        a.name
        for kink in kinks
        if kink.op in ("min", "max")
        for a in kink.args
        if a.op == "variable"
    }
    bare = np.array([name in sides for name in model.variable_names])
    multiplier = np.array([item.role == "multiplier" for item in model.variables])
    return bare & (multiplier | ((seen == 0).sum(axis=0) > 0.5 * len(seen)))
