"""The rectangular domain of a grid."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import InputError


@dataclass(frozen=True, init=False, eq=False)
class Box:
    """The points between `lower` and `upper`, each `(dimensions,)`."""

    lower: Floats
    upper: Floats

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = np.array(lower, dtype=float), np.array(upper, dtype=float)
        if low.ndim != 1 or low.shape != high.shape:
            raise InputError("a domain needs one lower and one upper bound for each dimension")
        for place in np.flatnonzero(~(np.isfinite(low) & np.isfinite(high) & (low < high))):
            raise InputError(
                f"dimension {place + 1} of the domain is empty or unbounded: "
                f"[{low[place]}, {high[place]}]"
            )
        low.flags.writeable = high.flags.writeable = False
        object.__setattr__(self, "lower", low)
        object.__setattr__(self, "upper", high)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Box)
            and np.array_equal(self.lower, other.lower)
            and np.array_equal(self.upper, other.upper)
        )

    def __hash__(self) -> int:
        return hash((*self.lower, *self.upper))

    @property
    def dimensions(self) -> int:
        return len(self.lower)

    @property
    def centre(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> Floats:
        return (self.upper - self.lower) / 2

    def contains(self, points: Floats) -> Booleans:
        """Say which of `(..., dimensions)` points lie inside, up to rounding. NaN lies outside."""
        lower, upper = self._reach
        return np.asarray(((points >= lower) & (points <= upper)).all(axis=-1))

    def contains_draws(self, fixed: Floats, varying: Floats) -> Booleans:
        """The same for leading coordinates `(r, leading)` with the rest `(r, draws, others)`."""
        size = fixed.shape[1]
        (first, lower), (last, upper) = ((end[:size], end[size:]) for end in self._reach)
        leading = np.asarray(((fixed >= first) & (fixed <= last)).all(axis=1))
        return np.asarray(leading[:, None] & ((varying >= lower) & (varying <= upper)).all(axis=2))

    @functools.cached_property
    def _reach(self) -> tuple[Floats, Floats]:
        slack = 1e-9 * self.radius + 1e-15 * np.abs(self.centre)
        return self.lower - slack, self.upper + slack

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `(count, dimensions)` uniform points."""
        return rng.uniform(self.lower, self.upper, (count, self.dimensions))

    def upright(self) -> "Box":
        """Return the box that a grid is built on: this one, or a slanted one's unit cube."""
        return self

    def stretched(self, ends: Floats) -> "Box":
        """Return the box between `ends`, `(2, dimensions)`, which are in unit coordinates."""
        return Box(*self.from_unit(ends))

    def to_unit(self, points: Floats) -> Floats:
        return (points - self.centre) / self.radius

    def from_unit(self, unit: Floats) -> Floats:
        """Map `(n, dimensions)` points of [-1, 1] into the box, hitting its faces exactly."""
        return self.lower * ((1 - unit) / 2) + self.upper * ((1 + unit) / 2)
