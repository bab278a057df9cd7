"""Select the products of the coordinates whose costs add up to no more than a level.

Features come in four sorts: a block's own, shared, mixed, and additive, which are the other blocks' own.
Each sort pays a *surcharge*, which is set from what its dearest features gained in the last fit.
"""

from collections.abc import Sequence

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.methods.expectations.many_blocks.coordinates import (
    DEGREE,
    Coordinates,
    OwnCoordinates,
)

Power = tuple[int, ...]
MOST_DEGREE = 24
OWN, MIXED, SHARED, ADDITIVE, LINEAR = range(5)
FIRST_SURCHARGES = np.array([0, 0, 0, 10])
_SPLINE, _FIRST_SPLINES = 22, 28  # their cost, and the level from which there are any
_MOST_INTERVALS = 400
_FOR_DISPERSION = 5  # times the size that was asked for
_MOMENT, _MOST_MOMENTS = 3, 24  # what a moment costs beyond its product, and how many a family has
_FALL = 4.0  # a fall in the gain by this factor is surcharged by one degree
_LARGEST_CHANGE, _LARGEST_SURCHARGE = 9, 30


def _powers(costs: Sequence[int], degrees: Sequence[int], level: int) -> list[tuple[int, Power]]:
    """List the products that cost no more than `level`, the cheapest first. One costs nothing."""
    found: list[tuple[int, Power]] = [(0, ())]
    for cost, most in zip(costs, degrees):
        found = [
            (spent + k * cost, (*power, k))
            for spent, power in found
            for k in range(min(most, max(level - spent, 0) // cost) + 1)
        ]
    return sorted(found)


def _parent(power: Power) -> tuple[Power, int]:
    """Drop the first coordinate that the product has, and say which that was."""
    first = next(k for k, degree in enumerate(power) if degree)
    return (*power[:first], 0, *power[first + 1 :]), first


class Selection:
    """The features at one level. Lists have an entry for each family.

    `factors` gives (cost, family, row) for the moments that shared features use, and `additive` counts the
    moments that are features block by block.
    """

    def __init__(self, coordinates: Coordinates, surcharges: Integers, level: int) -> None:
        self.level, self._coordinates, self._surcharges = level, coordinates, surcharges
        self.limits = np.maximum(level - surcharges, [DEGREE, 0, 0, 0])
        # A block acts on the others through the cheapest of the directions that it enters.
        self._link, self._moments = (
            coordinates.linking - DEGREE + _MOMENT,
            list[list[tuple[int, Power]]](),
        )
        self.factors, self.additive = list[tuple[int, int, int]](), list[int]()
        for number, own in enumerate(coordinates.own):
            self._add_moments(number, own)
        costs, limit = coordinates.costs.tolist(), self.limits[SHARED]
        plain = _powers(costs, [MOST_DEGREE] * len(costs), limit)
        self._shared = [(cost, power, -1) for cost, power in plain]
        for k, (extra, _, _) in enumerate(self.factors):
            self._shared += [
                (cost + extra, power, k) for cost, power in plain if cost + extra <= limit
            ]
        self._shared.sort()
        self._shared_costs = np.array([cost for cost, _, _ in self._shared])
        self.runs, self._own_costs = zip(*map(self._own, coordinates.own))

    @classmethod
    def of_size(cls, coordinates: Coordinates, surcharges: Integers, size: float) -> "Selection":
        """Take the highest level at which a term has no more than `size` features, beside linear ones."""
        found = cls(coordinates, surcharges, DEGREE)
        for step in (8, 2, 1):
            while found.level < MOST_DEGREE * DEGREE:
                if (finer := cls(coordinates, surcharges, found.level + step)).size > size:
                    break
                found = finer
        # Blocks meet in sums of curved functions. A fit without their dispersion takes it for noise,
        # which in a slow economy can outweigh the slopes that keep it stable.
        level = found._link + 2 * DEGREE
        smooth = all(own.bends is None for own in coordinates.own)
        if smooth and found.level < level < MOST_DEGREE * DEGREE:
            wider = cls(coordinates, surcharges, level)
            return wider if wider.factors and wider.size <= _FOR_DISPERSION * size else found
        return found

    def _add_moments(self, number: int, own: OwnCoordinates) -> None:
        count = own.kind.own.shape[1] if len(own.weights) >= 3 else 0
        shared, additive = self.limits[[SHARED, ADDITIVE]] - self._link
        additive *= not own.kind.pooled
        costs, degrees = own.costs[:count].tolist(), own.degrees[:count].tolist()
        powers = _powers(costs, degrees, max(shared, additive))[: _MOST_MOMENTS + 1]
        # The mean of a straight coordinate is a direction already.
        curved = [
            sum(power) > 1 or (any(power[:1]) and own.bends is not None) for _, power in powers[1:]
        ]
        self.factors += [
            (cost + self._link, number, k)
            for k, (cost, _) in enumerate(powers[1:])
            if curved[k] and cost <= shared
        ]
        each = sum(cost <= additive for cost, _ in powers[1:])
        self.additive.append(each * any(curved[:each]))
        self._moments.append(powers)

    def _own(self, own: OwnCoordinates) -> tuple[Integers, Integers]:
        """Return the runs of a family's own features, and the cost of each feature."""
        level, runs, costs = self.limits[OWN], [], [0]
        knots, waiting = self._intervals(own), [(0, len(own.costs))]
        for parent, beyond in waiting:
            for coordinate, (cost, most) in enumerate(zip(own.costs[:beyond], own.degrees)):
                # However little a block's own argument seems to matter, Newton's method needs its slope.
                least = not parent and coordinate < own.kind.own.shape[1]
                if (count := max(min(most, (level - costs[parent]) // cost), least)) > 0:
                    runs.append((parent, coordinate, len(costs), count, 0))
                    waiting += [(len(costs) + k, coordinate) for k in range(count) if coordinate]
                    costs += [costs[parent] + cost * k for k in range(1, count + 1)]
            if knots and costs[parent] + _SPLINE <= level:
                runs.append((parent, 0, len(costs), knots + 3, 1))
                costs += [costs[parent] + _SPLINE] * (knots + 3)
        return np.array(runs, dtype=np.int64).reshape(-1, 5), np.array(costs)

    def _intervals(self, own: OwnCoordinates) -> int:
        """A normal shock rounds a kink off, so that a few knots to its width are enough. A chain does not."""
        if own.bends is None or (level := self.limits[OWN]) < _FIRST_SPLINES:
            return 0
        widths = 2 / own.bends[:, 0].mean()
        count = (
            widths * (level / 30) ** 1.5 + 2
            if self._coordinates.smoothed
            else 2 ** (level / DEGREE)
        )
        return min(round(count), _MOST_INTERVALS)

    def widths(self, family: int) -> Integers:
        """Count the products of shared coordinates that multiply each own feature."""
        room = self.limits[MIXED] - self._own_costs[family]
        widths = np.maximum(self._shared_costs.searchsorted(room, side="right"), 1)
        widths[0] = len(self._shared)
        return widths

    @property
    def size(self) -> float:
        families = self._coordinates.own
        counts = [self.widths(k).sum() for k in range(len(families))]
        additive = sum(len(own.weights) * count for own, count in zip(families, self.additive))
        # Additive features are fitted once for all terms, and so cost less.
        return additive / 2 + float(
            np.average(counts, weights=[own.kind.terms.size for own in families])
        )

    def moments(self, family: int) -> Integers:
        """Give (parent, coordinate, degree) for each."""
        powers = [power for _, power in self._moments[family]]
        place = {power: k for k, power in enumerate(powers)}
        rows = [(place[(up := _parent(power))[0]], up[1], power[up[1]]) for power in powers[1:]]
        return np.array(rows, dtype=np.int64).reshape(-1, 3)

    def products(self) -> Integers:
        """A moment is the last factor of its product, so that the parent is a product of directions."""
        count, rows = len(self._coordinates.costs), []
        place = {(power, k): number for number, (_, power, k) in enumerate(self._shared)}
        for _, power, k in self._shared[1:]:
            parent, coordinate = (power, count + k) if k >= 0 else _parent(power)
            rows.append((place[parent, -1], coordinate, 1 if k >= 0 else power[coordinate]))
        return np.array(rows, dtype=np.int64).reshape(-1, 3)

    def described(self, family: int, linear: int) -> tuple[Integers, Integers]:
        """Return each coefficient's sort, and by how much its cost is below that sort's limit."""
        widths, own = self.widths(family), self._own_costs[family]
        additive = [
            cost + self._link
            for part, moments, count in zip(self._coordinates.own, self._moments, self.additive)
            for cost, _ in moments[1 : 1 + count] * len(part.weights)
        ]
        costs = [self._shared_costs, np.zeros(linear), np.array(additive)]
        costs += [cost + self._shared_costs[:width] for cost, width in zip(own[1:], widths[1:])]
        straight = [k < 0 and sum(power) <= 1 for _, power, k in self._shared]
        sorts = [
            np.where(straight, LINEAR, SHARED),
            np.full(linear, LINEAR),
            np.full(len(additive), ADDITIVE),
        ]
        sorts += [
            np.array([OWN if cost > DEGREE else LINEAR, *[MIXED] * (w - 1)])
            for cost, w in zip(own[1:], widths[1:])
        ]
        sort = np.concatenate(sorts).astype(int)
        return sort, np.maximum(np.r_[self.limits, 0][sort] - np.concatenate(costs), 0).astype(int)


def rebalanced(surcharges: Integers, gains: Floats) -> Integers:
    """`gains` has, for each sort, the size of its dearest features' coefficients, or NaN if it had none."""
    known = np.isfinite(gains) & (gains > 0)
    if not known.any():
        return surcharges
    falls = np.log(gains[known].max() / gains[known]) / np.log(_FALL)
    changes = np.zeros(len(gains))
    changes[known] = np.minimum(DEGREE * falls, _LARGEST_CHANGE)
    changes[~known] = changes[known].mean()
    found = surcharges + changes.round().astype(int)
    return np.minimum(found - found[known].min(), _LARGEST_SURCHARGE).clip(0)
