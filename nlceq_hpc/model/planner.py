"""Derive a planner's first-order conditions, and a quick test that they mark a maximum."""

from nlceq_hpc.model.calculus import gradient, shifted
from nlceq_hpc.model.definition import Equation, Model, Planner
from nlceq_hpc.model.expressions import LEAD, ZERO, Expr, apply, constant, total, variable

_LARGEST_CURVATURE_TEST = 8


def lagrangians(planner: Planner) -> tuple[Expr, Expr]:
    """Return a period's Lagrangian, and what the terminal value adds to the last period's.

    Multipliers are in current value.
    """
    priced: dict[bool, list[Expr]] = {False: [planner.objective], True: [planner.terminal or ZERO]}
    for constraint in planner.constraints:
        priced[constraint.terminal].append(variable(constraint.name) * constraint.slack)
    return total(priced[False]), planner.discount * total(priced[True])


def first_order_conditions(model: Model, planner: Planner) -> tuple[Equation, ...]:
    """Return one equation for each variable, in the variables' order."""
    period, closing = lagrangians(planner)
    slopes, closing_slopes = gradient(period), gradient(closing)
    lags = [slopes.get(lag, ZERO) for lag in model.dated(-1)]
    constraints = {constraint.name: constraint for constraint in planner.constraints}
    equations = []
    for item, tomorrow in zip(model.variables, shifted(lags, 1)):
        own = variable(item.name)
        if constraint := constraints.get(item.name):
            name, terminal = f"constraint {item.name}", constraint.terminal
            residual = constraint.slack
            residual = last = residual if constraint.equality else apply("min", own, residual)
        else:
            name, terminal = f"optimality of {item.name}", item.role == "terminal"
            today = slopes.get(own, ZERO)
            residual = today + planner.discount * tomorrow
            last = today + closing_slopes.get(own, ZERO)
        if terminal:  # unused until the last period
            residual = own - item.guess
        differs = planner.terminal is not None and last is not residual
        equations.append(Equation(name, residual, last if differs else None))
    return tuple(equations)


def curvature_tests(model: Model, lagrangian: Expr) -> list[Expr] | None:
    """Return the pivots of a period's Hessian, or None where there would be too many.

    If none is positive in any period, the Lagrangian is concave and the path is a maximum.
    """
    multipliers = {item.name for item in model.variables if item.role == "multiplier"}
    hessian = {}
    for choice, slope in gradient(lagrangian).items():
        if choice.name not in multipliers and not choice.flags & LEAD:
            row = gradient(slope).items()
            hessian[choice] = {by: entry for by, entry in row if by.name not in multipliers}
    pivots: list[Expr] = []
    seen: set[Expr] = set()
    for start, entries in hessian.items():
        if start in seen or not entries:
            continue
        group = [start]
        for member in group:
            group += [other for other in hessian.get(member, ()) if other not in group]
            if len(group) > _LARGEST_CURVATURE_TEST:
                return None
        seen.update(group)
        pivots += _pivots([[hessian.get(a, {}).get(b, ZERO) for b in group] for a in group])
    return pivots


def _pivots(matrix: list[list[Expr]]) -> list[Expr]:
    size = len(matrix)
    for k in range(size):
        # Constant returns to scale make a pivot zero, and rounding must not tip it over.
        matrix[k][k] = matrix[k][k] * (1 + 1e-7) - constant(1e-13)
    for k in range(size):
        for i in range(k + 1, size):
            ratio = matrix[k][i] / matrix[k][k]
            for j in range(i, size):
                matrix[i][j] = matrix[i][j] - ratio * matrix[k][j]
    return [matrix[k][k] for k in range(size)]
