"""Follow a policy through time: random histories and their moments."""

import warnings
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.analysis.columns import Reported, rounding
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Arrays, Booleans, Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError
from nlceq_hpc.model.definition import Model, describe_state
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy

MAX_NUMBERS = 500_000_000  # histories times periods times columns: 4 GB
_MOMENTS = ("mean", "sd", "skewness", "autocorrelation", "min", "max")


def follow(
    policy: Policy, starts: Floats, shocks: Floats, chances: Floats | None, burn: int = 0
) -> tuple[Floats, Floats]:
    """Return the states and variables after `burn` periods, each (histories, periods, columns).

    `shocks` (histories, length, shocks) and `chances` (histories, length) lead to the next period.
    """
    model, first = policy.model, len(policy.model.carried)
    count, length = shocks.shape[:2]
    now = np.array(np.broadcast_to(starts, (count, len(model.states))))
    states = np.empty((count, length - burn, len(model.states)))
    variables = np.empty((count, length - burn, len(model.variables)))
    rule, dates = policy.follower(), date_column(model)
    for t in range(length):
        today = rule(now)
        if not np.isfinite(today).all():
            row = np.argmin(np.isfinite(today).all(axis=1))
            where = describe_state(model, now[row], policy.steady.states(model))
            remedy = "Use a global method" if policy.local else "Widen the fitted domain"
            raise NumericalError(
                f"the simulation broke down in period {t} of a history, at {where}: "
                f"the policy has no finite value there. {remedy}"
            )
        if t >= burn:
            states[:, t - burn], variables[:, t - burn] = now, today
        drawn = None if chances is None else chances[:, t]
        exogenous = policy.processes.step(now[:, first:], shocks[:, t], drawn)
        now = np.hstack([today[:, model.carried], exogenous])
        if drawn is None and dates is not None:  # other chains stay, but time goes on
            last = model.chains[model.state_names[dates]].values[-1]
            now[:, dates] = np.minimum(now[:, dates] + 1, last)
    return states, variables


def date_column(model: Model) -> int | None:
    """Return the place among the states of the date, if the model has one."""
    dates = (k for k, s in enumerate(model.states) if s.chain and s.chain.final is not None)
    return next(dates, None)


def periods_left(policy: Policy, starts: Floats, wanted: int) -> int:
    """Cut a number of periods short where a finite horizon ends."""
    if (last := policy.last_period) is None:
        return wanted
    date = np.atleast_2d(starts)[:, date_column(policy.model)].max()
    return min(wanted, last - round(date) + 1)


@dataclass(frozen=True)
class Histories:
    """Simulates a range of histories. Each has its own random stream, whoever runs it.

    `start` is one state, or one for each history. With no `seed`, there are no shocks.
    A history ends early where a finite horizon does.
    """

    policy: Policy
    start: Floats
    periods: int
    burn: int = 0
    seed: int | None = 0

    def __call__(self, span: tuple[int, int]) -> Arrays:
        """Return `states` and `variables`, each (histories, periods, columns)."""
        normals, chances = self.draws(span)
        shocks = normals @ self.policy.processes.loading.T
        states, variables = follow(self.policy, self.starts(span), shocks, chances, self.burn)
        return {"states": states, "variables": variables}

    def starts(self, span: tuple[int, int]) -> Floats:
        starts = np.atleast_2d(self.start)
        return starts if len(starts) == 1 else starts[slice(*span)]

    def draws(self, span: tuple[int, int]) -> tuple[Floats, Floats | None]:
        """Return standard normals (histories, length, factors), and uniforms for the chains."""
        length = periods_left(self.policy, self.start, self.burn + self.periods)
        if length <= self.burn:
            raise InputError(
                f"the horizon ends at date {self.policy.last_period}, which leaves no period to keep"
            )
        normals = np.zeros((span[1] - span[0], length, self.policy.processes.loading.shape[1]))
        if self.seed is None:
            return normals, None
        chances = np.zeros(normals.shape[:2])
        for row, history in enumerate(range(*span)):
            normal, uniform = np.random.default_rng([self.seed, history]).spawn(2)
            normals[row] = normal.standard_normal(normals.shape[1:])
            if self.policy.model.chains:
                chances[row] = uniform.random(length)
        return normals, chances

    def check(self, histories: int) -> int:
        """Refuse a size that is senseless or too large; return the numbers in one period."""
        model = self.policy.model
        if min(self.periods, histories) < 1 or self.burn < 0 or (self.seed or 0) < 0:
            raise InputError("periods and histories must be 1 or more; burn and seed 0 or more")
        width = len(model.states) + len(model.variables) + len(model.shocks)
        if histories * (self.periods + self.burn) * width > MAX_NUMBERS:
            raise InputError(f"the simulation would pass the limit of {MAX_NUMBERS:,} numbers")
        return width

    def run(self, histories: int, work: Work | None = None) -> tuple[Floats, Floats]:
        """Return the states and variables of all histories."""
        width = self.check(histories)
        size = 8 * min(max(histories // 64, 1), max(8192 // width // 8, 1))
        found = (work or Work()).gather("simulate", self, histories, size, save=False)
        return found["states"], found["variables"]


def warn_outside(policy: Policy, share: float) -> None:
    if share:
        name = "domain" if policy.local else "fitted domain"
        often = f"{share:.2%}" if share >= 5e-5 else "under 0.01%"
        message = f"the simulation was outside the {name} in {often} of periods"
        warnings.warn(message, NlceqWarning, stacklevel=4)


def outside(domain: Box | None, states: Floats) -> Booleans:
    """Mark the rows of (points, states) that lie outside a domain, if there is one."""
    if not domain:
        return np.zeros(len(states), dtype=bool)
    return ~domain.contains(states[:, : domain.dimensions])


class Simulation:
    """Simulated histories, as `Solution.simulate` returns them.

    Attributes:
        paths: A table of states and policies, with a row for each history and period.
        binding: The share of periods in which each constraint binds.
        outside: The share of periods outside the solution's domain.
    """

    def __init__(
        self, policy: Policy, states: Floats, variables: Floats, domain: Box | None
    ) -> None:
        model, self._shape = policy.model, states.shape[:2]
        self._model, self._steady = model, policy.steady
        states, variables = (a.reshape(np.prod(self._shape), -1) for a in (states, variables))
        reported = Reported(model, policy.steady)
        history, period = np.indices(self._shape).reshape(2, -1, 1)
        names = ["history", "period", *model.state_names, *reported.names]
        self.paths = Table(
            names, np.hstack([history + 1, period, states, reported(states, variables)])
        )
        shares = reported.binding(states, variables).mean(axis=0)
        self.binding = dict(zip(reported.constraints, shares.tolist()))
        self.outside = float(outside(domain, states).mean())
        warn_outside(policy, self.outside)

    @property
    def moments(self) -> dict[str, dict[str, float]]:
        """Each column's mean, sd, skewness, autocorrelation, min and max."""
        data = self.paths.array[:, 2:].reshape(*self._shape, -1)
        mean = data.mean(axis=(0, 1))
        gaps = data - mean
        sd = np.sqrt((gaps**2).mean(axis=(0, 1)))
        noise = rounding(self._model, self._steady, self.paths.names[2:])
        sd[sd <= np.maximum(noise, 1e-13 * np.abs(mean))] = 0
        with np.errstate(all="ignore"):
            gaps = np.where(sd > 0, gaps / sd, np.nan)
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
