"""Group blocks of the same shape, so that each shape is differentiated and compiled once."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.newton.blocks import Block, Structure, System
from nlceq_hpc.model.calculus import SMOOTHING, evaluate, rewrite, walk
from nlceq_hpc.model.expressions import VARYING, ZERO, Expr, apply, parameter, symbol


@dataclass
class Member:
    """One block of a shape. `columns` are its own unknowns, then the others that it reads."""

    block: Block
    columns: list[int]
    shared_rows: list[int]
    constants: list[Expr]


@dataclass
class Shape:
    """Expressions in symbols named for places in `Member.columns` and `Member.constants`.

    Each form lists a block's equations, its shares of border equations, its share of the
    objective, and its monitors.
    """

    forms: tuple[list[Expr], list[Expr]]
    members: list[Member] = field(default_factory=list)

    def values(self, roots: list[Expr], system: System) -> Floats:
        """Evaluate functions of the constants for every member: (members, roots)."""
        flat = [item for member in self.members for item in member.constants]
        table = np.array(evaluate(flat, system.constants)).reshape(len(self.members), -1)
        slots = {parameter(str(slot)): column for slot, column in enumerate(table.T)}
        result = np.empty((len(self.members), len(roots)))
        for column, value in enumerate(evaluate(roots, slots)):
            result[:, column] = value
        return result


@functools.lru_cache(maxsize=8)
def group_shapes(system: System, structure: Structure) -> list[Shape]:
    """A column counts through the unknowns, and on through the inputs."""
    place = {("variable", name): index for index, name in enumerate(system.unknowns)}
    place |= {("exogenous", name): len(place) + index for index, name in enumerate(system.inputs)}
    shapes: dict[Any, Shape] = {}
    for block in structure.blocks:
        shared_rows = sorted(row for row in block.shares if row >= 0)
        forms = [_listed(system, block, shared_rows, form) for form in (0, 1)]
        signature, columns, constants = _signature(forms[0] + forms[1], block.unknowns, place)
        positive = tuple(system.unknowns[i] in system.positive for i in block.unknowns)
        key = (signature, positive, len(shared_rows), len(forms[0]))
        if key not in shapes:
            shapes[key] = Shape((forms[0], forms[1]))
        shapes[key].members.append(Member(block, columns, shared_rows, constants))
    for shape in shapes.values():
        _generalise(shape, place)
    return list(shapes.values())


def _listed(system: System, block: Block, shared_rows: list[int], form: int) -> list[Expr]:
    own = [system.equations[form][row] for row in block.equations]
    shares = [block.share(row, form) for row in (*shared_rows, -1)]
    padding = [ZERO] * (len(block.monitors[1 - form]) - len(block.monitors[form]))
    return [*own, *shares, *block.monitors[form], *padding]


def _is_slot(parent: Expr | None, position: int, argument: Expr) -> bool:
    """A constant may differ between members, unless it decides what code is written."""
    if argument.flags & VARYING or argument is ZERO:
        return False
    exponent = parent and parent.op == "pow" and position and argument.op == "const"
    return not (exponent and (argument.value.is_integer() or abs(argument.value) == 0.5))


def _signature(
    roots: list[Expr], unknowns: list[int], place: dict[tuple[str, str], int]
) -> tuple[tuple[Any, ...], list[int], list[Expr]]:
    columns = {unknown: index for index, unknown in enumerate(unknowns)}
    constants: dict[Expr, int] = {}
    number: dict[Expr, int] = {}
    signature: list[Any] = []

    def cite(parent: Expr | None, position: int, argument: Expr) -> Any:
        if argument.flags & VARYING:
            return number[argument]
        if _is_slot(parent, position, argument):
            return -1 - constants.setdefault(argument, len(constants))
        return repr(argument.value)

    for item in walk(roots, VARYING):
        number[item] = len(number)
        if item.args:
            signature.append((item.op, *[cite(item, k, a) for k, a in enumerate(item.args)]))
        elif item.op == "setting":
            signature.append(item.name)
        else:
            column = columns.setdefault(place[item.op, item.name], len(columns))
            signature.append((item.op, item.shift, column))
    signature += [cite(None, 0, root) for root in roots]
    return tuple(signature), list(columns), list(constants)


def _generalise(shape: Shape, place: dict[tuple[str, str], int]) -> None:
    """Replace the first member's symbols by places, keeping the literals that all members share."""
    first = shape.members[0]
    column = {index: str(local) for local, index in enumerate(first.columns)}
    slots = {}
    for slot, item in enumerate(first.constants):
        common = item.op == "const" and all(m.constants[slot] is item for m in shape.members)
        slots[item] = item if common else parameter(str(slot))

    def general(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if args:
            new = (slots[a] if _is_slot(item, k, a) else a for k, a in enumerate(args))
            return apply(item.op, *new)
        if item.op == "setting":
            return SMOOTHING  # the only one; no name from a stored file may reach the C code
        return symbol(item.op, column[place[item.op, item.name]], item.shift)

    forms = []
    for roots in shape.forms:
        new = rewrite(roots, general, VARYING)
        forms.append([slots[old] if _is_slot(None, 0, old) else n for old, n in zip(roots, new)])
    shape.forms = (forms[0], forms[1])
