"""Write the C code of one shape. It holds only numbers and places, never a user's names."""

import functools
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.kernels.compiler import c_source
from nlceq_hpc.kernels.newton.blocks import System
from nlceq_hpc.kernels.newton.elimination import Entries, eliminated, elimination_order
from nlceq_hpc.kernels.newton.shapes import Shape
from nlceq_hpc.kernels.newton.statements import Assignments, TapeWriter, Target, Writer
from nlceq_hpc.model.calculus import gradient, walk
from nlceq_hpc.model.expressions import KINK, ONE, VARYING, ZERO, Expr, symbol

# A compiler's time grows with the square of a body's length: minutes for 360 equations. A large
# block spends its time in elimination, so it loses little by running its equations as a tape.
_LARGE_BLOCK, _MOST_COMPILED = 30, 600
_SMALL_BLOCK, _MOST_UNROLLED = 8, 24  # as SMALL and UNROLL in the C code


@dataclass(frozen=True)
class Layout:
    """A shape's code, and the orders in which that code expects a member's data.

    All are places in a member's own lists. `order` and `rows` give the elimination order of
    unknowns and equations; `border` lists the columns that are border unknowns.
    """

    source: str
    constants: list[Expr]
    order: list[int]
    rows: list[int]
    states: list[int]
    forward: list[int]
    border: list[int]
    taped: bool


def write_shape(number: int, shape: Shape, system: System, bordered: bool, dynamic: bool) -> Layout:
    first = shape.members[0]
    forms = tuple(dict.fromkeys(map(tuple, shape.forms)))
    positive = tuple(system.unknowns[k] in system.positive for k in first.block.unknowns)
    sizes = len(first.shared_rows), len(first.columns)
    return _written(number, forms, positive, *sizes, bordered, dynamic)


