"""Chord steps for a system with one large block, whose factors cost far more than its residuals.

Every node shares the factors of one solved path, so a step is a few matrix products across nodes.
The result is only a guess: Newton's kernel checks it, and finishes the nodes that are left.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.newton.blocks import System
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import SMOOTHING, gradient
from nlceq_hpc.model.expressions import Expr, exogenous, variable

# Below Newton's own tolerance, since these steps do not square the error that is left.
_TOLERANCE = 2e-12
_MOST_STEPS = 40
_PATIENCE = 3  # steps in a row that gain less than half
_SAME = 1e-4  # periods whose factors agree this closely share them
_MOST_BYTES = 2**28
_NUMBERS_AT_ONCE = 2**20


class Form:
    """One form of a period's equations. Paths here are (periods, columns, nodes)."""

    def __init__(self, system: System, equations: Sequence[Expr], smoothing: float) -> None:
        dated = [[variable(name, shift) for name in system.unknowns] for shift in (-1, 0, 1)]
        place = {item: k for group in dated for k, item in enumerate(group)}
        inputs = [[exogenous(name, shift) for name in system.inputs] for shift in (0, 1)]
        slopes = {
            (row, place[by], by.shift): slope
            for row, residual in enumerate(equations)
            for by, slope in gradient(residual).items()
        }
        self.rows, self.columns, self.shifts = np.array(list(slopes)).T
        groups = [*dated, *inputs, [SMOOTHING]]
        self.residuals = Program(equations, groups, system.constants)
        self.slopes = Program(list(slopes.values()), groups, system.constants)
        self.size, self.smoothing = len(equations), np.array([smoothing])

    def point(self, y: Floats, z: Floats) -> list[Floats]:
        parts = y[:-2], y[1:-1], y[2:], z[:-1], z[1:]
        return [*(part.transpose(0, 2, 1) for part in parts), self.smoothing]

    def matrix(self, slopes: Floats, shift: int) -> Floats:
        matrix, chosen = np.zeros((self.size, self.size)), self.shifts == shift
        matrix[self.rows[chosen], self.columns[chosen]] = slopes[chosen]
        return matrix


@dataclass(frozen=True)
class _Period:
    """A period's step is -inverse (f - lead @ tomorrow's) - response @ yesterday's states' step."""

    inverse: Floats
    response: Floats
    lead: Any


