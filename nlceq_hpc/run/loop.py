"""Solve, measure, and improve what limits the error, until the tolerance or the budget."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from nlceq_hpc.accuracy.policy_errors.estimate import check_against, is_wide
from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.display.summary import figure
from nlceq_hpc.exceptions import InputError, NlceqWarning, NoSolution, NumericalError
from nlceq_hpc.methods.expectations.one_block.method import TimeIteration
from nlceq_hpc.methods.nlceq.rounds import Rounds
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.domain import has_trend
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import DEFAULT_SECONDS
from nlceq_hpc.run.last_resort import Measure, local_solution, riskless_solution
from nlceq_hpc.run.verdict import largest_error, verdict
from nlceq_hpc.solution.solution import Solution

_MOST_ROOM = 30.0  # with this much time left, no plan depends on the machine's speed
_GAIN, _STALLS = 0.8, 3
_SAFETY = 3.0  # an estimate may be this much too low, so cheap rounds go on below the tolerance
_TINY = 10_000  # nodes times draws times variables
_MOST_STATES = 45
_DOUBTFUL, _FAR_OFF = 3e-3, 0.1
_FIRST = 0.7  # of the budget; the rest is for a last resort
_RESERVE = 0.88  # of the budget; the rest is for a last resort, and for storing the result


class Planner(Protocol):
    """A method that works in rounds, and reuses the work of each in the next."""

    name: str

    def solve(self, seconds: float = ...) -> Result:
        """Return a round's result, or raise NumericalError, as when the `seconds` run out."""

    def improve(self, errors: dict[str, Any], shortfall: float, room: float) -> str | None:
        """Plan the next round, or say why there is none.

        The error is `shortfall` times the tolerance, and the round may cost `room` times the last.
        """


def first_round(problem: Problem, work: Work, seconds: float = math.inf) -> tuple[Planner, Result]:
    """Try each planner in turn. If all fail, the first one's reason is given."""
    failures: list[NumericalError | InputError] = []
    for kind in _planners(problem):
        try:
            planner = kind(problem, work)
            return planner, planner.solve(seconds)
        except NoSolution:
            raise
        except (NumericalError, InputError) as error:
            failures.append(error)
            work.note(f"{kind.name} failed: {error}")
    raise failures[0]


def _planners(problem: Problem) -> Iterator[type[TimeIteration] | type[Rounds]]:
    """Time iteration solves each period with a dense matrix, which a wide model cannot afford."""
    model = problem.model
    if is_wide(model) or len(model.continuous_states) > _MOST_STATES or has_trend(model):
        yield Rounds
    if not is_wide(model):
        yield TimeIteration


def run_rounds(problem: Problem, work: Work, measured: Measure) -> Solution:
    """Return the most accurate solution that the rounds, or a last resort, can give."""
    settings, rounds = problem.settings, list[dict[str, Any]]()
    errors = replace(settings.errors, points=settings.errors.points or 1000, split=True)
    checked = replace(problem, settings=replace(settings, errors=errors))
    try:
        best, stopped = _best_round(checked, work, measured, rounds)
    except NoSolution:
        raise
    except NumericalError as failure:
        found = local_solution(checked, work, measured, None) or riskless_solution(
            checked, work, measured
        )
        if found is None or found.summary["errors"]["not_finite"]:
            raise
        best, stopped = found, str(failure).rstrip(".")
    else:
        doubtful = stopped and _rank(best)[0] > _DOUBTFUL and not is_wide(problem.model)
        rival = local_solution(checked, work, measured, best) if doubtful else None
        best = rival if rival and _rank(rival) < _rank(best) else best
    if stopped and "risk" not in best.summary:
        order = best.summary.get("perturbation", {}).get("order")
        stopped += (
            f". What is kept is {f'a perturbation of order {order}' if order else 'plain NLCEQ'}"
        )
    return _concluded(best, problem, rounds, stopped)


def _rank(solution: Solution) -> tuple[float, float]:
    """An estimate of the variables' error means little once it is large, so the equations then decide."""
    errors = solution.summary["errors"]
    equations = errors["global"]["max"]
    return (math.inf, 0) if equations is None else (min(largest_error(errors), _FAR_OFF), equations)


