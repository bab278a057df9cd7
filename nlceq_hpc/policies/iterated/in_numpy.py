"""Take the steps of `period.c` in NumPy, where there is no compiler or the fit is of a rare kind."""

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING
from nlceq_hpc.numerics.matrices import solve_each
from nlceq_hpc.policies.iterated.anchors import Anchors
from nlceq_hpc.policies.iterated.equations import PeriodEquations
from nlceq_hpc.policies.iterated.expected_fit import ExpectedFit

_SETTLED = 1e-7  # a relative step: taking it leaves about its square
_MOST_STEPS, _MOST_HALVINGS = 30, 4
_NUMBERS_AT_ONCE = 2**21


def solve(
    equations: PeriodEquations,
    fit: ExpectedFit,
    states: Floats,
    groups: Integers,
    start: Floats | Anchors,
    smoothing: float,
) -> Floats:
    if isinstance(start, Anchors):
        near, start = start.guesses(states)
        start = np.where(equations.signed & (start * near <= 0.3 * near * near), 0.3 * near, start)
    found = np.full(start.shape, np.nan)
    order = np.argsort(groups, kind="stable")
    at_once = max(_NUMBERS_AT_ONCE // start.shape[1] ** 2, 1)
    with np.errstate(all="ignore"):
        for first in range(0, len(order), at_once):
            rows = order[first : first + at_once]
            found[rows] = _newton(
                equations, fit, states[rows], groups[rows], start[rows], smoothing
            )
    found[np.abs(found) < 1e-13 * equations.least] = 0.0
    return found


def responses(
    equations: PeriodEquations, fit: ExpectedFit, states: Floats, groups: Integers, y: Floats
) -> Floats:
    _, direct, through, by_fitted = equations.linearised(fit, states, groups, y, NO_SMOOTHING)
    return _solved(equations, direct + through, by_fitted, y)[0].T


def _newton(
    equations: PeriodEquations,
    fit: ExpectedFit,
    states: Floats,
    groups: Integers,
    y: Floats,
    smoothing: float,
) -> Floats:
    """A step that does harm is halved."""
    found, rows = np.full(y.shape, np.nan), np.arange(len(y))
    last, bar, halvings = y, np.full(len(y), np.inf), np.zeros(len(y))
    for _ in range(_MOST_STEPS):
        residuals, direct, through = equations.linearised(fit, states, groups, y, smoothing)[:3]
        steps, norms = _solved(equations, direct + through, residuals[:, :, None], y)
        length = (np.abs(steps[:, :, 0]) / np.maximum(np.abs(y), equations.least)).max(axis=1)
        sound, ahead = np.isfinite(length + norms), y + steps[:, :, 0]
        ahead = np.where(equations.signed & ~(ahead * y > 0.1 * y * y), 0.1 * y, ahead)
        done = sound & (length <= _SETTLED)
        found[rows[done]] = ahead[done]
        back = ~sound | ((norms > bar) & (halvings < _MOST_HALVINGS))
        y, last = np.where(back[:, None], [(y + last) / 2, last], [ahead, y])
        going = ~done & (sound | (bar < np.inf))
        bar, halvings = np.where(back, bar, 2 * norms), (halvings + 1) * back
        if not going.any():
            break
        states, groups, y, last, rows, bar, halvings = (
            array[going] for array in (states, groups, y, last, rows, bar, halvings)
        )
    return found


def _solved(
    equations: PeriodEquations, matrix: Floats, right: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """Solve in relative changes, and return the largest scaled entry of `right` too."""
    sizes = np.maximum(np.abs(y), equations.least)
    matrix = matrix * sizes[:, None]
    scale = np.abs(matrix).sum(axis=2, keepdims=True) + 1e-300
    found = -solve_each(matrix / scale, right / scale) * sizes[:, :, None]
    return found, np.abs(right / scale).max(axis=(1, 2), initial=0)
