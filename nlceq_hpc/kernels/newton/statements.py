"""Write a period's expressions as C: statements on vectors, or a tape when they are many."""

import functools
import math
from collections.abc import Callable, Sequence

from nlceq_hpc.kernels.c_text import statements
from nlceq_hpc.kernels.lowering import lower
from nlceq_hpc.kernels.products import shortened
from nlceq_hpc.kernels.tape.recording import OUTPUT, taped
from nlceq_hpc.model.calculus import SMOOTHING, shifted, substitute, symbols, walk
from nlceq_hpc.model.expressions import (
    EXOGENOUS,
    EXOGENOUS_LEAD,
    EXOGENOUS_NOW,
    LAG,
    NOW,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    symbol,
)

# A table of block.c, and the indices of an entry.
Target = tuple[str | int, ...]
Assignments = dict[Target, Expr]

_LONE = {"exp": "lone_exp", "log": "lone_log"}
_IN_RUNS = ("exp", "log")


class Writer:
    """`column_at` gives each of a shape's unknowns its place in the order of elimination.

    The logarithms and exponentials of the `repeated` expressions, which every period of a path
    evaluates, are taken beforehand in runs over all periods. There they overlap, and one run serves
    yesterday, today and tomorrow.
    """

    def __init__(self, column_at: dict[int, int], repeated: Sequence[Expr] = ()) -> None:
        self.constants: dict[Expr, int] = {}
        self._column_at = column_at
        slow = [item for item in walk(lower(repeated), VARYING) if item.op in _IN_RUNS]
        self._shifts: dict[Expr, list[int]] = {}
        for item in slow:
            self._shifts.setdefault(_earliest(item)[0], []).append(_earliest(item)[1])
        self._rows = {item: f"runs + {k} * (T + 2)" for k, item in enumerate(self._shifts)}
        self.runs = len(self._rows)
        self._covered = set(slow)

    def fill_runs(self) -> str:
        """Return the statements that fill the runs, each after those that it reads."""
        lines = []
        for item in (item for item in walk(self._shifts, VARYING) if item in self._rows):
            first, last = min(self._shifts[item]), max(self._shifts[item])
            run, (argument,), factor = f"{self._rows[item]} + {first}", item.args, "all(1)"
            if item.op == "exp" and argument.op == "mul" and not argument.args[0].flags & VARYING:
                factor, argument = self._leaf(argument.args[0]), argument.args[1]
            if argument.op in (*_IN_RUNS, "variable", "exogenous"):
                source = f"&{self._stored(argument, str(first))}"
            else:
                body = self._body({(f"({self._rows[item]})[t]",): argument}, True)
                lines.append(f"for (long t = {first}; t < T + {last}; t++) {{ {body} }}")
                source = run
            scaled = f", {factor}" if item.op == "exp" else ""
            lines.append(f"{item.op}_of_run({run}, {source}, T + {last - first}{scaled});")
        return " \\\n".join(lines)

    def sweep(self, forms: Sequence[Assignments]) -> str:
        """Return the body of a loop over periods. The last form is for period T-1."""
        written = [dict(zip(form, shortened(lower(list(form.values()))))) for form in forms]
        return _either(self._body, written[0], written[-1])

    def as_given(self, assignments: Assignments) -> str:
        return self._body(dict(zip(assignments, lower(list(assignments.values())))))

    def _stored(self, item: Expr, period: str) -> str:
        if item.args:
            earliest, shift = _earliest(item)
            return f"({self._rows[earliest]})[{period} + {shift}]"
        column = int(item.name)
        return f"y[{self._column_at.get(column, column)}][{period} + {item.shift}]"

    def _body(self, assignments: Assignments, filling: bool = False) -> str:
        nodes = walk(assignments.values(), VARYING)
        read = [i for i in nodes if i.op in _IN_RUNS and (filling or i in self._covered)]
        marks = {item: symbol("setting", self._stored(item, "t")) for item in read}
        roots = substitute(list(assignments.values()), marks)
        starts = [
            f"{table}{''.join(f'[{k}]' for k in indices)} =" for table, *indices in assignments
        ]
        kept = {start: root for start, root in zip(starts, roots) if root is not ZERO}
        return statements(kept, self._leaf, _LONE if self.runs else None)

    def _leaf(self, item: Expr) -> str:
        if item.op == "const" and math.isfinite(item.value):
            return f"all({item.value!r})"
        if not item.flags & VARYING:
            return f"c[{self.constants.setdefault(item, len(self.constants))}]"
        if item.op == "setting":
            return "work->smoothing" if item is SMOOTHING else item.name
        return self._stored(item, "t")


@functools.lru_cache(maxsize=4096)
def _earliest(item: Expr) -> tuple[Expr, int]:
    """Date an expression as early as a period can read it. Say by how many periods it moved."""
    if item.flags & (LAG | EXOGENOUS_NOW) or not item.flags & (VARIABLE | EXOGENOUS):
        return item, 0
    shift = 1 if item.flags & (NOW | EXOGENOUS_LEAD) else 2
    return shifted([item], -shift)[0], shift


class TapeWriter:
    """Writes the same bodies as data, for the interpreter in tape.c."""

    runs = 0

    def __init__(self, column_at: dict[int, int]) -> None:
        self.constants: list[Expr] = []
        self._column_at = column_at

    def fill_runs(self) -> str:
        return ""

    def sweep(self, forms: Sequence[Assignments]) -> str:
        return _either(self._body, forms[0], forms[-1])

    def _body(self, assignments: Assignments) -> str:
        targets, roots = list(assignments), tuple(assignments.values())
        inputs = [item for item in symbols(roots, VARYING) if item is not SMOOTHING]
        tape = taped(roots, ((*inputs, SMOOTHING),))
        constants = f"c + {len(self.constants)}, {len(tape.constants)}"
        self.constants += tape.constants
        steps = [
            (code, to, a, _offset(targets[b]) if code == OUTPUT else b, c)
            for code, to, a, b, c in tape.steps.tolist()
        ]
        reads = [(self._column_at.get(int(s.name), int(s.name)), s.shift) for s in inputs]
        return (
            f"static const Step tape[] = {_rows(steps)}; "
            f"static const int reads[][2] = {_rows([*reads, (0, 0)])}; "
            f"vec in[{len(reads) + 1}]; in[{len(reads)}] = work->smoothing; "
            f"FOR(k, {len(reads)}) in[k] = y[reads[k][0]][t + reads[k][1]]; "
            "Array ends[] = {{(double *)in, 0, 1, LANES}, "
            f"{{(double *){targets[0][0]}, 0, 1, LANES}}}}; "
            f"if (!run(tape, {len(steps)}, {tape.registers}, {constants}, ends, 1, 1, LANES)) "
            "abort();"
        )


def _offset(target: Target) -> str:
    """Count from the start of `f`, or of `A`, which `lead` follows."""
    layout = {"f": "{}", "A": "{} * WIDE + {}", "lead": "AT_LEAD + {} * (NF + 1) + {}"}
    return layout[str(target[0])].format(*target[1:])


def _rows(rows: Sequence[Sequence[object]]) -> str:
    return "{" + ", \\\n".join("{" + ",".join(map(str, row)) + "}" for row in rows) + "}"


def _either(body: Callable[[Assignments], str], usual: Assignments, last: Assignments) -> str:
    if usual == last:
        return body(usual)
    return f"if (t < T - 1) {{ {body(usual)} }} else {{ {body(last)} }}"
