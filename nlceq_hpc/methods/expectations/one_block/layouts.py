"""Place nodes over the sample, and make them finer: polynomials, splines, or a job's own grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.approximation import Box, Grid
from nlceq_hpc.approximation.frame import Frame, unit_cube, warp
from nlceq_hpc.approximation.grids.cubic import CubicGrid
from nlceq_hpc.approximation.grids.scattered import ScatteredGrid, cheapest_terms, spread_out
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.methods.expectations.one_block.ergodic_sample import ErgodicSample
from nlceq_hpc.methods.expectations.one_block.fixed_point import Settled

_THICKNESS = 0.003  # arguments that move as one still get this share of their variance apart
# With few nodes a term, the outer ones steer the fit, and the iteration may diverge.
_NODES_A_TERM, _SPREAD_OUT, _AMPLE = 2.5, 400, 2000
_MOST_TERMS, _MOST_DEGREE = 5000, 30  # the fit costs the cube of its terms
_FIRST_KNOTS = (33, 15, 9, 6)  # on each axis, by the number of axes
_DEEP = 1e-4  # of the lowest node. At a lower floor, the steep slope would pass for convergence
_UNVISITED = 0.02  # the weight of a miss where no simulation goes


class _Cover:
    """The sample in warped coordinates, with the simulated one stretched by up to `margin`."""

    def __init__(
        self, sample: ErgodicSample, margin: float, last: Settled | None, logs: bool = True
    ) -> None:
        both = np.vstack([sample.simulated, sample.boxed])
        least, most = both.min(axis=0), both.max(axis=0)
        with np.errstate(all="ignore"):
            evener = np.abs(_skewness(np.log(both))) < np.abs(_skewness(both)) + 0.2
            # A state that sits on a bound of zero is above it only by rounding.
            wide = (least > 1e-4 * most * (sample.limits[0] == 0)) & (most > 1.05 * least)
            logged = wide & (sample.positive | (evener & np.isnan(sample.given[0]))) & logs
            if last and wide.any():
                logged = _straightening(both[:: -(-len(both) // 600)], wide, logged, last)
            self.floors = np.where(logged, least * least / most / 2, 0.0)
            # The economy goes on past the nodes, where a line in logarithms is the best guess.
            self.floors = np.where(sample.drifting & logs, least * _DEEP, self.floors)
        self.simulated, self.boxed = (
            warp(sample.simulated, self.floors),
            warp(sample.boxed, self.floors),
        )
        self.given = warp(sample.given, self.floors)
        self.core = self.simulated if len(self.simulated) else self.boxed
        # A given domain may mark what is feasible, so it is passed only where the economy does.
        inside = (self.given[0] <= self.core.min(axis=0), self.core.max(axis=0) <= self.given[1])
        self.limits = np.where(inside, self.given, warp(sample.limits, self.floors))
        rng, centre = np.random.default_rng(0), self.core.mean(axis=0)
        factors = 1 + (margin - 1) * np.minimum(rng.uniform(0, 1.5, (len(self.simulated), 1)), 1)
        stretched = np.clip(centre + factors * (self.simulated - centre), *self.limits)
        self.points = np.vstack([stretched, self.boxed])
        self.least = 1e-6 * np.where(np.abs(centre) > 0, np.abs(centre), 1.0)

    def ends(self) -> Floats:
        lower, upper = self.points.min(axis=0), self.points.max(axis=0)
        return np.array([lower, np.maximum(upper, lower + self.least)])

    def whitening(self) -> Floats:
        """Return a matrix that gives the points unit variance, and if it may, no correlation."""
        spread = np.maximum(self.points.std(axis=0), self.least)
        if np.isfinite(self.given).any():
            return np.diag(1 / spread)
        unit = (self.points - self.points.mean(axis=0)) / spread
        variances, axes = _principal(unit.T @ unit / len(unit))
        return axes / np.sqrt(variances + _THICKNESS) / spread[:, None]


def _straightening(points: Floats, allowed: Booleans, logged: Booleans, last: Settled) -> Booleans:
    """Take in logarithms those arguments with which the last fit is nearest to a linear one."""
    unit, groups = (
        last.fit.frame.to_unit(points),
        range(0, len(last.values), -(-len(last.values) // 4)),
    )
    values = np.hstack([last.fit.fitted(unit, np.full(len(unit), group)) for group in groups])

    def miss(logs: Booleans) -> float:
        warped = np.where(logs, np.log(points), points)
        warped = (warped - warped.mean(axis=0)) / (warped.std(axis=0) + 1e-300)
        design = np.column_stack([np.ones(len(points)), warped])
        weights = np.linalg.solve(
            design.T @ design + 1e-7 * np.eye(design.shape[1]), design.T @ values
        )
        return float(np.abs(design @ weights - values).mean())

    best = allowed if miss(allowed) < 0.9 * miss(logged) else logged
    least = miss(best)
    for k in np.flatnonzero(allowed):
        flipped = best ^ (np.arange(len(best)) == k)
        if (found := miss(flipped)) < 0.9 * least:
            best, least = flipped, found
    return best


def _principal(matrix: Floats) -> tuple[Floats, Floats]:
    """Return eigenvalues and axes. Rounding would pick the axes' signs, and so the nodes."""
    values, axes = np.linalg.eigh(matrix)
    return values, axes * np.where(np.sqrt(np.arange(2, len(axes) + 2)) @ axes < 0, -1, 1)


