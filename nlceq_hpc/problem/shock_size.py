"""Tell when a Dynare file's shocks are sized for a linear solution, as `stderr 1` for one percent.

The test is what one shock does on impact. A persistent state may pilot_histories far, and its first-order
spread cross zero, on shocks that are small: that is a matter for the domain, and not for the file.
"""

import numpy as np

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.model.calculus import evaluate, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import VARYING, Expr, symbol
from nlceq_hpc.steady_state.equations import dated_symbols, steady_symbols
from nlceq_hpc.steady_state.search import steady_state

_LEAST_PERCENT = 0.1  # a smaller standard deviation is hardly meant as a percentage
_LARGE = 1 / 3  # three such steps take a positive quantity to zero
_STEP = 1e-6


def oversized_shocks(model: Model) -> str | None:
    """Return a warning if one standard deviation moves a quantity by a third of itself or more."""
    suspects = np.flatnonzero(np.array(model.deviations) >= _LEAST_PERCENT)
    if not (model.dynare and len(suspects)):
        return None
    try:
        moves = _relative_moves(model, suspects)
    except InputError:  # there is no first-order solution to have sized them for
        return None
    if not (large := [model.shocks[k] for k in suspects[moves >= _LARGE]]):
        return None
    return (
        f"the shocks look sized for a linear solution: one standard deviation of {listing(large)} "
        f"moves a quantity in the model by {moves.max():.0%} at once. A global solution takes "
        "that literally. If they are in percent, set model.shock_scale = 0.01, which multiplies "
        "every standard deviation"
    )


def _relative_moves(model: Model, shocks: np.ndarray) -> np.ndarray:
    """For each shock, the largest first-order change of an exponent, or of a base's logarithm."""
    roots = [item.residual for item in model.equations]
    roots += [state.law for state in model.states if state.law]
    nodes = walk(roots, VARYING)
    inner = {item.args[0] for item in nodes if item.op == "pow"}
    outer = (item for item in nodes if item.op != "exp" or item not in inner)
    curved = dict(filter(None, map(_curved, outer)))
    if not curved:
        return np.zeros(len(shocks))
    steady, linear = steady_state(model), first_order(model).require("this test")
    # The last column is the steady state.
    steps = np.zeros((len(model.shocks), len(shocks) + 1))
    steps[shocks, np.arange(len(shocks))] = _STEP * np.array(model.deviations)[shocks]
    today = linear.impact @ steps
    tomorrow, first = linear.transition @ today, len(model.carried)
    moved = linear.rule @ today
    changes = 0 * moved, moved, linear.rule @ tomorrow, today[first:], tomorrow[first:]
    values: dict[Expr, object] = dict(model.constants)
    values |= zip(steady_symbols(model), steady.point[-1])
    values |= zip((symbol("shock", name) for name in model.shocks), steps)
    for group, levels, change in zip(dated_symbols(model), steady.point, changes):
        values |= zip(group, levels[:, None] + change)
    found = np.array([x + np.zeros(steps.shape[1]) for x in evaluate(list(curved), values)])
    sizes = np.where(list(curved.values()), np.abs(found[:, -1]), 1.0)
    moves = np.abs(found[:, :-1] - found[:, -1:]) / np.where(sizes > 0, sizes, np.inf)[:, None]
    # A shock to volatility is large in earnest, and moves no choice at first order.
    felt = np.abs(moved[:, :-1]).max(axis=0) > 1e-10 * np.abs(today[:, :-1]).max(axis=0)
    return felt * np.nan_to_num(moves).max(axis=0) / _STEP


def _curved(item: Expr) -> tuple[Expr, bool] | None:
    """Return the argument of a function that bends, and whether it must keep its sign."""
    if item.op == "pow":
        base, power = item.args
        if base.op == "exp" or power.flags & VARYING:  # as in exp(e)^sigma, which is exp(sigma e)
            return item, True
        whole = power.op == "const" and power.value >= 0 and power.value.is_integer()
        return None if whole else (base, True)
    if item.op in ("exp", "log", "sqrt", "div"):
        return item.args[-1], item.op != "exp"
    return None
