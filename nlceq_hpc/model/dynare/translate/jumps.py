"""Bridge the jump of an equation that differs between OccBin's regimes where they meet.

Beside a jump, some states have no consistent regime: each leads to the other. A steep ramp in its
place lets the economy rest on the threshold, with an equation between those of the two regimes.
"""

from dataclasses import replace

import numpy as np

from nlceq_hpc.model.calculus import evaluate, gradient, rewrite, symbols, terms, walk
from nlceq_hpc.model.dynare.translate.equations import DATED, Condition
from nlceq_hpc.model.dynare.translate.guesses import Guesses
from nlceq_hpc.model.expressions import KINK, PARAMETER, STEADY, ZERO, Expr, apply, constant

_WIDTH = 1e-4  # of the size of the terms that the regime's condition compares
_LEAST_JUMP = 1e-4


def bridged(
    conditions: list[Condition], guesses: Guesses
) -> tuple[list[Condition], list[Condition]]:
    """Return the conditions with ramps, and those of them that jumped."""
    residuals = [condition.residual for condition in conditions]
    flags = dict.fromkeys(item.args[0] for item in walk(residuals, KINK) if item.op == "select")
    jumping = {flag: rows for flag in flags if (rows := _jumps(residuals, flag, guesses))}
    conditions = list(conditions)
    for flag, rows in jumping.items():
        width = _WIDTH * (max(abs(guesses.of(term)) for term in terms(flag)) or 1.0)
        ramp = apply("min", apply("max", flag, ZERO), constant(width)) / width
        for row in rows:
            residual = conditions[row].residual
            jump = _in_regime([residual], flag, 1)[0] - _in_regime([residual], flag, 2)[0]
            # Added to the choice, and not in its place, so that each regime linearises as before.
            bridge = apply("select", flag, ramp - 1, ramp) * jump
            conditions[row] = replace(conditions[row], residual=residual + bridge)
    return conditions, [conditions[row] for row in sorted(set().union(*jumping.values()))]


def _in_regime(residuals: list[Expr], flag: Expr, side: int) -> list[Expr]:
    def choose(item: Expr, arguments: tuple[Expr, ...]) -> Expr | None:
        return arguments[side] if item.op == "select" and item.args[0] is flag else None

    return rewrite(residuals, choose, KINK)


def _jumps(residuals: list[Expr], flag: Expr, guesses: Guesses) -> list[int]:
    """Find a point on the threshold that solves the relaxed regime, and try the other on it."""
    system = [*_in_regime(residuals, flag, 2), flag]
    place = {leaf: column for column, leaf in enumerate(symbols(residuals, DATED))}
    fixed = {leaf: guesses[leaf] for leaf in symbols(residuals, PARAMETER | STEADY)}
    slopes = {
        (row, place[leaf]): slope
        for row, residual in enumerate(system)
        for leaf, slope in gradient(residual, DATED).items()
    }
    point = np.array([guesses[leaf] for leaf in place])
    size = np.where(np.abs(point) > 1e-9, np.abs(point), 0.1)
    point += 0.02 * size * np.random.default_rng(0).uniform(-1, 1, len(point))
    for _ in range(30):
        values = fixed | dict(zip(place, point))
        gaps, jacobian = np.array(evaluate(system, values)), np.zeros((len(system), len(place)))
        jacobian[tuple(np.array(list(slopes)).T)] = evaluate(list(slopes.values()), values)
        if not (np.isfinite(gaps).all() and np.isfinite(jacobian).all()):
            break
        scales = np.abs(jacobian) @ size
        if (np.abs(gaps) <= 1e-10 * scales).all():
            other = np.abs(evaluate(_in_regime(residuals, flag, 1), values))
            return np.flatnonzero(other > _LEAST_JUMP * scales[:-1]).tolist()
        point -= size * np.linalg.lstsq(jacobian * size, gaps)[0]
    return []