@dataclass(frozen=True)
class Chord:
    """`rule` (unknowns, unknowns) closes a path, and `weights` is (periods, equations, 1)."""

    forms: Sequence[Form]
    rule: Floats
    weights: Floats
    positive: Integers
    states: Integers
    periods: list[_Period]

    @classmethod
    def about(
        cls,
        forms: Sequence[Form],
        rule: Floats,
        weights: Floats,
        positive: Integers,
        *node: Floats,
    ) -> "Chord | None":
        """Factor at a node, given as for `improve`. None if its path is not solved, or singular."""
        states = np.unique(np.concatenate([form.columns[form.shifts < 0] for form in forms]))
        chord = cls(forms, rule, weights.T[:, :, None], positive, states, [])
        y, z, after = _across_nodes(*node)
        if not chord._largest(chord._residuals(y, z, after))[0] < 1e-4:
            return None
        try:
            return chord if chord._factor(y, z) else None
        except np.linalg.LinAlgError:
            return None

    def _factor(self, y: Floats, z: Floats) -> bool:
        from scipy.sparse import csr_array

        usual, last = self.forms
        slopes = [*usual.slopes(*usual.point(y[:-1], z[:-1]))[:, 0]]
        slopes += [*last.slopes(*last.point(y[-3:], z[-2:]))[:, 0]]
        onward, held, steady_at = self.rule[:, self.states], 0, None
        for t in reversed(range(len(slopes))):
            if steady_at is not None and _same(slopes[t], steady_at):
                self.periods.append(self.periods[-1])
                continue
            form = last if t == len(slopes) - 1 else usual
            lead, today = csr_array(form.matrix(slopes[t], 1)), form.matrix(slopes[t], 0)
            today[:, self.states] += lead @ onward
            inverse = np.linalg.inv(today * self.weights[t]) * self.weights[t].T
            response = inverse @ form.matrix(slopes[t], -1)[:, self.states]
            steady_at = slopes[t] if form is usual and _same(-response, onward) else None
            onward = -response
            self.periods.append(_Period(inverse, response, lead))
            held += inverse.nbytes + response.nbytes
            if held > _MOST_BYTES or not np.isfinite(inverse).all():
                return False
        self.periods.reverse()
        return True

    def improve(
        self, given: Floats, guess: Floats, before: Floats, after: Floats, forcing: Floats | None
    ) -> Floats:
        """Return better guesses (nodes, periods, unknowns). The arguments are `Newton.solve`'s."""
        periods, size = len(self.periods), len(self.rule)
        result = np.empty((periods, size, len(given)))
        force: Floats = np.empty((0, 0, len(given)))
        if forcing is not None:
            force = np.broadcast_to(forcing, (len(given), periods, size)).transpose(1, 2, 0)
        width = max(16, _NUMBERS_AT_ONCE // (periods * size))
        for start in range(0, len(given), width):
            some = slice(start, start + width)
            nodes = _across_nodes(given[some], guess, before[some], after[some])
            with np.errstate(all="ignore"):
                result[:, :, some] = self._iterate(*nodes, force[:, :, some])
        return result.transpose(2, 0, 1)

    def _iterate(self, y: Floats, z: Floats, after: Floats, force: Floats) -> Floats:
        """A node that stalls far from a solution, as at a kink, keeps the guess that it had."""
        result, nodes = y[1:-1].copy(), np.arange(y.shape[2])
        first, best, stalls = None, np.full(len(nodes), np.inf), np.zeros(len(nodes), dtype=int)
        for steps_left in reversed(range(_MOST_STEPS)):
            residuals = self._residuals(y, z, after)
            if force.size:
                residuals += force
            largest = self._largest(residuals)
            first = largest if first is None else first
            stalls = np.where(largest < best / 2, 0, stalls + 1)
            best = np.fmin(best, largest)
            going = (largest > _TOLERANCE) & (stalls < _PATIENCE) & (steps_left > 0)
            if not going.all():
                better = ~going & (largest < 1e-3 * first[nodes])
                result[:, :, nodes[better]] = y[1:-1, :, better]
                if not going.any():
                    break
                y, z, after, force, residuals, nodes, best, stalls = (
                    np.compress(going, array, axis=-1)
                    for array in (y, z, after, force, residuals, nodes, best, stalls)
                )
            self._step(y[1:-1], residuals)
        return result

    def _residuals(self, y: Floats, z: Floats, after: Floats) -> Floats:
        y[-1] = after + self.rule[:, self.states] @ y[-2, self.states]
        residuals = np.empty_like(y[1:-1])
        out, (usual, last) = residuals.transpose(0, 2, 1), self.forms
        usual.residuals(*usual.point(y[:-1], z[:-1]), out=out[:-1])
        last.residuals(*last.point(y[-3:], z[-2:]), out=out[-1:])
        return residuals

    def _largest(self, residuals: Floats) -> Floats:
        return np.max([np.abs(f * w).max(axis=0) for f, w in zip(residuals, self.weights)], axis=0)

    def _step(self, path: Floats, work: Floats) -> None:
        """Turn the residuals in `work` into minus the step, and take it."""
        for t, period in reversed(list(enumerate(self.periods))):
            later = period.lead @ work[t + 1] if t + 1 < len(work) else 0.0
            np.matmul(period.inverse, work[t] - later, out=work[t])
        for t, period in enumerate(self.periods):
            if t:
                work[t] -= period.response @ work[t - 1, self.states]
            least = 0.1 * path[t, self.positive]
            path[t] -= work[t]
            path[t, self.positive] = np.maximum(path[t, self.positive], least)


def _across_nodes(
    given: Floats, guess: Floats, before: Floats, after: Floats
) -> tuple[Floats, Floats, Floats]:
    y = np.empty((len(guess) + 2, guess.shape[1], len(given)))
    y[0], y[1:-1] = before[:, 0].T, guess[:, :, None]
    return y, np.ascontiguousarray(given.transpose(1, 2, 0)), after[:, 0].T


def _same(a: Floats, b: Floats) -> bool:
    floor = 1e-3 * np.abs(b).max(axis=-1, keepdims=True, initial=0) if b.ndim > 1 else 1e-9
    return bool((np.abs(a - b) <= _SAME * (np.abs(b) + floor)).all())
