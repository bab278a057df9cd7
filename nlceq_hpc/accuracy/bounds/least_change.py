"""Find the least change to a policy's values at which some equations and inequalities hold.

Each step takes the minimum-norm solution of the linearised equations (Gauss-Newton), so the
linear system has a row for each equation, however many quadrature nodes there are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.integration.next_period import Formulas, Outlook
from nlceq_hpc.model.calculus import gradient
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import LEAD, NOW, Expr, variable

_STEPS = 200
_FULL_STEPS = 8
_ROUNDING = 2e-13
_RIDGE = 1e-14


@dataclass(frozen=True)
class Change:
    """`deltas` (points, unknowns) are today's variables, then tomorrow's node by node.

    `size` is their norm, without the free ones. `tight` (points, inequalities) marks equality.
    """

    deltas: Floats
    size: Floats
    solved: Booleans
    tight: Booleans


class Nearest:
    """`equations` are zero in expectation, and `inequalities` zero or more.

    Today's variables at the places `moved` cost their square; those at `free` cost nothing.
    Tomorrow's variables at `leads` cost their square at each node.
    """

    def __init__(
        self,
        model: Model,
        constants: Mapping[Expr, float],
        equations: Sequence[Expr],
        inequalities: Sequence[Expr],
        moved: Sequence[int],
        free: Sequence[int] = (),
        leads: Sequence[int] = (),
        settings: Sequence[Expr] = (),
    ) -> None:
        self.today, self.leads, self._free = [*free, *moved], list(leads), len(free)
        self._equations, self.rows = len(equations), len(equations) + len(inequalities)
        roots, names = [*equations, *inequalities], model.variable_names
        slopes = [gradient(root, NOW | LEAD) for root in roots]
        self._places, self._slopes = [], []
        for shift, places in enumerate((self.today, self.leads)):
            column = {variable(names[k], shift): place for place, k in enumerate(places)}
            entries = {
                (row, column[by]): slope
                for row, found in enumerate(slopes)
                for by, slope in found.items()
                if by in column
            }
            self._places.append(np.array([*entries], dtype=int).reshape(-1, 2).T)
            self._slopes.append(Formulas(model, constants, [*entries.values()], leads, settings))
        self._values = Formulas(model, constants, roots, leads, settings)

    def numbers(self, nodes: int) -> int:
        """How many numbers one point's matrices hold."""
        today, ahead = (places.shape[1] for places in self._places)
        return (self.rows + self._free) ** 2 + nodes * (today + ahead)

    def moved(self, outlook: Outlook, steps: Floats) -> Outlook:
        """Add (points, unknowns) to the variables."""
        today = outlook.today.copy()
        today[:, self.today] += steps[:, : len(self.today)]
        ahead = outlook.ahead + steps[:, len(self.today) :].reshape(outlook.ahead.shape)
        return replace(outlook, today=today, ahead=ahead)

    def __call__(
        self,
        outlook: Outlook,
        units: Floats,
        settings: Floats | None = None,
        exact: bool = True,
        ceiling: Floats | None = None,
    ) -> Change:
        """`units` (points, unknowns) turn deltas into steps. A search ends above its `ceiling`."""
        count = len(units)
        settings = np.zeros((count, 0)) if settings is None else settings
        deltas, last = np.zeros_like(units), np.zeros_like(units)
        aimed, pace = np.zeros_like(units), np.ones((count, 1))
        prices, tight = np.zeros((count, self.rows)), np.zeros((count, self.rows), dtype=bool)
        tight[:, : self._equations] = True
        solved, left = np.zeros(count, dtype=bool), np.arange(count)
        with np.errstate(all="ignore"):
            for step in range(_STEPS):
                now = deltas[left]
                at = now if exact else np.zeros_like(now)
                there = self.moved(outlook[left], at * units[left])
                linear = self._linearised(there, units[left], settings[left])
                target = linear.times(at) - linear.values
                new, price = linear.least(target, tight[left], prices[left])

                size = np.linalg.norm(new[:, self._free :], axis=1)
                noise = _ROUNDING + 1e-9 * size[:, None]
                gaps = linear.times(new) - target
                wanted = np.where(tight[left], price * linear.lengths > -noise, gaps < -noise)
                wanted[:, : self._equations] = True
                missed = np.abs(linear.times(now) - target) * tight[left]
                done = linear.finite & (wanted == tight[left]).all(axis=1)
                done &= (missed <= 10 * noise).all(axis=1)
                done &= np.linalg.norm((new - now)[:, self._free :], axis=1) <= 1e-6 * size + 1e-11

                good, bad = left[linear.finite], left[~linear.finite]
                if step >= _FULL_STEPS:
                    pace[left] = _aitken(pace[left], aimed[left], new - now)
                aimed[left] = new - now
                new = now + pace[left] * (new - now)
                deltas[bad] = (deltas[bad] + last[bad]) / 2  # back towards the equations' domain
                last[good] = now[linear.finite]
                for kept, found in ((deltas, new), (prices, price), (tight, wanted)):
                    kept[good] = found[linear.finite]
                solved[left] = done
                hopeless = ~linear.finite & (step == 0)
                deltas[left[hopeless]] = np.nan
                if ceiling is not None:
                    hopeless |= linear.finite & (size > ceiling[left])
                if not len(left := left[~done & ~hopeless]):
                    break
            size = np.linalg.norm(deltas[:, self._free :], axis=1)
        return Change(deltas, size, solved, tight[:, self._equations :])

    def _linearised(self, outlook: Outlook, units: Floats, settings: Floats) -> "_Linear":
        (rows, columns), slopes = self._places[0], self._slopes[0].expected(outlook, settings)
        if self.leads:
            nodes = np.arange(outlook.chances.shape[1])[:, None]
            later = len(self.today) + nodes * len(self.leads) + self._places[1][1]
            rows = np.concatenate([rows, np.tile(self._places[1][0], len(nodes))])
            columns = np.concatenate([columns, later.ravel()])
            parts = self._slopes[1].weighted(outlook, settings)
            slopes = np.hstack([slopes, parts.reshape(len(units), -1)])
        values = self._values.expected(outlook, settings)
        slopes *= units[:, columns]
        return _Linear(values, slopes, rows, columns, units.shape[1], self._free)


