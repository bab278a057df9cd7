"""Replace autoregressive states by finite Markov chains, after Tauchen or after Rouwenhorst."""

import math
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.splines import CubicWeights
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Model
from nlceq_hpc.steady_state.processes import processes_of

_COARSEST = 1.5  # Tauchen's step over the shock's size; at this the variance is a fifth too large
_OTHERWISE = 'method.name = "projection" takes any process'


@dataclass(frozen=True)
class Autoregression:
    """x' = constant + persistence x + deviation e, where x is the state, or its logarithm.

    `lower` and `upper` are the domain of x.
    """

    name: str
    logs: bool
    constant: float
    persistence: float
    deviation: float
    lower: float
    upper: float

    def states_for(self, step: float) -> int:
        """Count the Tauchen states that are `step` deviations apart."""
        return math.ceil((self.upper - self.lower) / (step * (self.deviation or math.inf))) + 1

    def tauchen(self, count: int) -> tuple[Floats, Floats]:
        """Return the state's values, which span the domain, and the transition matrix."""
        from scipy.special import ndtr

        if count < (needed := self.states_for(_COARSEST)):
            raise InputError(
                f'{count} Tauchen states are too far apart for the shocks of "{self.name}": raise '
                f"value_iteration.states to {needed:,} or more, or narrow its domain"
            )
        x = np.linspace(self.lower, self.upper, count)
        means = self.constant + self.persistence * x
        if not self.deviation:  # a certain future falls between the states
            near, weights = CubicWeights(x)(means)
            transition = np.zeros((count, count))
            np.put_along_axis(transition, near, weights[0], axis=1)
            return self._levels(x), transition
        edges = np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf]
        return self._levels(x), np.diff(ndtr((edges - means[:, None]) / self.deviation))

    def rouwenhorst(self, count: int) -> tuple[Floats, Floats]:
        """Return values and a matrix with the exact conditional mean and variance."""
        if not self.deviation or abs(self.persistence) >= 1:
            raise InputError(
                f'Rouwenhorst\'s chain needs "{self.name}" to be stationary, with shocks; '
                'set value_iteration.chain = "tauchen"'
            )
        # The chain counts how many of count - 1 independent switches are on.
        stay, binomials = (1 + self.persistence) / 2, [np.ones(1)]
        for _ in range(count - 1):
            binomials.append(np.convolve(binomials[-1], [1 - stay, stay]))
        rows = [np.convolve(on, off[::-1]) for on, off in zip(binomials, reversed(binomials))]
        reach = self.deviation * math.sqrt((count - 1) / (1 - self.persistence**2))
        x = self.constant / (1 - self.persistence) + np.linspace(-reach, reach, count)
        return self._levels(x), np.array(rows)

    def _levels(self, x: Floats) -> Floats:
        return np.exp(x) if self.logs else x


def autoregressions(model: Model, domain: Box) -> list[Autoregression]:
    """Recognise each continuous exogenous state's law by its values, however it was written."""
    processes, first = processes_of(model), len(model.carried)
    generator = np.random.default_rng(0)
    count = 2 * processes.loading.shape[1] + 20
    levels = processes.levels[generator.integers(len(processes.levels), size=count)]
    today = np.hstack([domain.sample(count, generator)[:, first:], levels])
    normals = generator.standard_normal((count, processes.loading.shape[1]))
    tomorrow = processes.advance(today, normals @ processes.loading.T)
    found: list[Autoregression] = []
    loadings: list[Floats] = []
    for k, name in enumerate(model.state_names[first : domain.dimensions]):
        ends = np.array([domain.lower[first + k], domain.upper[first + k]])
        for logs in (False, True) if min(ends[0], tomorrow[:, k].min()) > 0 else (False,):
            x, later, span = (np.log(a) if logs else a for a in (today[:, k], tomorrow[:, k], ends))
            design = np.column_stack([np.ones(count), x, normals])
            line = np.linalg.lstsq(design, later)[0]
            if np.abs(design @ line - later).max() <= 1e-9 * np.ptp(span):
                break
        else:
            raise InputError(
                f'value iteration needs "{name}" to follow an AR(1) process of its own, in levels '
                f"or in logarithms; {_OTHERWISE}"
            )
        loading = np.where(np.abs(line[2:]) > 1e-9 * np.ptp(span), line[2:], 0.0)
        deviation = float(np.linalg.norm(loading))
        for other, its_loading in zip(found, loadings):
            if abs(loading @ its_loading) > 1e-6 * deviation * other.deviation:
                raise InputError(
                    f'value iteration needs independent shocks, but those of "{other.name}" and '
                    f'"{name}" are correlated; {_OTHERWISE}'
                )
        found.append(Autoregression(name, logs, line[0], line[1], deviation, span[0], span[1]))
        loadings.append(loading)
    return found