@functools.lru_cache(maxsize=64)
def _written(
    number: int,
    forms: tuple[tuple[Expr, ...], ...],
    positive: tuple[bool, ...],
    shared: int,
    columns: int,
    bordered: bool,
    dynamic: bool,
) -> Layout:
    size = len(positive)
    slopes = [
        {
            (row, int(by.name), by.shift): slope
            for row, residual in enumerate(form[: size + shared])
            for by, slope in gradient(residual).items()
        }
        for form in forms
    ]
    entries = sorted({key for form in slopes for key in form})
    own = [entry for entry in entries if entry[1] < size]
    states = sorted({column for _, column, shift in own if shift < 0})
    forward = sorted({column for _, column, shift in own if shift > 0})
    lead_rows = sorted({row for row, _, shift in own if shift > 0})
    pairs = sorted({(column, shift) for _, column, shift in entries if column >= size})
    border = sorted({column for column, _ in pairs})

    pattern = np.zeros((size + shared, size), dtype=bool)
    for row, column, shift in own:
        if shift >= 0:
            pattern[row, states if shift else column] = True
    rows, order = elimination_order(pattern[:size], _pivot_risks(slopes, size))
    carried = len(lead_rows) * bordered
    wide = size + len(states) + carried + len(pairs) + 1
    row_at = {row: k for k, row in enumerate([*rows, *range(size, size + shared)])}
    column_at = {column: k for k, column in enumerate(order)}

    def target(row: int, column: int, shift: int) -> Target:
        if column >= size:
            return "A", row_at[row], wide - 1 - len(pairs) + pairs.index((column, shift))
        if shift > 0:
            return "lead", lead_rows.index(row), forward.index(column)
        return "A", row_at[row], size + states.index(column) if shift else column_at[column]

    derivatives: list[Assignments] = []
    residuals: list[Assignments] = []
    for form, slope in zip(forms, slopes):
        values: Assignments = {("A", row_at[row], wide - 1): form[row] for row in row_at}
        derivatives.append(values | {target(*key): s for key, s in slope.items()})
        residuals.append({("f", row_at.get(k, k)): item for k, item in enumerate(form)})
    operations = len(walk(derivatives[0].values(), VARYING))
    taped = operations > (_MOST_COMPILED if size > _LARGE_BLOCK else 10 * _MOST_COMPILED)
    repeated = [*derivatives[0].values(), *residuals[0].values()] if dynamic else []
    writer = TapeWriter(column_at) if taped else Writer(column_at, repeated)
    bodies = {"DERIVATIVES": writer.sweep(derivatives), "RESIDUALS": writer.sweep(residuals)}
    bodies["RUNS"] = writer.fill_runs()
    if in_registers := size <= _SMALL_BLOCK and wide <= _MOST_UNROLLED and not taped:
        leading, lagged = [row_at[row] for row in lead_rows], [column_at[k] for k in states]
        first_carried = size + len(states) if carried else 0
        matrix = _period_matrix(derivatives, leading, lagged, first_carried, wide)
        solved, growth = eliminated(matrix, size, size + shared, wide)
        assert isinstance(writer, Writer)
        steps: Assignments = {("solved", *place): item for place, item in solved.items()}
        bodies["ELIMINATION"] = writer.as_given(steps | {("growth",): growth})

    sizes = {
        "N": size,
        "NO": shared,
        "NM": len(forms[0]) - size - shared - 1,
        "NS": len(states),
        "NF": len(forward),
        "NL": len(lead_rows),
        "NK": carried,
        "NP": len(pairs),
        "NB": len(border),
        "NV": columns,
        "NC": len(writer.constants),
        "NR": writer.runs,
        "IN_REGISTERS": int(in_registers),
        "TAPED": int(taped),
    }
    tables = {
        "state": [column_at[column] for column in states],
        "forward": [column_at[column] for column in forward],
        "lead_row": [row_at[row] for row in lead_rows],
        "pair_unknown": [border.index(column) for column, _ in pairs],
        "pair_shift": [shift for _, shift in pairs],
        "positive": [int(positive[k]) for k in order],
    }
    macros = sizes | bodies | {"OWN(name)": f"name##_{number}"}
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    for name, table in tables.items():
        lines.append(f"static const int OWN({name})[] = {{{', '.join(map(str, [*table, 0]))}}};")
    lines += [
        c_source("kernels/newton/block.c"),
        *(f"#undef {name.split('(')[0]}" for name in macros),
    ]
    source = "\n".join(lines) + "\n"
    return Layout(source, list(writer.constants), order, rows, states, forward, border, taped)


def _period_matrix(
    forms: list[Assignments], lead_rows: list[int], states: list[int], first_carried: int, wide: int
) -> Entries:
    """Describe `A` in block.c as the elimination finds it: a number, or else its place, for each entry."""
    entries = {}
    for table, row, column in {target for form in forms for target in form}:
        if table == "A":
            values = {form.get((table, row, column), ZERO) for form in forms}
            number = values.pop() if len(values) == 1 else None
            entries[int(row), int(column)] = number if number and number.op == "const" else None
    for k, row in enumerate(lead_rows):
        entries |= {(row, column): None for column in (*states, wide - 1)}
        if first_carried:
            entries[row, first_carried + k] = ONE
    # A forcing term may be added to any residual.
    return {
        (i, j): item if item and j < wide - 1 else symbol("setting", f"A[{i}][{j}]")
        for (i, j), item in entries.items()
    }


def _pivot_risks(slopes: list[dict[tuple[int, int, int], Expr]], size: int) -> np.ndarray:
    """Prefer a number to a formula, and avoid a slope that is zero on one side of a kink."""
    risks = np.full((size, size), 2.0)
    for row, column, shift in slopes[0]:
        if row < size and column < size and not shift:
            forms = [form.get((row, column, 0), ZERO) for form in slopes]
            vanishes = any(item is ZERO or item.flags & KINK for item in forms)
            risks[row, column] = size**2 if vanishes else 0.5 * (forms[0].op != "const")
    return risks