def _aitken(pace: Floats, before: Floats, after: Floats) -> Floats:
    """Rescale the step from the last two aims: where errors are large, full steps overshoot."""
    turn = after - before
    best = -pace * (before * turn).sum(1, keepdims=True) / (turn * turn).sum(1, keepdims=True)
    return np.clip(np.where(best > 0, best, 0.5), 0.02, 1.5)


class _Linear:
    """All points' Jacobians as one sparse matrix, with each row scaled to length one."""

    def __init__(
        self,
        values: Floats,
        slopes: Floats,
        rows: np.ndarray,
        columns: np.ndarray,
        width: int,
        free: int,
    ) -> None:
        from scipy.sparse import csr_array

        count, height = values.shape
        self.finite = np.isfinite(values.sum(axis=1) + (slopes**2).sum(axis=1))
        values[~self.finite], slopes[~self.finite] = 0.0, 0.0
        points = np.arange(count)[:, None]
        squares = np.bincount((points * height + rows).ravel(), (slopes**2).ravel(), values.size)
        self.lengths = np.sqrt(np.where(squares > 0, squares, 1.0)).reshape(values.shape)
        self.values, slopes = values / self.lengths, slopes / self.lengths[:, rows]

        self._border = np.zeros((count, height, free))
        self._border[:, rows[columns < free], columns[columns < free]] = slopes[:, columns < free]
        order = np.flatnonzero(columns >= free)
        order = order[np.argsort(rows[order], kind="stable")]
        ends = np.tile(np.bincount(rows[order], minlength=height), count).cumsum()
        layout = (points * width + columns[order]).ravel(), np.concatenate([[0], ends])
        self._matrix = csr_array((slopes[:, order].ravel(), *layout), (values.size, count * width))

    def times(self, deltas: Floats) -> Floats:
        free = deltas[:, : self._border.shape[2], None]
        product = (self._matrix @ deltas.ravel()).reshape(self.values.shape)
        return product + (self._border @ free)[:, :, 0]

    def least(self, target: Floats, tight: Booleans, prices: Floats) -> tuple[Floats, Floats]:
        """Return the least deltas that meet the tight rows' targets, and those rows' multipliers.

        Solving for the change from the last `prices` removes the rounding of the earlier steps.
        """
        count, height, free = self._border.shape
        gram = (self._matrix @ self._matrix.T).tocoo()
        system = np.zeros((count, height + free, height + free))
        system[gram.row // height, gram.row % height, gram.col % height] = gram.data
        system[:, :height, height:] = self._border
        system[:, height:, :height] = self._border.transpose(0, 2, 1)
        used = np.hstack([tight, np.ones((count, free), dtype=bool)])
        system *= used[:, :, None] & used[:, None, :]
        diagonal = np.arange(height + free)
        ridge = np.where(diagonal < height, _RIDGE, -_RIDGE)
        system[:, diagonal, diagonal] += np.where(used, ridge, 1.0)

        known = np.hstack([prices * self.lengths * tight, np.zeros((count, free))])
        right = np.hstack([target * tight, np.zeros((count, free))])
        right -= (system @ known[:, :, None])[:, :, 0] - ridge * known
        found = known + np.linalg.solve(system, right[:, :, None])[:, :, 0]
        deltas = (self._matrix.T @ found[:, :height].ravel()).reshape(count, -1)
        deltas[:, :free] = found[:, height:]
        return deltas, found[:, :height] / self.lengths
