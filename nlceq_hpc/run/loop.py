"""Solve, measure, and improve what limits the error, until the tolerance is met.

The rounds follow from the job alone. The clock only ends them, and the best is then kept.
"""

import contextlib
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.policy_errors.estimate import check_against, is_wide
from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.arrays import Arrays
from nlceq_hpc.display.summary import figure
from nlceq_hpc.exceptions import InputError, NlceqWarning, NoSolution, NumericalError, listing
from nlceq_hpc.parallel import Work
from nlceq_hpc.parallel.stopping import TimeLimit
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import LEAST_SECONDS
from nlceq_hpc.run.last_resort import last_resorts
from nlceq_hpc.run.measure_errors import assess
from nlceq_hpc.run.round_methods import RoundMethod, first_round
from nlceq_hpc.run.summary import solution_of
from nlceq_hpc.run.verdict import by_tolerance, focused, largest_error, verdict
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.value.evaluation import give_value

_GAIN, _STALLS = 0.8, 3  # a round gains if it leaves less than this share; and how many may not
_SAFETY = 3.0  # an estimate may be this much too low, so cheap rounds go on below the tolerance
_CHEAP = 1e6  # a round's `Result.cost`: about two seconds of one core
_TINY = 10_000  # nodes times draws times variables
_DOUBTFUL = 3e-3  # with a larger error, a perturbation may be better
_FAR_OFF = 0.1  # an estimate that is linear in the residuals means little beyond this
# The dearest round that is converged to rounding: in any job, and in one that wants no errors, which
# is the mark of an optimiser's calls.
_POLISHED, _POLISHED_IF_UNMEASURED = _CHEAP / 4, 10 * _CHEAP
_LAST_RESORT_SHARE = 0.2  # of the budget, kept back while one may be needed
_FINAL_COST = 3.0  # the final measurement takes about as long as this many of a round's
_OVERRUN = 0.05  # of the budget, by which the final measurement may pass it


@dataclass
class _Round:
    """A result, as the `problem` was posed for it. It is `final` once measured at fresh states."""

    problem: Problem
    result: Result
    solution: Solution
    number: int
    measuring_seconds: float = 0.0
    final: bool = False

    @property
    def errors(self) -> dict[str, Any]:
        """The errors in what the job aims at."""
        return focused(self.solution.summary["errors"], self.problem.settings.target.variables)

    @property
    def error(self) -> float:
        return largest_error(self.errors)

    @property
    def rank(self) -> tuple[float, float]:
        """Once the variables' error is too large to estimate, the equations' decides."""
        equations = self.errors["global"]["max"]
        return (math.inf, 0) if equations is None else (min(self.error, _FAR_OFF), equations)


