"""Find the variables that follow exogenous processes, and solve their equations for them.

As a lag and a shock, a process would take two dimensions of the grid. As a state it takes one.
"""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

from nlceq_hpc.model.calculus import gradient, substitute, symbols, walk
from nlceq_hpc.model.dynare.translate.equations import DATED, Condition
from nlceq_hpc.model.expressions import (
    FUTURE,
    KINK,
    NOW,
    STEADY,
    ZERO,
    Expr,
    apply,
    total,
    variable,
)
from nlceq_hpc.model.tracing import numbers


class Process(NamedTuple):
    """A variable's value from shocks, lags and earlier processes; and the equation that says so."""

    value: Expr
    row: int


def find_processes(
    conditions: list[Condition], guesses: Mapping[Expr, float], steady_known: bool
) -> dict[str, Process]:
    """Return the processes that make the state space smallest, each after those that it uses."""
    leaves = [symbols(condition.parts, DATED) for condition in conditions]
    found = _recursive_part(
        conditions, leaves, guesses, FUTURE if steady_known else FUTURE | STEADY
    )
    users = defaultdict(list)
    for name, process in found.items():
        for leaf in leaves[process.row]:
            if leaf.op == "variable":
                users[leaf.name].append(name)

    def without(names: list[str]) -> dict[str, Process]:
        dropped = set(names)
        for name in names:
            fresh = set(users.get(name, ())) - dropped
            dropped |= fresh
            names.extend(fresh)
        return {name: process for name, process in found.items() if name not in dropped}

    found = without([name for name in users if name not in found])
    past = [[leaf for leaf in row if leaf.shift < 0 or leaf.op == "exogenous"] for row in leaves]
    rows = {process.row for process in found.values()}
    lagged = {leaf.name for row, part in enumerate(past) if row not in rows for leaf in part}
    count = _count_states(found, past)
    for name in reversed(list(found)):
        if name not in found:
            continue
        own = past[found[name].row]
        driven = any(leaf.op == "exogenous" for leaf in own) and any(leaf.shift for leaf in own)
        if driven and name not in lagged:
            continue
        # At a tie, only a process with shocks and a memory stays one.
        fewer = without([name])
        if (new_count := _count_states(fewer, past)) + driven <= count:
            found, count = fewer, new_count
            lagged.update(leaf.name for leaf in own)
    # A model needs a variable to solve for.
    return without([list(found)[-1]]) if len(found) == len(conditions) else found


def _count_states(processes: dict[str, Process], past: list[list[Expr]]) -> int:
    rows = {process.row for process in processes.values()}
    depth = dict.fromkeys(processes, 1)
    for row, leaves in enumerate(past):
        for leaf in leaves:
            today = row not in rows and (leaf.op == "exogenous" or leaf.name in processes)
            depth[leaf.name] = max(depth.get(leaf.name, 0), max(-leaf.shift, 0) + today)
    return sum(depth.values())


def _recursive_part(
    conditions: list[Condition],
    leaves: list[list[Expr]],
    guesses: Mapping[Expr, float],
    barred: int,
) -> dict[str, Process]:
    """Solve, one after another, the backward-looking equations that have one unknown of today."""
    unknowns: dict[int, set[str]] = {}
    rows_of = defaultdict(list)
    for row, condition in enumerate(conditions):
        if not condition.bounded and not condition.residual.flags & barred:
            unknowns[row] = {leaf.name for leaf in leaves[row] if leaf.flags & NOW}
            for name in unknowns[row]:
                rows_of[name].append(row)
    found: dict[str, Process] = {}
    ready = deque(row for row, names in unknowns.items() if len(names) == 1)
    while ready:
        row = ready.popleft()
        for name in list(unknowns[row]):
            value = _solve(conditions[row].residual, variable(name), guesses)
            if value is not None and math.isfinite(numbers([value], guesses)[0]):
                found[name] = Process(value, row)
                for other in rows_of[name]:
                    unknowns[other].discard(name)
                    if len(unknowns[other]) == 1:
                        ready.append(other)
    return found


def _solve(residual: Expr, unknown: Expr, guesses: Mapping[Expr, float]) -> Expr | None:
    """Undo the operations around the unknown, and then solve what is left if it is linear."""
    holders = {unknown}
    for item in walk([residual], NOW):
        if holders.intersection(item.args):
            holders.add(item)
    left, right = residual, ZERO
    while left is not unknown:
        places = [place for place, argument in enumerate(left.args) if argument in holders]
        if len(places) > 1:
            slope = gradient(left, NOW).get(unknown, ZERO)
            jumps = any(item.op == "positive" and item in holders for item in walk([left], NOW))
            if left.flags & KINK or jumps or unknown in symbols([slope], NOW):
                return None
            return (right - substitute([left], {unknown: ZERO})[0]) / slope
        undone = _undo(left, places[0], right, guesses)
        if undone is None:
            return None
        left, right = left.args[places[0]], undone
    return right


def _undo(item: Expr, place: int, value: Expr, guesses: Mapping[Expr, float]) -> Expr | None:
    """Return the argument at `place` for which `item` equals `value`."""
    others = item.args[:place] + item.args[place + 1 :]
    match item.op:
        case "add":
            return total([value, *(-other for other in others)])
        case "neg":
            return -value
        case "mul":
            return value / others[0]
        case "div":
            return others[0] / value if place else value * others[0]
        case "exp" | "log":
            return apply("log" if item.op == "exp" else "exp", value)
        case "sqrt":
            return value * value
        case "pow" if place:
            return apply("log", value) / apply("log", others[0])
        case "pow" if numbers(item.args[:1], guesses)[0] > 0:
            # A whole power has a negative root too, which a shock might reach.
            whole = numbers(others, guesses)[0].is_integer()
            return None if whole else value ** (1 / others[0])
    return None
