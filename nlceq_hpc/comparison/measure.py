"""Measure several solutions of one model on the same points and shocks."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.bounds.lower_bounds import lower_bounds
from nlceq_hpc.accuracy.equation_errors import ErrorMeter, equation_errors
from nlceq_hpc.accuracy.max_and_mean import max_and_mean
from nlceq_hpc.accuracy.sample_points import check_sample, simulated_states, uniform_states
from nlceq_hpc.accuracy.welfare.cost import welfare_cost
from nlceq_hpc.comparison import selection
from nlceq_hpc.comparison.record import ByName, Findings, Row
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.model.definition import stem
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.settings import ErrorSettings
from nlceq_hpc.run.measure_errors import in_variables
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.steady_state.scales import Scales

# Each method's overrides of a job.
METHODS: dict[str, dict[str, Any]] = {
    "nlceq": {"method.name": "nlceq"},
    "time-iteration": {"method.name": "nlceq", "risk.treatment": "iterate"},
    "first-order": {"method.name": "perturbation", "perturbation.order": 1},
    "second-order": {"method.name": "perturbation", "perturbation.order": 2},
    "third-order": {"method.name": "perturbation", "perturbation.order": 3},
    "piecewise-linear": {"method.name": "piecewise-linear"},
    "value-iteration": {"method.name": "value-iteration"},
    "projection": {"method.name": "projection"},
}
FAILURES = (InputError, NumericalError, MemoryError, np.linalg.LinAlgError)
_MOST_WELFARE_VARIABLES = 200
_BOUND_EFFORT = 2_000_000  # points times nodes times variables


def method_label(solution: Solution) -> str:
    """Return the name in `METHODS` of the method that made a solution."""

    def holds(key: str, value: Any) -> bool:
        table, name = key.split(".")
        return bool(solution.job.get(table, {}).get(name) == value)

    fitting = [name for name, keys in METHODS.items() if all(map(holds, keys, keys.values()))]
    return fitting[-1] if fitting else str(solution.summary.get("method", "solution"))


def reason(error: BaseException) -> str:
    return "it ran out of memory" if isinstance(error, MemoryError) else str(error)


def measure(outcomes: Mapping[str, Solution | str], errors: ErrorSettings, work: Work) -> Findings:
    """`outcomes` holds by label a solution, or why there is none. One at least is a solution."""
    solved = {label: item for label, item in outcomes.items() if isinstance(item, Solution)}
    rows = {k: Row(k, item if isinstance(item, str) else None) for k, item in outcomes.items()}
    test = _CommonTest(solved, replace(errors, points=errors.points or 1000), work)
    for label, solution in solved.items():
        work.note(f"measuring {label}")
        row, seconds = rows[label], solution.summary.get("seconds", {})
        if "total" in seconds:
            row.cells["seconds"] = seconds["total"] - seconds.get("errors", 0.0)
        for group, fill in (
            ("error", test.errors),
            ("variables", test.variables),
            ("residual", test.residuals),
            ("bound", test.bounds),
            ("moments", test.moments),
        ):
            with _or_reason(row, group):
                fill(row, solution)
    ranked = [label for label in solved if rows[label].largest < math.inf]
    best = min(ranked, key=lambda label: rows[label].largest, default=None)
    for label in (label for label in solved if label != best):
        for group, relate in (("distance", test.distance), ("welfare", test.welfare)):
            with _or_reason(rows[label], group):
                if best is None:
                    raise NumericalError("no solution has finite errors, to serve as the reference")
                relate(rows[label], solved[label], solved[best])
    return Findings(
        model=test.model.name,
        reference=best,
        errors=test.settings,
        bound_points=len(test.bound_states),
        rows=list(rows.values()),
    )


@contextlib.contextmanager
def _or_reason(row: Row, group: str) -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        row.reasons[group] = reason(error)


class _CommonTest:
    """The points, quadrature and starting state that all solutions share. Methods fill a row."""

    def __init__(self, solved: Mapping[str, Solution], settings: ErrorSettings, work: Work) -> None:
        first = next(iter(solved.values()))
        model = selection.shared_model(list(solved.values()))
        self.model, self.settings, self._work = model, settings, work
        box = selection.shared_test_domain(list(solved.values()))
        self._start = selection.resting_state(first, box)
        self._experiment = selection.Experiment.suiting(
            [*solved.values()], self._start, settings.seed
        )
        self._meter = ErrorMeter(model, first.policy.steady)
        # A model's own measures may skip equations that NLCEQ meets by construction, and that
        # another method breaks, as perturbation does a lower bound.
        bare = replace(model, errors=())
        self._every_equation = ErrorMeter(bare, first.policy.steady) if model.errors else None
        if settings.sample == "simulation":
            check_sample(model, settings.points)
            self._states = simulated_states(first, settings.points, settings.seed)
        else:
            self._states = uniform_states(model, box, settings.points, settings.seed)
        rule, nodes = settings.rule, settings.nodes
        self._draws = quadrature(model, rule, nodes, settings.draws, settings.seed)
        # A bound has unknowns at every node, so it takes a small rule, and fewer points.
        self._nodes = quadrature(model, "auto" if rule == "monte-carlo" else rule, nodes)
        count = min(max(_BOUND_EFFORT // (len(self._nodes) * len(model.variables)), 4), 1000)
        self.bound_states = self._states[:: math.ceil(len(self._states) / count)]

    def errors(self, row: Row, solution: Solution) -> None:
        self._measure(self._meter, solution, row, "error", row.equations)

    def variables(self, row: Row, solution: Solution) -> None:
        if "error" in row.reasons:
            return
        found = in_variables(solution, self.settings, None, self._meter, self._last, self._work)
        row.variables = _all_finite(found["variables"])
        if found["max"] is None:
            raise NumericalError("they could not be estimated")
        row.cells |= {f"variables_{key}": found[key] for key in ("max", "mean")}
        row.cells |= _finite({"risk_max": found.get("risk", {}).get("max")})

    def residuals(self, row: Row, solution: Solution) -> None:
        if self._every_equation:
            self._measure(self._every_equation, solution, row, "residual", row.residuals)

    def _measure(
        self, meter: ErrorMeter, solution: Solution, row: Row, group: str, by_name: ByName
    ) -> None:
        self._last = equation_errors(
            solution.policy, self._states, self._draws, None, self._work, meter
        )
        found = self._last.summary()
        by_name |= _all_finite(found["equations"])
        if found["not_finite"]:
            raise NumericalError(
                f"the equations have no finite value at {found['not_finite']:,} "
                f"of {found['points']:,} points"
            )
        row.cells |= {f"{group}_{key}": found["global"][key] for key in ("max", "mean")}

    def bounds(self, row: Row, solution: Solution) -> None:
        found = lower_bounds(
            solution.policy, self.bound_states, self._nodes, work=self._work
        ).summary()
        row.bounds = _all_finite(found["variables"])
        row.cells |= _finite({f"bound_{key}": found[key] for key in ("max", "mean")})
        if found["failed"]:
            raise NumericalError(
                f"none was found at {found['failed']:,} of {found['points']:,} points"
            )

    def moments(self, row: Row, solution: Solution) -> None:
        simulation = self._experiment.run(solution)
        moments = simulation.moments
        row.moments = {k: _finite(moments[k]) for k in selection.main_variables(self.model)}
        row.binding = {k: simulation.binding[k] for k in selection.one_of_each(simulation.binding)}

    def distance(self, row: Row, solution: Solution, best: Solution) -> None:
        """A gap is relative to the variable's mean size, as the variable itself may pass zero."""
        columns: dict[str, list[int]] = {}
        for place, item in enumerate(self.model.variables):
            if item.role in ("control", "next") and not item.name.startswith("_"):
                columns.setdefault(stem(item.name), []).append(place)
        own, truth = solution.policy(self._states), best.policy(self._states)
        sizes, typical = (
            np.abs(truth).mean(axis=0),
            Scales(self.model, best.policy.steady).variables,
        )
        gaps = np.abs(own - truth) / np.where(sizes > 1e-9 * typical, sizes, typical)
        if count := (~np.isfinite(gaps)).any(axis=1).sum():
            raise NumericalError(
                f"the policy has no finite value at {count:,} of {len(gaps):,} points"
            )
        row.distances = {name: max_and_mean(gaps[:, places]) for name, places in columns.items()}
        for key in ("max", "mean") if columns else ():
            row.cells[f"distance_{key}"] = max(entry[key] for entry in row.distances.values())

    def welfare(self, row: Row, solution: Solution, best: Solution) -> None:
        if not self.model.planner:
            raise InputError("an equilibrium model has no objective to measure welfare by")
        if len(self.model.variables) > _MOST_WELFARE_VARIABLES:
            raise InputError(
                f"a comparison leaves it out above {_MOST_WELFARE_VARIABLES} variables, "
                "where it takes minutes"
            )
        found = welfare_cost(
            solution.policy,
            best.policy,
            self._start[None],
            seed=self.settings.seed,
            work=self._work,
        )
        row.cells |= _finite(
            {"welfare_cost": found.cost, "welfare_standard_error": found.standard_error}
        )


def _finite(entry: Mapping[str, float | None]) -> dict[str, float]:
    return {key: float(x) for key, x in entry.items() if x is not None and math.isfinite(x)}


def _all_finite(entries: Mapping[str, Mapping[str, float | None]]) -> ByName:
    return {name: _finite(entry) for name, entry in entries.items()}
