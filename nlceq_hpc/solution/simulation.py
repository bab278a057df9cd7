"""Follow a policy through time: random histories, their moments, and impulse responses."""

import warnings
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError, suggestion
from nlceq_hpc.model.definition import describe_state
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.scenarios import struck
from nlceq_hpc.solution.columns import Reported
from nlceq_hpc.solution.policies.base import Policy
from nlceq_hpc.solution.table import Table

MAX_NUMBERS = 500_000_000  # histories times periods times columns: 4 GB
_MOMENTS = ("mean", "sd", "skewness", "autocorrelation", "min", "max")


@dataclass(frozen=True)
class Histories:
    """Simulates a range of histories. Each has its own random stream, whoever runs it.

    `start` is one state, or one for each history. With no `seed`, there are no shocks.
    """

    policy: Policy
    start: Floats
    periods: int
    burn: int = 0
    seed: int | None = 0

    def __call__(self, span: tuple[int, int]) -> Arrays:
        """Return `states` and `variables`, each (histories, periods, columns)."""
        model, processes = self.policy.model, self.policy.processes
        length = self.burn + self.periods
        count, first = span[1] - span[0], len(model.carried)
        shocks, chances = self._random(span, length)
        starts = np.atleast_2d(self.start)
        now = np.array(
            np.repeat(starts, count, axis=0) if len(starts) == 1 else starts[slice(*span)]
        )
        states = np.empty((count, self.periods, len(model.states)))
        variables = np.empty((count, self.periods, len(model.variables)))
        rule = self.policy.follower()
        for t in range(length):
            today = rule(now)
            if not np.isfinite(today).all():
                row = np.argmin(np.isfinite(today).all(axis=1))
                where = describe_state(model, now[row], self.policy.steady.states(model))
                remedy = "Use a global method" if self.policy.local else "Widen the fitted domain"
                raise NumericalError(
                    f"the simulation broke down in period {t} of history {span[0] + row + 1}, at "
                    f"{where}: the policy has no finite value there. {remedy}"
                )
            if t >= self.burn:
                states[:, t - self.burn], variables[:, t - self.burn] = now, today
            drawn = None if self.seed is None else chances[:, t]
            now = np.hstack(
                [today[:, model.carried], processes.step(now[:, first:], shocks[:, t], drawn)]
            )
        return {"states": states, "variables": variables}

    def _random(self, span: tuple[int, int], length: int) -> tuple[Floats, Floats]:
        loading = self.policy.processes.loading
        shocks = np.zeros((span[1] - span[0], length, len(loading)))
        chances = np.zeros(shocks.shape[:2])
        for row, history in enumerate(range(*span) if self.seed is not None else ()):
            normal, uniform = np.random.default_rng([self.seed or 0, history]).spawn(2)
            shocks[row] = normal.standard_normal((length, loading.shape[1])) @ loading.T
            chances[row] = uniform.random(length)
        return shocks, chances

    def run(self, histories: int, work: Work | None = None) -> tuple[Floats, Floats]:
        """Return the states and variables of all histories."""
        model = self.policy.model
        if min(self.periods, histories) < 1 or self.burn < 0 or (self.seed or 0) < 0:
            raise InputError("periods and histories must be 1 or more; burn and seed 0 or more")
        width = len(model.states) + len(model.variables) + len(model.shocks)
        if histories * (self.periods + self.burn) * width > MAX_NUMBERS:
            raise InputError(f"the simulation would pass the limit of {MAX_NUMBERS:,} numbers")
        size = 8 * min(max(histories // 64, 1), max(8192 // width // 8, 1))
        found = (work or Work()).gather("simulate", self, histories, size, save=False)
        return found["states"], found["variables"]


class Simulation:
    """`paths` has a row for each history and period. `binding` gives each constraint's share of
    them, and `outside` the share outside the domain."""

    def __init__(
        self, policy: Policy, states: Floats, variables: Floats, domain: Box | None
    ) -> None:
        model, self._shape = policy.model, states.shape[:2]
        states, variables = (a.reshape(np.prod(self._shape), -1) for a in (states, variables))
        reported = Reported(model, policy.steady)
        history, period = np.indices(self._shape).reshape(2, -1, 1)
        names = ["history", "period", *model.state_names, *reported.names]
        self.paths = Table(
            names, np.hstack([history + 1, period, states, reported(states, variables)])
        )
        shares = reported.binding(states, variables).mean(axis=0)
        self.binding = dict(zip(reported.constraints, shares.tolist()))
        self.outside = 0.0
        if domain:
            self.outside = float(np.mean(~domain.contains(states[:, : domain.dimensions])))
        if self.outside:
            name = "domain" if policy.local else "fitted domain"
            message = f"the simulation was outside the {name} in {self.outside:.2%} of periods"
            warnings.warn(message, NlceqWarning, stacklevel=3)

    @property
    def moments(self) -> dict[str, dict[str, float]]:
        """Each column's mean, sd, skewness, autocorrelation, min and max."""
        data = self.paths.array[:, 2:].reshape(*self._shape, -1)
        mean = data.mean(axis=(0, 1))
        gaps = data - mean
        sd = np.sqrt((gaps**2).mean(axis=(0, 1)))
        with np.errstate(all="ignore"):
            gaps = np.where(sd > 1e-13 * np.abs(mean), gaps / sd, np.nan)
            lagged = (gaps[:, 1:] * gaps[:, :-1]).sum(axis=(0, 1)) / gaps[:, 1:, 0].size
        columns = (
            mean,
            sd,
            (gaps**3).mean(axis=(0, 1)),
            lagged,
            data.min((0, 1)),
            data.max((0, 1)),
        )
        rows = np.array(columns).T.tolist()
        return {name: dict(zip(_MOMENTS, row)) for name, row in zip(self.paths.names[2:], rows)}


def impulse_response(
    policy: Policy,
    domain: Box | None,
    shock: str,
    size: float,
    start: Floats,
    periods: int,
    histories: int,
    seed: int,
    work: Work | None = None,
) -> Table:
    """Return paths with the shock less paths without; with `histories`, averaged over later shocks.

    `size` counts standard deviations, or is the value that a Markov chain jumps to.
    """
    model = policy.model
    shocks = np.zeros(len(model.shocks))
    calm = struck(model, start, shocks)
    if shock in model.chains:
        hit = calm.copy()
        hit[:, model.state_names.index(shock)] = size
    elif shock in model.shocks:
        shocks[model.shocks.index(shock)] = size * (
            model.deviations[model.shocks.index(shock)] or 1
        )
        hit = struck(model, start, shocks)
    else:
        known = [*model.shocks, *model.chains]
        hint = suggestion(shock, known) or f"; the model has {', '.join(known[:8]) or 'none'}"
        raise InputError(f'unknown shock "{shock}"{hint}')
    means = []
    for first in (hit, calm):
        task = Histories(policy, first, periods, seed=seed if histories else None)
        paths = Simulation(policy, *task.run(histories or 1, work), domain).paths
        means.append(paths.array.reshape(histories or 1, periods, -1).mean(axis=0))
    response = means[0] - means[1]
    response[:, 1] = np.arange(periods)
    return Table(paths.names[1:], response[:, 1:])
