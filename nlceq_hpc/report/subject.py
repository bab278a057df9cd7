"""What the figures are about: one solution or several, and the names chosen for showing."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.accuracy.measures import error_measures
from nlceq_hpc.analysis.columns import Reported, quantities
from nlceq_hpc.analysis.long_run.ergodic import Ergodic
from nlceq_hpc.analysis.long_run.responses import impulse_names
from nlceq_hpc.analysis.long_run.settling import Columns
from nlceq_hpc.analysis.simulation import Simulation, date_column
from nlceq_hpc.analysis.stoch_simul.output import StochSimul
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.comparison import selection
from nlceq_hpc.comparison.measure import method_label
from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError, suggestion
from nlceq_hpc.model.definition import stem
from nlceq_hpc.problem.schema import validated
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.report.comparison_folder import Comparison
from nlceq_hpc.runtime.turns import collected
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.steady_state.scales import Scales

T = TypeVar("T")
MOST_SHOWN = 12


class Subject:
    """`best` labels the most accurate solution. States that are not varied stay at `rest`."""

    def __init__(
        self,
        source: Solution | Comparison,
        show: Sequence[str] = (),
        premia: Sequence[tuple[str, str]] = (),
    ) -> None:
        if isinstance(source, Comparison):
            self.comparison: Comparison | None = source
            self.solutions = source.solutions
            self.best = source.findings.reference or next(iter(self.solutions))
            self.errors = source.findings.errors
        else:
            self.comparison, self.best = None, method_label(source)
            self.solutions = {self.best: source}
            self.errors = validated(Settings, source.job).errors
        self.solution = self.solutions[self.best]
        self.model = selection.shared_model(list(self.solutions.values()))
        self.steady = self.solution.policy.steady
        self.box = selection.shared_test_domain(list(self.solutions.values()))
        self.rest = selection.resting_state(next(iter(self.solutions.values())), self.box)
        self.reported = Reported(self.model, self.steady)
        self.experiment = selection.Experiment.suiting(
            list(self.solutions.values()), self.rest, self.errors.seed
        )
        self.premia, columns = premia, Columns(self.solution.policy)
        for pair in premia:
            if isinstance(pair, str) or len(pair) != 2:
                raise InputError(f"a premium is a pair of names, (risky, safe), not {pair!r:.40}")
            for name in pair:
                columns.place(name)
        self.show = [show] if isinstance(show, str) else list(show)
        self._choose(self.show)

    def _choose(self, show: Sequence[str]) -> None:
        model = self.model
        states = [state.name for state in model.continuous_states]
        kinds = (self.reported.names, states, impulse_names(model))
        if len(show) > MOST_SHOWN:
            raise InputError(f"at most {MOST_SHOWN} names can be shown, not {len(show)}")
        chosen: list[list[str]] = [[], [], []]
        for name in show:
            found = [[n for n in known if name in (n, stem(n))][:1] for known in kinds]
            if not any(found):
                hint = suggestion(name, [n for known in kinds for n in known])
                raise InputError(f'"{name}" is not a variable, a state or a shock{hint}')
            chosen = [list(dict.fromkeys(old + new)) for old, new in zip(chosen, found)]
        self.variables = chosen[0] or selection.main_variables(model)
        self.states = chosen[1] or selection.main_states(model)
        self.shocks = chosen[2] or selection.main_shocks(self.solution)
        pair = list(dict.fromkeys(self.states + selection.main_states(model)))[:2]
        self.pair = [model.state_names.index(name) for name in pair]

    @property
    def policy_errors(self) -> dict[str, Any]:
        """The best solution's `errors.policy`, which an old or unmeasured one lacks."""
        return dict(self.solution.summary.get("errors", {}).get("policy", {}))

    @property
    def dated(self) -> bool:
        return date_column(self.model) is not None

    @property
    def resting_place(self) -> str:
        count = self.box.dimensions
        steady = np.array_equal(self.rest[:count], self.steady.states(self.model)[:count])
        if steady and not self.steady.failure:
            return "the steady state"
        if np.array_equal(self.rest[:count], self.box.centre):
            return "the middle of the test domain"
        return "the mean of the simulated states"

    def held(self, varied: int, regimes: bool = False) -> str:
        """Say where the states are that a figure does not vary; it may vary the `regimes` too."""
        others = len(self.model.states) - varied - regimes * len(self.model.chains)
        if others < 1:
            return ""
        if isinstance(self.box, SlantedBox):
            return " The domain is slanted, so the other states move as their correlations imply."
        names = "state is" if others == 1 else f"{others:,} states are"
        return f" The other {names} held at {self.resting_place}."

    def size(self, name: str) -> float:
        """Return a column's typical size, beside which rounding is judged."""
        return self._sizes.get(name, 0.0)

    @functools.cached_property
    def _sizes(self) -> dict[str, float]:
        known = quantities(self.model, self.steady)
        return dict(zip(known, Scales(self.model, self.steady).of([*known.values()]).tolist()))

    def number(self, label: str) -> int:
        return list(self.solutions).index(label)

    def spread(self, places: list[int], count: int) -> tuple[list[Floats], Floats]:
        """Return even axes over the test domain, and their product as (points, states)."""
        ticks = [np.linspace(self.box.lower[k], self.box.upper[k], count) for k in places]
        states = np.tile(self.rest, (count ** len(places), 1))
        for place, values in zip(places, np.meshgrid(*ticks)):
            states[:, place] = values.ravel()
        if isinstance(self.box, SlantedBox):
            centre, axes = self.box.centre, self.box.axes
            unit = (states[:, places] - centre[places]) @ np.linalg.pinv(axes[places]).T
            states[:, : len(centre)] = self.box.from_unit(unit)
        return ticks, states

    def inside(self, states: Floats) -> Booleans:
        """The corners of a spread lie outside a slanted test domain."""
        return self.box.contains(states[:, : self.box.dimensions])

    def each(self, compute: Callable[[str], T]) -> tuple[dict[str, T], str]:
        """Return a result for each label, and words on those left out. One must succeed."""
        found, failures = {}, {}
        for label in self.solutions:
            try:
                found[label] = compute(label)
            except (InputError, NumericalError) as error:
                failures[label] = error
        if not found:
            raise failures[self.best]
        return found, "".join(f" {k} is left out: {error}." for k, error in failures.items())

    @functools.cached_property
    def meter(self) -> ErrorMeter:
        """A comparison is ranked on the model's own measures and on all its equations."""
        measures = self.model.errors
        if self.comparison and measures:
            measures += error_measures(replace(self.model, errors=()), self.steady)
        return ErrorMeter(replace(self.model, errors=measures), self.steady)

    @functools.cached_property
    def simulations(self) -> tuple[dict[str, Simulation], str]:
        return self.each(lambda label: self.experiment.run(self.solutions[label]))

    @functools.cached_property
    def long_run(self) -> Ergodic | str:
        """The best solution's ergodic distribution, or why it has none."""
        solution = self.solution
        if not self.experiment.burn:
            if solution.policy.last_period is not None:
                return "the model has a finite horizon"
            return (
                "the model changes with the date" if self.dated else "the model has no steady state"
            )
        if not selection.main_shocks(solution):
            return "the model has no shocks"
        with collected(NlceqWarning):  # the page says these things itself
            try:
                return Ergodic(solution.policy, solution.domain, seed=self.errors.seed, effort=0.25)
            except NumericalError as error:
                return str(error)

    @functools.cached_property
    def stoch_simul(self) -> StochSimul:
        return self.solution.stoch_simul(seed=self.errors.seed)

    def visited(self) -> Floats:
        """Return some simulated values of the two main states, (points, pair), or none."""
        try:
            simulations = self.simulations[0]
        except (InputError, NumericalError):
            return np.empty((0, len(self.pair)))
        paths = simulations.get(self.best, next(iter(simulations.values()))).paths
        states = np.column_stack([paths[self.model.state_names[k]] for k in self.pair])
        return np.random.default_rng(0).permutation(states)[:1500]
