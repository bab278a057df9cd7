"""A solved model: its policy, the job that made it, and what was measured about it."""

import functools
import html
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nlceq_hpc.analysis.columns import Reported, States, given_states, state_array
from nlceq_hpc.analysis.long_run.responses import impulse_response, named_starts, usual_start
from nlceq_hpc.analysis.long_run.rest import stochastic_steady_state
from nlceq_hpc.analysis.simulation import Histories, Simulation, date_column
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Floats
from nlceq_hpc.display import matfile
from nlceq_hpc.display.printed import Ergodic, StochSimul
from nlceq_hpc.display.summary import summary_rows, summary_text
from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError, listing
from nlceq_hpc.formats.arguments import (
    Seed,
    file_path,
    name_list,
    named_table,
    real_number,
    seed_number,
    whole_number,
)
from nlceq_hpc.formats.tables import html_table
from nlceq_hpc.model.definition import Model, describe_state
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.runtime.turns import in_turn
from nlceq_hpc.solution import storage
from nlceq_hpc.solution.plan import Plan


@dataclass(eq=False)
class Solution:
    """A solved model, as `solve` and `load` return it. Printing it shows its errors and verdict.

    Attributes:
        summary: What was measured about it, as in summary.json.
        job: Its settings, with every default filled in.
        domain: Where the policies were fitted. Its `lower` and `upper` are (continuous states,).
        test: Where the errors were measured, in the same form.

    Example:
        >>> solution.states, solution.parameters["beta"]
        (['k', 'theta'], 0.99)
    """

    policy: Policy
    domain: Box
    test: Box
    job: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.policy.model

    @property
    def states(self) -> list[str]:
        """The states' names, in the order of an array's columns."""
        return list(self.model.state_names)

    @property
    def parameters(self) -> dict[str, float]:
        """The values of the parameters, by name."""
        return dict(self.model.settable)

    @property
    def plan(self) -> Plan | None:
        """What time iteration chose, if the run chose its own grid. `solve` takes it for a job."""
        return Plan(self.policy.plan, self.policy, self.job) if self.policy.plan else None

    def evaluate(self, states: States) -> Table:
        """Return a table of the policies, with a row for each point. It warns outside the domain.

        Args:
            states: An array (points, states), or columns by name.

        Example:
            >>> solution.evaluate({"k": [0.9, 1.1], "theta": 0})["c"].round(3)
            array([0.076, 0.086])
        """
        points = state_array(self.model, self.policy.steady, states)
        self._warn_outside(points)
        values = self._reported(points, self.policy(points))
        for row in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
            where = describe_state(self.model, points[row], self.policy.steady.states(self.model))
            raise NumericalError(f"the policies have no finite value in row {row + 1}, at {where}")
        value = None if "value" in self._reported.names else self.policy.value(points)
        if value is None:
            return Table(self._reported.names, values)
        return Table([*self._reported.names, "value"], np.column_stack([values, value]))

    def simulate(
        self,
        periods: int = 1000,
        *,
        histories: int = 1,
        start: States | None = None,
        burn: int = 0,
        seed: Seed = 0,
    ) -> Simulation:
        """Draw random histories of the economy, and return them as a `Simulation`.

        Args:
            periods: The number of periods kept of each history.
            histories: The number of independent histories.
            start: The one state that all start from; by default the steady state. If that is none
                or is seldom visited, it is the mean of the states visited, with a warning.
            burn: The number of periods dropped first.
            seed: The seed of the shocks: a number, a NumPy `Generator`, or None for a fresh one.

        Example:
            >>> solution.simulate(50, histories=4).paths["c"].shape
            (200,)
        """
        periods, burn = whole_number("periods", periods, 1), whole_number("burn", burn)
        histories = whole_number("histories", histories, 1)
        first = starting_state(self.policy, start, warn=True)
        task = Histories(self.policy, first, periods, burn, seed_number(seed))
        return Simulation(self.policy, *task.run(histories), self.domain)

    def irf(
        self,
        shock: str,
        size: float = 1.0,
        *,
        periods: int = 40,
        start: States | str | None = None,
        histories: int = 0,
        seed: Seed = 0,
    ) -> Table:
        """Return an impulse response: the path with a shock less the path without it, in levels.

        Args:
            shock: The name of a shock, or of a Markov chain.
            size: The impulse, in standard deviations.
            periods: The number of rows in the table.
            start: A state, "ergodic-mean", "stochastic-steady-state" or "ergodic-distribution". By
                default it is that of `simulate`.
            histories: The number of draws of later shocks to average over. With 0 they are zero.
            seed: The seed of those draws.

        Example:
            >>> solution.irf("theta_shock", 2, periods=2)["theta"].round(3)
            array([0.02 , 0.019])
        """
        if not isinstance(shock, str):
            raise InputError(f"`shock` must be a name, not {shock!r:.60}")
        size, periods = real_number("size", size), whole_number("periods", periods, 1)
        histories, seed = whole_number("histories", histories), seed_number(seed)
        if isinstance(start, str):
            first, histories = named_starts(self.policy, start, histories, seed)
        else:
            first = starting_state(self.policy, start, warn=True)
        return impulse_response(
            self.policy, self.domain, shock, size, first, periods, histories, seed
        )

    def ergodic(
        self,
        *,
        histories: int | None = None,
        periods: int | None = None,
        burn: int | None = None,
        seed: Seed = 0,
    ) -> Ergodic:
        """Estimate the ergodic distribution by simulation, and return it as an `Ergodic`.

        Args:
            histories: The number of independent histories; by default up to 4,096.
            periods: The number of periods kept of each; by default as long as the model's memory.
            burn: The number of periods dropped first, with the same default.
            seed: The seed of the shocks.

        Example:
            >>> round(solution.ergodic(histories=64).moments["k"]["mean"], 2)
            1.0
        """
        sizes = ("histories", histories, 2), ("periods", periods, 2), ("burn", burn, 0)
        histories, periods, burn = (None if s[1] is None else whole_number(*s) for s in sizes)
        return Ergodic(self.policy, self.domain, histories, periods, burn, seed_number(seed))

    def stochastic_steady_state(self) -> dict[str, float]:
        """Return where the economy rests when shocks are expected but none comes, by column.

        A column that never rests, such as a trend, is NaN.

        Example:
            >>> round(solution.stochastic_steady_state()["k"], 2)
            1.0
        """
        return stochastic_steady_state(self.policy)

    @in_turn()
    def stoch_simul(
        self,
        variables: Sequence[str] = (),
        *,
        options: Mapping[str, Any] | None = None,
        seed: Seed = 0,
    ) -> StochSimul:
        """Return the moments, decompositions and responses of Dynare's command, as a `StochSimul`.

        Args:
            variables: The names to follow; by default those of a Dynare file's command, or all.
            options: Options of the command, which replace the file's.
            seed: The seed of the shocks.

        Example:
            >>> found = solution.stoch_simul(["theta"], options={"hp_filter": 1600, "irf": 0})
            >>> found.own.sd.round(3), found.first_order.sd.round(3)
            (array([0.013]), array([0.013]))
        """
        names, chosen = (
            name_list("variables", variables),
            named_table("options", options, '{"ar": 2}'),
        )
        return StochSimul(self.policy, self.domain, names, chosen, seed_number(seed))

    @in_turn()
    def export(
        self,
        path: str | Path,
        variables: Sequence[str] = (),
        *,
        options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        seed: Seed = 0,
    ) -> None:
        """Write the figures of `stoch_simul` to a MATLAB file, as Dynare's `oo_` and `M_`.

        Args:
            path: The file to write.
            variables: As for `stoch_simul`.
            options: As for `stoch_simul`.
            overwrite: Whether a file that exists may be replaced.
            seed: The seed of the shocks.
        """
        path, seed = file_path("path", path), seed_number(seed)
        matfile.check_destination(path, overwrite)
        found = self.stoch_simul(variables, options=options, seed=seed)
        matfile.write_results(found, path, self.summary.get("verdict", ""), seed)

    def starting_state(self, start: States | None = None) -> Floats:
        """Return `start` as an array (1, states). By default it is the steady state, if any."""
        return starting_state(self.policy, start)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write one HDF5 file, which `load` opens without the model's file.

        Args:
            path: The file to write.
            overwrite: Replace a file that is there.

        Example:
            >>> solution.save("growth.h5")
        """
        stored = self.policy, self.domain, self.test, self.job, self.summary
        storage.write(stored, file_path("path", path), overwrite)

    @functools.cached_property
    def _reported(self) -> Reported:
        return Reported(self.model, self.policy.steady)

    def _warn_outside(self, points: Floats) -> None:
        continuous = points[:, : self.domain.dimensions]
        outside = ~self.domain.contains(continuous)
        if outside.any():
            beyond = (np.abs(self.domain.to_unit(continuous)) > 1).any(axis=0)
            names = listing(self.states[k] for k in np.flatnonzero(beyond))
            doubt = (
                f"domain (in {names}); a local approximation worsens away from the steady state"
                if self.policy.local
                else f"fitted domain (in {names}); the policies there are extrapolated"
            )
            warnings.warn(
                f"{outside.sum():,} of {len(points):,} points lie outside the {doubt}",
                NlceqWarning,
                stacklevel=3,
            )

    def __repr__(self) -> str:
        return summary_text(self.summary)

    def _repr_html_(self) -> str:
        tables = "".join(map(html_table, summary_rows(self.summary)))
        return f"<p>{html.escape(self.summary.get('verdict', ''))}</p>{tables}"


@in_turn()
def load(path: str | Path) -> Solution:
    """Open a stored solution. This runs no code from it, and needs no compiler.

    Args:
        path: A solution's file, or the folder that a run wrote.

    Example:
        >>> solution.save("growth.h5")
        >>> nlceq_hpc.load("growth.h5").states
        ['k', 'theta']
    """
    return Solution(*storage.read(path))


def starting_state(policy: Policy, start: States | None, warn: bool = False) -> Floats:
    """With `warn`, say so if what `start` leaves out does not begin at the steady state."""
    model, steady = policy.model, policy.steady
    start, usual, rest = {} if start is None else start, usual_start(policy), steady.states(model)
    dated = date_column(model) is not None
    if steady.failure and policy.visited is None and not dated:
        states, missing = state_array(model, steady, start), list[int]()  # it warns of a guess
    else:
        states, missing = given_states(model, start, usual)
    if len(states) != 1:
        raise InputError(f"a simulation starts from one state, not from {len(states)}")
    if warn and missing and not dated and (steady.failure or (usual != rest)[missing].any()):
        cause = (
            "there is no steady state" if steady.failure else "the steady state is seldom visited"
        )
        warnings.warn(
            f"starting at {describe_state(model, states[0], rest)}, from the mean of the states "
            f"visited, since {cause}; give `start` to choose",
            NlceqWarning,
            stacklevel=3,
        )
    return states
