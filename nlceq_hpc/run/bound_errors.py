"""Bound a solution's errors from below as a user asks, and put the outcome in words."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.bounds.backward_errors import backward_errors
from nlceq_hpc.accuracy.bounds.lower_bounds import LowerBounds, lower_bounds
from nlceq_hpc.accuracy.sample_points import simulated_states, sobol_states, tensor_states
from nlceq_hpc.analysis.columns import States, state_array
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.schema import validated
from nlceq_hpc.problem.settings import ErrorSettings, Settings
from nlceq_hpc.solution.solution import Solution

_KEYS = ("points", "rule", "nodes", "draws", "seed")


def bound_solution(
    solution: Solution,
    changes: Mapping[str, Any],
    work: Work,
    sample: str | States = "simulation",
    box: str = "simulation",
    exact: bool = True,
    weights: Mapping[str, float] | None = None,
    backward: Sequence[str] = (),
) -> LowerBounds:
    """`changes` is a job's table, which may hold only the keys of `errors` that apply here."""
    settings = validated(Settings, dict(changes)).errors
    if set(changes) - {"errors"} or set(changes.get("errors", ())) - set(_KEYS):
        keys = ", ".join(f"errors.{key}" for key in _KEYS)
        raise InputError(f"lower bounds take only the settings {keys}")
    if not settings.points:
        raise InputError("lower bounds need errors.points of 1 or more")
    policy = solution.policy
    states = _points(solution, sample, box, settings)
    draws = quadrature(policy.model, settings.rule, settings.nodes, settings.draws, settings.seed)
    if draws.random:
        message = "Monte Carlo's own error counts as the solution's, and may overstate the bounds"
        warnings.warn(message, NlceqWarning, stacklevel=2)
    names = [backward] if isinstance(backward, str) else backward
    implied = backward_errors(policy, states, draws, names, work) if names else None
    found = lower_bounds(policy, states, draws, exact=exact, weights=weights, work=work)
    return replace(found, backward=implied)


def _points(solution: Solution, sample: str | States, box: str, settings: ErrorSettings) -> Floats:
    model, count, seed = solution.model, settings.points, settings.seed
    if box not in ("simulation", "test"):
        raise InputError(f'the box is "simulation" or "test", not "{box}"')
    if isinstance(sample, str) and sample not in ("simulation", "tensor", "sobol"):
        raise InputError(f'the sample is "simulation", "tensor" or "sobol", not "{sample}"')
    if box == "test" and (not isinstance(sample, str) or sample == "simulation"):
        raise InputError('the box "test" needs the sample "tensor" or "sobol"')
    if not isinstance(sample, str):
        return state_array(model, solution.policy.steady, sample)
    lower, upper = solution.test.lower, solution.test.upper
    if box == "simulation":
        visited = simulated_states(solution, count, seed)
        if sample == "simulation":
            return visited
        lower, upper = visited.min(axis=0)[: len(lower)], visited.max(axis=0)[: len(lower)]
    # The box around a slanted domain has corners far outside it, so its own axes are filled.
    if slanted := box == "test" and isinstance(solution.test, SlantedBox):
        lower, upper = -np.ones_like(lower), np.ones_like(upper)
    if sample == "tensor":
        states = tensor_states(model, lower, upper, count)
    else:
        states = sobol_states(model, lower, upper, count, seed)
    if slanted:
        states[:, : len(lower)] = solution.test.from_unit(states[:, : len(lower)])
    return states


def bounds_verdict(summary: Mapping[str, Any]) -> str:
    points, failed = summary["points"], summary["failed"]
    if failed == points:
        return f"No bound was found at any of the {points:,} points: do not trust this solution."
    text = (
        f"The true errors have a norm of at least {summary['norm']['max']:.1e} at the worst of "
        f"{points - failed:,} points"
    )
    text += "." if summary["exact"] else ", to first order."
    if failed:
        text += f" At {failed:,} more no bound was found; the errors may be largest there."
    if not summary["every_branch"]:
        text += " With so many kinks only the nearest were crossed, so the bound may be too high."
    return f"{text} A large bound rejects a solution; a small one proves nothing."