def _best_round(
    problem: Problem, work: Work, measured: Measure, rounds: list[dict[str, Any]]
) -> tuple[Solution, str | None]:
    """Add each round to `rounds`, and say why they stopped. Each is tested on points of its own."""
    settings, clock = problem.settings, problem.clock
    tolerance, budget = settings.target.tolerance, settings.target.seconds
    assert tolerance and budget
    began, best, last, stalls = clock.total, None, None, 0
    # A result that comes late is still better than none.
    planner, result = first_round(problem, work, _FIRST * max(budget, DEFAULT_SECONDS) - began)
    while True:
        solved = clock.total
        errors = replace(settings.errors, seed=settings.errors.seed + len(rounds))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the horizon is too short")  # it is acted on
            latest = measured(replace(problem, settings=replace(settings, errors=errors)), result)
        if last is not None:
            with clock("errors"):
                check_against(
                    latest, last, uniform_states(problem.model, latest.test, 64, 0, stream=4)
                )
        error, last = largest_error(latest.summary["errors"]), latest
        rounds.append(_record(planner, latest))
        work.note(f"round {len(rounds)}: " + ", ".join(f"{k} {v}" for k, v in rounds[-1].items()))
        least = largest_error(best.summary["errors"]) if best else math.inf
        best = latest if best is None or _rank(latest) < _rank(best) else best
        stalls = 0 if error < _GAIN * least else stalls + 1
        left = _RESERVE * budget - clock.total - (clock.total - solved)
        room = _room(work, len(rounds), left / (clock.total - began))
        # A warm start is one run of many, whose cheap rounds add up.
        unsure = room == _MOST_ROOM and stalls < 2 and not problem.start
        unsure = unsure and _worth_confirming(latest, tolerance / 100)
        if (error <= tolerance / _SAFETY and not unsure) or (
            min(error, least) <= tolerance and (room < _MOST_ROOM or stalls > unsure)
        ):
            stopped = None
        elif stalls >= _STALLS * (1 + (room == _MOST_ROOM)):  # cheap rounds earn more patience
            stopped = f"{stalls} more rounds brought no gain"
        elif room < 1:
            stopped = f"the next round would pass the budget of {budget:g} s"
        else:
            began = clock.total
            try:
                stopped = planner.improve(
                    latest.summary["errors"],
                    float(np.clip(_SAFETY * error / tolerance, 3 if unsure else 1, 1e9)),
                    room,
                )
                if not stopped:
                    result = planner.solve(left - (clock.total - began))
                    continue
            except NumericalError as failure:
                if isinstance(failure, NoSolution) and min(error, least) > _FAR_OFF:
                    raise
                stopped = f"the next round failed: {failure}"
        return best, stopped


def _worth_confirming(solution: Solution, negligible: float) -> bool:
    """An estimate that rests on rare visits beyond the nodes is noisy, and a tiny smooth problem is free."""
    summary = solution.summary
    error, variables = largest_error(summary["errors"]), summary["errors"]["policy"]
    beyond = (variables.get("outside", {}).get("max") or 0) > error / 2
    size = (
        summary["nodes"] * summary.get("risk", {}).get("draws", 1) * len(solution.model.variables)
    )
    return error > negligible and (beyond or (size <= _TINY and not solution.model.kinked))


def _room(work: Work, number: int, room: float) -> float:
    """A resumed run repeats the plans of the first, whatever its own speed."""
    found = work.remember("room", number, lambda: {"room": np.array(min(room, _MOST_ROOM))})
    return float(found["room"])


def _record(planner: Planner, solution: Solution) -> dict[str, Any]:
    summary = solution.summary
    risk, errors = summary.get("risk", {}), summary["errors"]
    last = solution.policy.last_period
    return {
        "method": planner.name,
        "horizon": summary.get("horizon", "infinite" if last is None else last + 1),
        "grid": risk.get("grid") or summary["grid"],
        "nodes": summary["nodes"],
        "risk": "none" if not risk else f"{risk['draws']} draws" if risk["draws"] > 1 else "exact",
        "error": figure(errors["global"]["max"]),
        "variables": figure(errors.get("policy", {}).get("max")),
    }


def _concluded(
    best: Solution, problem: Problem, rounds: list[dict[str, Any]], stopped: str | None
) -> Solution:
    tolerance, clock = problem.settings.target.tolerance, problem.clock
    if largest_error(best.summary["errors"]) <= (tolerance or 0):
        stopped = None
    else:
        stopped = stopped or "a later round showed the error to be larger"
    outcome = f"The tolerance of {tolerance:g} was " + (
        f"not met: {stopped}." if stopped else "met."
    )
    if stopped:
        warnings.warn(outcome, NlceqWarning, stacklevel=2)
    if not problem.settings.errors.points:  # the loop needed them, but the job wants none
        best.summary["errors"], best.job["errors"]["points"] = {}, 0
    best.job["errors"]["seed"] = problem.settings.errors.seed
    best.summary |= {
        "target": {
            "tolerance": tolerance,
            "met": not stopped,
            "stopped": stopped,
            "rounds": rounds,
        },
        "seconds": clock.seconds | {"total": clock.total},
        "verdict": f"{verdict(best, best.summary['errors'])} {outcome}",
    }
    return best
