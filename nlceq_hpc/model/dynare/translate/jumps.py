"""Bridge the jump of an equation that differs between OccBin's regimes where they meet.

Beside a jump, some states have no consistent regime: each leads to the other. There the economy
rests on the threshold, and its equation is a weighted mean of those of the two regimes.
"""

from dataclasses import replace

import numpy as np

from nlceq_hpc.model.calculus import evaluate, gradient, rewrite, symbols, terms, walk
from nlceq_hpc.model.dynare.translate.equations import DATED, Condition
from nlceq_hpc.model.dynare.translate.guesses import Guesses
from nlceq_hpc.model.expressions import KINK, ONE, PARAMETER, STEADY, ZERO, Expr, apply, variable

_WIDTH = 1e-4  # of the size of the terms that the regime's condition compares
_LEAST_JUMP = 1e-4


def bridged(
    conditions: list[Condition], guesses: Guesses
) -> tuple[list[Condition], list[Condition]]:
    """Return the conditions with bridges, and for each weight a condition that bears its name."""
    residuals = [condition.residual for condition in conditions]
    flags = dict.fromkeys(item.args[0] for item in walk(residuals, KINK) if item.op == "select")
    jumping = {flag: rows for flag in flags if (rows := _jumps(residuals, flag, guesses))}
    conditions, weights = list(conditions), []
    for number, (flag, rows) in enumerate(jumping.items(), 1):
        name = f"_weight{number}"
        size = max(abs(guesses.of(term)) for term in terms(flag)) or 1.0
        # The weight rises from 0 to 1 over the width. Written so, its equation has no steep slope.
        weight = apply("min", apply("max", (1 - _WIDTH) * variable(name) + flag / size, ZERO), ONE)
        weights.append(Condition(name, variable(name) - weight, conditions[rows[0]].at))
        guesses.levels[name] = float(guesses.of(flag) > 0)
        for row in rows:
            residual = conditions[row].residual
            jump = _in_regime([residual], flag, 1)[0] - _in_regime([residual], flag, 2)[0]
            # Added to the choice, and not in its place, so that each regime linearises as before.
            bridge = apply("select", flag, weight - 1, weight) * jump
            conditions[row] = replace(conditions[row], residual=residual + bridge)
    return conditions, weights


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
    point = np.array([float(guesses[leaf]) for leaf in place])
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
