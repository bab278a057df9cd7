"""Splines that keep a value function's concavity, and interpolate it between grid lines."""

import numpy as np

from nlceq_hpc.arrays import Floats, Integers

FEWEST_KNOTS = 5
_EDGE = np.array([[-25, 48, -36, 16, -3], [-3, -10, 18, -6, 1]]) / 12
_HERMITE = np.array([[1, 0, -3, 2], [0, 0, 3, -2], [0, 1, -2, 1], [0, 0, -1, 1]])


class RationalSplines:
    """One spline through each row of `values` (lines, knots), on evenly spaced `knots`.

    The pieces are the rational ones of Cai and Judd (2012): concave where the values are, and
    convex where they are. Beyond its ends a spline goes on as a parabola, or a line if convex.
    """

    def __init__(self, knots: Floats, values: Floats) -> None:
        self._first, self._step = knots[0], knots[1] - knots[0]
        self._cells = len(knots) - 1
        rises = np.diff(values)
        slopes = _slopes(values, rises)
        self._pieces = np.stack(
            [values[:, :-1], rises, slopes[:, :-1] - rises, slopes[:, 1:] - rises]
        ).reshape(4, -1)

    def __call__(self, lines: Integers, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the value and two derivatives of some lines at `x`. The two broadcast."""
        place = (x - self._first) / self._step
        inside = np.clip(np.nan_to_num(place), 0, self._cells)
        cell = np.minimum(inside.astype(np.int64), self._cells - 1)
        t, beyond = inside - cell, place - inside
        start, rise, left, right = self._pieces[:, lines * self._cells + cell]
        # Where the data have an inflection the rational piece has a pole, so a cubic stands in.
        bent = left * right < 0
        below = np.where(bent, left * t + right * (t - 1), 1.0)
        shares = left * t / below, right * (t - 1) / below
        bulge = np.where(
            bent, right * (t - 1) * shares[0], t * (t - 1) * (left * (t - 1) + right * t)
        )
        tilt = np.where(
            bent,
            right * shares[0] ** 2 + left * shares[1] ** 2,
            left * (t - 1) * (3 * t - 1) + right * t * (3 * t - 2),
        )
        curvature = np.where(
            bent, -2 * (left * right / below) ** 2 / below, left * (6 * t - 4) + right * (6 * t - 2)
        )
        outer = np.minimum(right - left, 0)
        value = start + rise * t + bulge + beyond * (rise + tilt + outer * beyond / 2)
        slope = rise + tilt + outer * beyond
        return value, slope / self._step, np.where(beyond == 0, curvature, outer) / self._step**2


def _slopes(values: Floats, rises: Floats) -> Floats:
    """Take differences of fourth order, and keep each well between the secants on its sides."""
    slopes = np.empty_like(values)
    slopes[:, 2:-2] = (7 * (rises[:, 1:-2] + rises[:, 2:-1]) - rises[:, :-3] - rises[:, 3:]) / 12
    slopes[:, :2], slopes[:, :-3:-1] = values[:, :5] @ _EDGE.T, -values[:, :-6:-1] @ _EDGE.T
    secants = np.hstack(
        [2 * rises[:, :1] - rises[:, 1:2], rises, 2 * rises[:, -1:] - rises[:, -2:-1]]
    )
    middle, room = (secants[:, 1:] + secants[:, :-1]) / 2, 0.4 * np.abs(np.diff(secants))
    return np.clip(slopes, middle - room, middle + room)


class CubicWeights:
    """Smooth interpolation along one axis, as weights on four neighbouring knots.

    The slope at a knot is that of the parabola through it and its neighbours.
    """

    def __init__(self, knots: Floats) -> None:
        self._knots, self._widths, count = knots, np.diff(knots), len(knots)
        unit = np.eye(count)
        slopes = np.gradient(unit, knots, axis=0, edge_order=2)
        self._near = np.clip(np.arange(count - 1) - 1, 0, count - 4)[:, None] + np.arange(4)
        widths = self._widths[:, None]
        data = np.stack([unit[:-1], unit[1:], widths * slopes[:-1], widths * slopes[1:]], axis=2)
        self._cubics = np.take_along_axis(data, self._near[:, :, None], axis=1) @ _HERMITE

    def __call__(self, x: Floats) -> tuple[Integers, Floats]:
        """Return knots (points, 4), and weights (3, points, 4) for the value and two derivatives."""
        cell = np.clip(np.searchsorted(self._knots, x) - 1, 0, len(self._widths) - 1)
        width = self._widths[cell, None]
        t = (x - self._knots[cell])[:, None] / width
        a, b, c, d = self._cubics[cell].transpose(2, 0, 1)
        value, slope = a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)
        return self._near[cell], np.stack([value, slope / width, (2 * c + 6 * t * d) / width**2])


class Surfaces:
    """Functions on one tensor grid, `values` (functions, *knots): shape-preserving along its last
    axis, and cubic across the others."""

    def __init__(self, axes: list[Floats], values: Floats) -> None:
        self._counts = [len(knots) for knots in axes]
        self._across = [CubicWeights(knots) for knots in axes[:-1]]
        self._splines = RationalSplines(axes[-1], values.reshape(-1, self._counts[-1]))

    def __call__(
        self, functions: Integers, shares: Floats, points: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Mix `functions` in `shares`, both (points, mixed), at (points, dimensions).

        Return the values, the gradients and the Hessians.
        """
        count, size = points.shape
        lines, factors = functions, []
        for axis, weights in enumerate(self._across):
            near, factor = weights(points[:, axis])
            lines = (lines[:, :, None] * self._counts[axis] + near[:, None]).reshape(count, -1)
            factors.append(factor)
        along = self._splines(lines, points[:, -1:])

        def derivative(*axes: int) -> Floats:
            values = along[axes.count(size - 1)]
            for axis in reversed(range(size - 1)):
                weights = factors[axis][axes.count(axis)]
                values = np.einsum("pmk,pk->pm", values.reshape(count, -1, 4), weights)
            return np.einsum("pm,pm->p", values, shares)

        gradient = np.column_stack([derivative(i) for i in range(size)])
        hessian = np.array([[derivative(i, j) for i in range(size)] for j in range(size)])
        return derivative(), gradient, hessian.T