class Loop:
    """One run in rounds. `keep` is given each round that is the best so far."""

    def __init__(self, problem: Problem, work: Work, keep: Callable[[Solution], None]) -> None:
        settings = problem.settings
        assert settings.target.tolerance and settings.target.seconds
        self._tolerance, self._budget = settings.target.tolerance, settings.target.seconds
        self._wanted = settings.errors  # a job may want no errors, but the loop needs them
        errors = replace(settings.errors, points=settings.errors.points or 1000, split=True)
        self._problem = replace(problem, settings=replace(settings, errors=errors))
        self._work, self._keep = work, keep
        self._best: _Round | None = None
        self._last: _Round | None = None
        self._method: tuple[str, RoundMethod] | None = None
        self._records: list[dict[str, Any]] = []
        self._stalls = 0

    def run(self) -> Solution:
        """Return the most accurate solution that the rounds, or a last resort, can give."""
        failure = None
        try:
            with self._work.branch("rounds"):
                stopped = self._rounds()
        except NoSolution:
            raise
        except NumericalError as error:
            failure, stopped = error, str(error).rstrip(".")
        if stopped and self._needs_last_resort():
            with self._work.branch("last resort"), self._until(self._longest_budget()):
                self._try_last_resorts()
        if self._best is None:
            raise failure or NumericalError(f"{stopped}. Allow more time with target.seconds")
        self._measure_finally(self._best)
        solution = self._concluded(self._best, stopped)
        if not solution.summary["target"]["met"]:
            warnings.warn(self._outcome(solution.summary["target"]), NlceqWarning, stacklevel=2)
        return solution

    def _rounds(self) -> str | None:
        """Say why the rounds ended short of the tolerance, if they did."""
        while True:
            self._work.doing(f"round {len(self._records) + 1}")
            with self._until(self._deadline()) as limit:
                if stopped := self._next_round():
                    return stopped
            if limit.expired:
                return f"the budget of {self._budget:g} s ran out in round {len(self._records) + 1}"
            assert self._best and self._last
            cheap = self._last.result.cost <= _CHEAP
            if self._is_enough(self._last, cheap):
                self._measure_finally(self._best)
                if self._best.error <= self._tolerance:
                    return None
            if self._stalls >= _STALLS * (1 + cheap):  # cheap rounds earn more patience
                return f"{self._stalls} more rounds brought no gain"

    def _next_round(self) -> str | None:
        """Plan, solve and measure a round, or say why there is none."""
        last, best = self._last, self._best
        if not (last and best and self._method):
            name, method, result = first_round(self._problem, self._work)
            self._method = name, method
            self._add(result)
            return None
        shortfall = _SAFETY * last.error / self._tolerance
        shortfall = min(max(shortfall, _SAFETY if self._is_unsure(last) else 1), 1e9)
        try:
            with self._problem.clock("risk"):
                stopped = self._method[1].improve(last.errors, shortfall)
            if not stopped:
                self._add(self._method[1].solve())
            return stopped
        except NumericalError as failure:
            if isinstance(failure, NoSolution) and best.error > _FAR_OFF:
                raise
            return f"the next round failed: {failure}"

    def _add(self, result: Result) -> None:
        latest, last, best = self._estimated(self._problem, result), self._last, self._best
        if last:
            with self._problem.clock("errors"):
                states = uniform_states(self._problem.model, latest.solution.test, 64, 0, stream=4)
                check_against(latest.solution, last.solution, states)
        gained = latest.error < _GAIN * (best.error if best else math.inf)
        self._last, self._stalls = latest, 0 if gained else self._stalls + 1
        assert self._method
        self._records.append(record := _record(self._method[0], latest.solution))
        self._work.note(
            f"round {latest.number}: " + ", ".join(f"{k} {v}" for k, v in record.items())
        )
        self._offer(latest)

    def _offer(self, found: _Round) -> None:
        if self._best is None or found.rank < self._best.rank:
            self._best = found
        unfinished = self._concluded(self._best, "the run was stopped, and can be resumed")
        unfinished.summary["unfinished"] = True
        self._keep(unfinished)

    def _is_enough(self, last: _Round, cheap: bool) -> bool:
        assert self._best
        unsure = self._is_unsure(last)
        if self._problem.plan and last.number == 1:  # a new plan would be a jump in the results
            return last.error <= self._tolerance
        if last.error <= self._tolerance / _SAFETY and not unsure:
            return True
        return self._best.error <= self._tolerance and (not cheap or self._stalls > unsure)

    def _is_unsure(self, last: _Round) -> bool:
        """An estimate that rests on rare visits beyond the nodes is noisy, and a tiny smooth
        problem is free. But a warm start is one run of many, whose cheap rounds add up.
        """
        if last.result.cost > _CHEAP or self._stalls >= 2 or self._problem.start:
            return False
        summary, model = last.solution.summary, self._problem.model
        beyond = (last.errors["policy"].get("outside", {}).get("max") or 0) > last.error / 2
        size = summary["nodes"] * summary.get("risk", {}).get("draws", 1) * len(model.variables)
        tiny = size <= _TINY and not model.kinked
        negligible = self._tolerance / 100
        if tiny:
            moved = last.errors["policy"].get("change", 0) > 10 * negligible
            return moved or _SAFETY * last.error > negligible
        return beyond and last.error > negligible

    def _needs_last_resort(self) -> bool:
        if self._best is None:
            return True
        if self._best.error <= _DOUBTFUL or is_wide(self._problem.model):
            return False
        return any(last_resorts(self._problem, self._work, self._best.solution))

    def _try_last_resorts(self) -> None:
        self._work.doing("trying a simpler method")
        rival = self._best.solution if self._best else None
        for resort in last_resorts(self._problem, self._work, rival):
            with contextlib.suppress(InputError, NumericalError):
                found = self._estimated(*resort(), number=0)
                if not found.errors["not_finite"]:
                    self._offer(found)
                return

    def _estimated(self, problem: Problem, result: Result, number: int | None = None) -> _Round:
        """Estimate the errors cheaply, at states of this round's own."""
        number = len(self._records) + 1 if number is None else number
        found = _Round(problem, result, solution_of(problem, result, self._work), number)
        self._measure(found, number, thorough=False)
        return found

    def _measure_finally(self, found: _Round) -> None:
        """The estimate that picked a round flatters it, so the one that is reported is made anew."""
        self._polish(found)
        if found.final or not self._wanted.points:
            return
        self._work.doing("measuring the errors")
        estimate = found.solution.summary["errors"]["policy"]
        with self._until(max(self._budget * (1 + _OVERRUN), LEAST_SECONDS)):
            self._measure(found, self._wanted.seed, thorough=True)
            found.final = True
        if "change" in estimate:  # from the round before
            found.solution.summary["errors"]["policy"]["change"] = estimate["change"]

    def _polish(self, found: _Round) -> None:
        """Make a solution agree to rounding with those that later start from it."""
        polish = found.result.polish
        most = _POLISHED if self._wanted.points else _POLISHED_IF_UNMEASURED
        if polish is None or found.result.cost > most:
            return
        found.result = replace(found.result, polish=None)
        # It only adds digits beyond the round's own tolerance, so the round stands without it.
        with (
            self._work.branch("polish"),
            self._until(self._deadline()),
            self._problem.clock("risk"),
            contextlib.suppress(NumericalError),
        ):
            closer = polish().policy
            give_value(closer, found.solution.domain)
            found.solution.policy = closer

    def _measure(self, found: _Round, seed: int, thorough: bool) -> None:
        clock, settings = self._problem.clock, replace(found.problem.settings.errors, seed=seed)

        def measured() -> Arrays:
            began = clock.total
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "the horizon is too short")  # it is acted on
                errors = assess(
                    found.solution, settings, self._work, found.result.solver, thorough=thorough
                )
            text = np.frombuffer(json.dumps(errors).encode(), np.uint8)
            return {"errors": text, "seconds": np.array(clock.total - began)}

        with clock("errors"):
            saved = self._work.remember("errors", (found.number, thorough), measured, in_parts=True)
        found.solution.summary["errors"] = json.loads(saved["errors"].tobytes())
        found.measuring_seconds = float(saved["seconds"])

    def _longest_budget(self) -> float:
        return self._budget if self._last else max(self._budget, LEAST_SECONDS)

    def _deadline(self) -> float:
        """When the rounds must end, to leave time for what follows them."""
        budget, best = self._longest_budget(), self._best
        needed = self._needs_last_resort() and not is_wide(self._problem.model)
        measuring = best.measuring_seconds if best and self._wanted.points else 0
        return budget - max(_LAST_RESORT_SHARE * budget * needed, _FINAL_COST * measuring)

    def _until(self, seconds: float) -> TimeLimit:
        """Limit a block to when the job has had `seconds`, in this run and those that it resumes."""
        return self._work.limited(seconds - self._work.earlier_seconds - self._problem.clock.total)

    def _concluded(self, found: _Round, stopped: str | None) -> Solution:
        """Return a copy of the solution, with its verdict."""
        summary, job = found.solution.summary, found.solution.job
        stopped = stopped or "a fresh measurement showed the error to be larger"
        if found.error <= self._tolerance:
            stopped = None
        elif "risk" not in summary:
            order = summary.get("perturbation", {}).get("order")
            kept = f"a perturbation of order {order}" if order else "plain NLCEQ"
            stopped = f"{stopped}. What is kept is {kept}"
        target = {
            "tolerance": self._tolerance,
            "met": not stopped,
            "stopped": stopped,
            "variables": by_tolerance(summary["errors"], self._tolerance),
            "measured_anew": found.final,
            "rounds": list(self._records),
        }
        solution = replace(
            found.solution,
            job=job | {"errors": job["errors"] | {"points": self._wanted.points}},
            summary=summary | {"target": target, "seconds": self._problem.clock.report()},
        )
        if not self._wanted.points:
            solution.summary["errors"] = {}
        text = f"{verdict(solution, solution.summary['errors'])} {self._outcome(target)}"
        if self._wanted.points and not found.final:
            text += (
                " These errors are the rough estimate that chose the round, and may flatter it: "
                "`nlceq errors` measures them anew."
            )
        solution.summary["verdict"] = text
        return solution

    def _outcome(self, target: dict[str, Any]) -> str:
        met, missed = target["variables"]["met"], target["variables"]["missed"]
        text = f"The tolerance of {self._tolerance:g} was "
        text += "met." if target["met"] else f"not met: {target['stopped']}."
        if missed and met:
            text += f" It is missed by {listing(missed)}, and met by {listing(met)}."
        elif missed:
            text += " Every variable misses it."
        elif not target["met"]:
            text += " Every variable meets it, but not every equation."
        return text


def _record(method: str, solution: Solution) -> dict[str, Any]:
    summary = solution.summary
    risk, errors = summary.get("risk", {}), summary["errors"]
    last = solution.policy.last_period
    return {
        "method": method,
        "horizon": summary.get("horizon", "infinite" if last is None else last + 1),
        "grid": risk.get("grid") or summary["grid"],
        "nodes": summary["nodes"],
        "risk": "none" if not risk else f"{risk['draws']} draws" if risk["draws"] > 1 else "exact",
        "error": figure(errors["global"]["max"]),
        "variables": figure(errors.get("policy", {}).get("max")),
    }
