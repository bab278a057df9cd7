"""Where a wide model's nodes go: the test domain, the states that follow it, and the ergodic set."""

from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.adaptive.aggregates.find import Groups
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.model.definition import Model
from nlceq_hpc.numerics.matrices import geometric_sum
from nlceq_hpc.steady_state.processes import law_slopes
from nlceq_hpc.steady_state.search import steady_state

_DEVIATIONS = 4.0  # of the long-run spread, and of one period's shocks
_WIDEST = 1.5  # times the domain
_MARGIN = 1.08  # tomorrow's endogenous states stray a little from the test domain
_DOUBLINGS = 8  # a unit root has no long-run spread, so it is taken over 256 periods
_ONWARD = (8, 40)
BLOCK = 20  # nodes are drawn in blocks of this many, one of each of these kinds in turn:
_TOMORROW, _VISITED, _ON_THE_WAY = [2, 9, 16], [4, 11, 18], [6, 14]
_TOGETHER, _ANYWHERE = [13], [19]


@dataclass(frozen=True, eq=False)
class Region:
    """Grids are built on `box`, and should be accurate in `focus`.

    Both are in the coordinates of `domain.upright()`, as are the economy's long-run `mean`, and the
    factors of the covariances in the long run (`spread`) and over one period (`step`). The matrices
    `onward` move a deviation from the mean on by a few periods, and by many.
    """

    domain: Box
    box: Box
    focus: Box
    mean: Floats
    spread: Floats
    step: Floats
    onward: Floats

    @classmethod
    def around(cls, model: Model, domain: Box, test: Box) -> "Region":
        """Take in what a domain leaves out of the economy's reach, within limits."""
        box, focus = domain.upright(), test
        mean, spread, step, onward = _first_order(model, domain)
        if isinstance(domain, SlantedBox):
            focus = Box(-test.radius / domain.radius, test.radius / domain.radius)
            moments = domain.to_unit(mean), domain.inverse @ spread, domain.inverse @ step
            return cls(domain, box, focus, *moments, domain.inverse @ onward @ domain.axes)
        far, near = (_DEVIATIONS * np.linalg.norm(factor, axis=1) for factor in (spread, step))
        lower = np.minimum.reduce([box.lower, mean - far, focus.lower - near])
        upper = np.maximum.reduce([box.upper, mean + far, focus.upper + near])
        # A state that keeps its sign may have no meaning beyond zero.
        least, most = box.centre - _WIDEST * box.radius, box.centre + _WIDEST * box.radius
        least = np.where(box.lower >= 0, np.maximum(least, box.lower / 2), least)
        most = np.where(box.upper <= 0, np.minimum(most, box.upper / 2), most)
        box = Box(np.maximum(lower, least), np.minimum(upper, most))
        return cls(domain, box, focus, mean, spread, step, onward)

    def narrowed(self) -> "Region | None":
        """Retreat to the domain, and then toward the focus. None if there is no room left."""
        box, focus, domain = self.box, self.focus, self.domain.upright()
        lower, upper = np.maximum(box.lower, domain.lower), np.minimum(box.upper, domain.upper)
        if (box.radius > 1.01 * domain.radius).any():
            return replace(self, box=Box(lower, upper))
        if (box.radius < 1.1 * focus.radius).all():
            return None
        return replace(self, box=Box((lower + focus.lower) / 2, (upper + focus.upper) / 2))

    def states(self, points: Floats) -> Floats:
        """Map points of the box to continuous states."""
        return self.domain.from_unit(points) if isinstance(self.domain, SlantedBox) else points

    def points(self, states: Floats) -> Floats:
        """Map continuous states to the nearest points of the box."""
        points = self.domain.to_unit(states) if isinstance(self.domain, SlantedBox) else states
        return np.clip(points, self.box.lower, self.box.upper)

    def sample(self, count: int, stream: int, groups: Groups) -> tuple[Floats, Booleans]:
        """Return `count` points, and which matter most. A longer sample begins with a shorter."""
        place = np.zeros(self.box.dimensions, dtype=np.int64)
        for members in groups:
            place[list(members)] = np.arange(len(members))
        blocks = [self._block([stream, number], place) for number in range(-(-count // BLOCK))]
        distant = np.isin(np.arange(count) % BLOCK, _TOGETHER + _ANYWHERE)
        return np.clip(np.concatenate(blocks)[:count], self.box.lower, self.box.upper), ~distant

    def tests(self, count: int) -> Floats:
        """Return points of the focus and of the ergodic set in turn, apart from every sample."""
        rng = np.random.default_rng(20220101)
        points = self.focus.sample(count, rng)
        points[1::2] = self.mean + _normal(self.spread, count // 2, rng)
        return np.clip(points, self.box.lower, self.box.upper)

    def _block(self, seed: list[int], place: np.ndarray) -> Floats:
        rng, focus = np.random.default_rng([20220102, *seed]), self.focus
        unit = rng.uniform(-1, 1, (BLOCK, self.box.dimensions))
        # Independent draws never put many states high or low together, but common shocks do.
        common = rng.uniform(-1, 1, place.max(initial=0) + 1)[place]
        unit[_TOGETHER] = common + (1 - np.abs(common)) * unit[_TOGETHER]
        points = focus.centre + _MARGIN * focus.radius * unit
        points[_ANYWHERE] = self.box.from_unit(unit[_ANYWHERE])
        points[_TOMORROW] += 2 * _normal(self.step, len(_TOMORROW), rng)
        points[_VISITED] = self.mean + 1.2 * _normal(self.spread, len(_VISITED), rng)
        starts = points[_ON_THE_WAY] - self.mean + _normal(self.spread, len(_ON_THE_WAY), rng)
        points[_ON_THE_WAY] = self.mean + np.einsum("kij,kj->ki", self.onward, starts)
        return points


def _normal(factor: Floats, count: int, rng: np.random.Generator) -> Floats:
    return rng.standard_normal((count, factor.shape[1])) @ factor.T


def _first_order(model: Model, domain: Box) -> tuple[Floats, Floats, Floats, Floats]:
    """Return `mean`, `spread`, `step` and `onward`. With no stable solution, guess them."""
    steady, size, first = steady_state(model), domain.dimensions, len(model.carried)
    loading = law_slopes(model, steady.exogenous)[1] @ _root(model.covariance)
    step = np.vstack([np.zeros((first, loading.shape[1])), loading])
    if steady.failure or (linear := first_order(model)).failure:
        onward = np.array([0.97**periods * np.eye(size) for periods in _ONWARD])
        return domain.centre, np.diag(domain.radius / _DEVIATIONS), step[:size], onward
    variance, power = step @ step.T, linear.transition
    for k, chain in enumerate(model.chains.values(), size):
        variance[k, k] = np.var(chain.values) * (1 - power[k, k] ** 2)
    variance = geometric_sum(power, variance, power.T, _DOUBLINGS)[:size, :size]
    onward = np.array([np.linalg.matrix_power(power, n)[:size, :size] for n in _ONWARD])
    return steady.states(model)[:size], _root(variance), step[:size], onward


def _root(covariance: Floats) -> Floats:
    """The symmetric root of the correlations, which rounding cannot turn as it can eigenvectors."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