def _skewness(points: Floats) -> Floats:
    gaps = points - points.mean(axis=0)
    return (gaps**3).mean(axis=0) / (gaps**2).mean(axis=0) ** 1.5


@dataclass(frozen=True)
class Polynomials:
    """About `terms` terms, more of them along the directions in which the last fit bends most."""

    terms: int = 0

    def place(
        self, sample: ErgodicSample, margin: float, last: Settled | None
    ) -> tuple[Frame, Grid]:
        cover, size = _Cover(sample, margin, last), sample.limits.shape[1]
        if not size:
            only = ScatteredGrid(np.zeros((1, 0)), cheapest_terms(np.zeros(0), 1))
            return Frame(np.zeros(0), np.zeros(0), np.zeros((0, 0))), only
        rng, white = (
            np.random.default_rng(1),
            Frame(cover.floors, cover.points.mean(axis=0), cover.whitening()),
        )
        bends = _bends(white, (cover.core[:100] - white.centre) @ white.matrix, last)
        strengths, matrix = np.diag(bends), white.matrix
        if not np.isfinite(cover.given).any():
            strengths, axes = _principal(bends)
            matrix = matrix @ axes
        # A term's coefficient falls by about e² a degree, and faster where the fit is straighter.
        costs = 2 - np.log(np.maximum(strengths / (strengths.max() or 1), 1e-4)) / 2
        terms = cheapest_terms(costs, max(self.terms, 5 * size + 1), degree=2 if size <= 64 else 1)

        count = max(
            int(_NODES_A_TERM * len(terms)),
            min(6 * len(terms), _SPREAD_OUT * max(size - 2, 1), _AMPLE),
        )
        points = cover.points[rng.permutation(max(len(cover.points), count)) % len(cover.points)]
        # A thin sample says nothing of the slopes across it.
        jitter = rng.standard_normal(points.shape) * min(0.04 * size, 0.3) @ np.linalg.inv(matrix)
        ends = cover.ends()
        points = np.clip(
            points + jitter,
            np.minimum(cover.limits[0], ends[0]),
            np.maximum(cover.limits[1], ends[1]),
        )
        turned = (points - white.centre) @ matrix
        spaced = spread_out(turned[:6000], min(count, _SPREAD_OUT) // max(size // 4, 1))
        rows = np.r_[spaced, np.setdiff1d(np.arange(count), spaced)][:count]
        lower, upper = (
            turned[np.r_[rows, : min(len(turned), 6000)]].min(axis=0),
            turned[np.r_[rows, : min(len(turned), 6000)]].max(axis=0),
        )
        middle, radius = (lower + upper) / 2, np.maximum(upper - lower, 1e-9) / 2
        frame = Frame(cover.floors, white.centre + middle @ np.linalg.inv(matrix), matrix / radius)
        return frame, ScatteredGrid((turned[rows] - middle) / radius, terms)

    @staticmethod
    def finer(last: Settled, growth: float) -> "Polynomials | None":
        assert isinstance(last.grid, ScatteredGrid)
        size, now = last.grid.box.dimensions, len(last.grid.terms)
        most = min(_MOST_TERMS, math.comb(_MOST_DEGREE + size, size))
        wanted = int(now * min(growth, 1.2 + 0.45 * min(size, 3)))
        return Polynomials(min(wanted, most)) if now < most else None


def _bends(white: Frame, points: Floats, last: Settled | None) -> Floats:
    """Return the covariance of the last fit's gradients, in the coordinates of `white`."""
    size = points.shape[1]
    if last is None:
        return np.eye(size)
    moved = (points[:, None] + 1e-4 * np.eye(size + 1, size)).reshape(-1, size)
    unit, bends = last.fit.frame.to_unit(white.from_unit(moved)), np.zeros((size, size))
    for group in range(0, len(last.values), -(-len(last.values) // 8)):
        values = last.fit.fitted(unit, np.full(len(unit), group)).reshape(len(points), size + 1, -1)
        slopes = values[:, :-1] - values[:, -1:]
        slopes -= slopes.mean(axis=0)
        bends += np.einsum("pit,pjt->ij", slopes, slopes)
    return bends if np.isfinite(bends).all() and bends.any() else np.eye(size)


@dataclass(frozen=True)
class Splines:
    """Cubic splines. `knots` are the levels of each argument at which earlier rounds put nodes."""

    knots: tuple[Floats, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(map(len, self.knots))

    def place(
        self, sample: ErgodicSample, margin: float, last: Settled | None
    ) -> tuple[Frame, Grid]:
        cover = _Cover(sample, margin, last)
        frame, size = Frame.upright(cover.floors, *cover.ends()), len(cover.floors)
        axes = [np.linspace(-1, 1, _FIRST_KNOTS[size - 1])] * size
        for k, levels in enumerate(self.knots):
            even, own = axes[k], frame.to_unit(np.tile(levels[:, None], size))[:, k]
            gaps = np.gradient(own)
            kept = np.abs(own) < 1 - 0.4 * gaps
            if kept.sum() > 4:  # beyond the old knots, the spacing is that at their ends
                own, gaps = own[kept], np.maximum(gaps[kept], (even[1] - even[0]) / 4)
                before = np.linspace(-1, own[0], max(round((own[0] + 1) / gaps[0]), 1) + 1)
                after = np.linspace(own[-1], 1, max(round((1 - own[-1]) / gaps[-1]), 1) + 1)
                axes[k] = np.r_[before[:-1], own, after[1:]]
        return frame, CubicGrid(axes)

    @staticmethod
    def roughness(sample: ErgodicSample, last: Settled) -> list[Floats]:
        """Return, for each interval of each axis, the most that the splines may miss there."""
        grid = last.grid
        assert isinstance(grid, CubicGrid)
        weights, rough = _visits(last.fit.frame, grid, sample), []
        for k in range(len(grid.axes)):
            misses = [
                grid.roughness(v, k) * _clear(grid, ok, k)
                for v, ok in zip(last.values, last.usable)
            ]
            weighted = grid.shaped(np.nan_to_num(np.max(misses, axis=0)) * weights)
            at_knots = (
                weighted.swapaxes(0, len(grid.axes) - 1 - k)
                .reshape(len(grid.axes[k]), -1)
                .max(axis=1)
            )
            rough.append(np.maximum(at_knots[1:], at_knots[:-1]))
        return rough

    @staticmethod
    def split(last: Settled, roughness: list[Floats], level: float) -> "Splines":
        """Halve the intervals whose roughness is near the largest, and above `level`."""
        assert isinstance(last.grid, CubicGrid)
        level, knots = max(level, *(float(part.max()) / 30 for part in roughness)), []
        for k, (axis, part) in enumerate(zip(last.grid.axes, roughness)):
            chosen = (part > level) & (np.diff(axis) > 1e-6)
            axis = np.sort(np.r_[axis, ((axis[1:] + axis[:-1]) / 2)[chosen]])
            knots.append(last.fit.frame.from_unit(np.tile(axis[:, None], len(roughness)))[:, k])
        return Splines(tuple(knots))


def _clear(grid: CubicGrid, usable: np.ndarray, dimension: int) -> np.ndarray:
    """Mark the nodes whose roughness owes nothing to a failed node."""
    marks = np.where(usable, 0.0, np.nan)[:, None]
    return np.ones(1, dtype=bool) if usable.all() else np.isfinite(grid.roughness(marks, dimension))


def _visits(frame: Frame, grid: Grid, sample: ErgodicSample) -> Floats:
    """Weigh each node by whether a sample reaches its part of the cube."""
    size, side = grid.box.dimensions, 16 if grid.box.dimensions < 3 else 6

    def cells(unit: Floats) -> np.ndarray:
        return np.clip((unit + 1) / 2 * side, 0, side - 1).astype(int) @ side ** np.arange(size)

    reached = cells(frame.to_unit(np.vstack([sample.simulated, sample.boxed[: sample.tested]])))
    return np.where(np.isin(cells(grid.points(0, grid.size)), reached), 1.0, _UNVISITED)


@dataclass(frozen=True)
class Given:
    """The grid that a job asks for, on the domain that it gives, if it gives one."""

    build: Callable[[Box], Grid]

    def place(
        self, sample: ErgodicSample, margin: float, last: Settled | None
    ) -> tuple[Frame, Grid]:
        cover, size = (
            _Cover(sample, margin, None, not np.isfinite(sample.given).any()),
            sample.limits.shape[1],
        )
        frame = Frame.upright(
            cover.floors, *np.where(np.isfinite(cover.given), cover.given, cover.ends())
        )
        if size > 2 and not np.isfinite(cover.given).any():
            white = Frame(cover.floors, cover.points.mean(axis=0), cover.whitening())
            reach = np.abs((cover.points - white.centre) @ white.matrix).max(axis=0)
            frame = replace(white, matrix=white.matrix / np.maximum(reach, 1))
        return frame, self.build(unit_cube(size))


Layout = Polynomials | Splines | Given
