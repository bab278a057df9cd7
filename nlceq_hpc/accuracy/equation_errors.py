"""Measure how far a policy is from meeting the model's equations, in parallel."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.measures import error_measures
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.integration.expectations import Draws, Expectations
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import substitute, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXPECTATION, FUTURE, SHOCK, Expr, symbol
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.search import SteadyState

_BATCH = 12_000_000  # points times draws times variables
_FEW_BATCHES = 8


class ErrorMeter:
    """Evaluates a model's error measures under any policy. `names` lists the measures."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        measures = error_measures(model, steady)
        self.names = [measure.name for measure in measures]
        self._used = [k for k, item in enumerate(model.variables) if item.role != "terminal"]
        self._starts = np.cumsum([0, *(len(measure.expressions) for measure in measures)])
        roots = [item for measure in measures for item in measure.expressions]
        expected = [item for item in walk(roots, EXPECTATION) if item.op == "expect"]
        marks = {item: symbol("setting", f"expectation {k}") for k, item in enumerate(expected)}
        outer = substitute(roots, marks)
        for name, start, stop in zip(self.names, self._starts, self._starts[1:]):
            if any(item.flags & (FUTURE | SHOCK) for item in outer[start:stop]):
                raise InputError(f'error "{name}" uses tomorrow\'s values outside expect()')
        inputs = [[state.symbol for state in model.states], model.dated(0), [*marks.values()]]
        self._outer = Program(outer, inputs, steady.constants(model))
        self._prepare(model, steady, [item.args[0] for item in expected])

    def _prepare(self, model: Model, steady: SteadyState, integrands: list[Expr]) -> None:
        self.expectations = Expectations(model, steady, integrands, often=True)

    def largest(self, states: Floats, today: Floats, means: Floats) -> Floats:
        """Return each measure's largest entry, given the integrands' means. NaN is infinite."""
        errors = np.nan_to_num(
            np.abs(self._entries(states, today, means)), nan=np.inf, posinf=np.inf
        )
        return np.maximum.reduceat(errors, self._starts[:-1], axis=1)

    def _entries(self, states: Floats, today: Floats, means: Floats) -> Floats:
        errors = self._outer(states, today, means)
        # A model's own measures may never read the variable that has no value.
        errors[~np.isfinite(today[:, self._used]).all(axis=1)] = np.nan
        return errors

    def signed(self, policy: Policy, draws: Draws, states: Floats) -> Floats:
        """Return every entry of every measure, (points, entries)."""
        return self._measured(policy, draws, states, None)[0]

    def _measured(
        self, policy: Policy, draws: Draws, states: Floats, domain: Box | None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        today = policy(states)
        means, outside = self.expectations(policy, draws, states, today, domain)
        return self._entries(states, today, draws.shares @ means), today, means, outside

    def __call__(self, policy: Policy, draws: Draws, states: Floats, domain: Box | None) -> Arrays:
        """Return each measure's largest entry at each point, (points, measures). NaN is infinite."""
        errors, today, means, outside = self._measured(policy, draws, states, domain)
        errors = np.abs(errors)
        errors[np.isnan(errors)] = np.inf
        spans = zip(self._starts, self._starts[1:])
        worst = np.column_stack(
            [start + errors[:, start:stop].argmax(axis=1) for start, stop in spans]
        )
        largest, spreads = np.take_along_axis(errors, worst, axis=1), np.zeros(worst.shape)
        if draws.random:
            by_group = self._outer(states[:, None], today[:, None], means).swapaxes(0, 1)
            by_group = np.take_along_axis(by_group, worst[None], axis=2)
            with np.errstate(invalid="ignore"):
                spreads = (by_group - by_group[0]).std(axis=0, ddof=1) / math.sqrt(len(by_group))
        return {"errors": largest, "spreads": spreads, "outside": outside}


@dataclass(frozen=True)
class EquationErrors:
    """`errors` and their standard errors `spreads` are (points, measures).

    `outside` is each point's chance that tomorrow's state lies outside the fitted domain.
    """

    names: list[str]
    states: Floats
    errors: Floats
    spreads: Floats | None
    outside: Floats

    def summary(self) -> dict[str, Any]:
        """The global maximum is the largest of the measures' maxima, and likewise the mean."""
        equations = {name: self._entry([k]) for k, name in enumerate(self.names)}
        return {
            "global": self._entry(list(range(len(self.names)))),
            "equations": equations,
            "points": len(self.states),
            "not_finite": int((~np.isfinite(self.errors)).any(axis=1).sum()),
            "outside_domain": float(self.outside.mean()),
        }

    def _entry(self, columns: list[int]) -> dict[str, float | None]:
        errors = self.errors[:, columns]
        entry = {"max": errors.max(), "mean": errors.mean(axis=0).max()}
        if self.spreads is not None:
            entry["standard_error"] = self.spreads[:, columns].flat[errors.argmax()]
        return {key: float(value) if np.isfinite(value) else None for key, value in entry.items()}


@dataclass(frozen=True)
class _Batch:
    meter: ErrorMeter
    policy: Policy
    draws: Draws
    states: Floats
    domain: Box | None

    def __call__(self, span: tuple[int, int]) -> Arrays:
        return self.meter(self.policy, self.draws, self.states[slice(*span)], self.domain)


def equation_errors(
    policy: Policy,
    states: Floats,
    draws: Draws,
    domain: Box | None = None,
    work: Work | None = None,
    meter: ErrorMeter | None = None,
    quiet: bool = False,
) -> EquationErrors:
    meter = meter or ErrorMeter(policy.model, policy.steady)
    size = _BATCH // (len(draws) * len(policy.model.variables))
    # A wide policy's coefficients are read once for each batch, so a few more points come free.
    # But a point that fills a batch goes alone, so that thousands of ranks end together.
    size = min(max(size, min(4 * size, 48)), 2048) if size > 1 else 1
    if work and work.size > 1 and len(states):
        meter.expectations.prepare(policy, draws, states[0])
    task = _Batch(meter, policy, draws, states, domain)
    work = work or Work()
    if (0 if quiet else size) < len(states) <= _FEW_BATCHES * size:
        found = work.spread("errors", task, len(states), size)
    else:
        found = work.gather("errors", task, len(states), size, quiet=quiet)
    spreads = found["spreads"] if draws.random else None
    return EquationErrors(meter.names, states, found["errors"], spreads, found["outside"])
