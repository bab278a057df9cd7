"""Write a period's expressions as C: statements on vectors, or a tape when they are many."""

import math
from collections.abc import Callable, Sequence

from nlceq_hpc.kernels.lowering import lower
from nlceq_hpc.kernels.tape.recording import OUTPUT, taped
from nlceq_hpc.model.calculus import SMOOTHING, shifted, substitute, symbols, walk
from nlceq_hpc.model.expressions import EXOGENOUS_NOW, LAG, VARYING, ZERO, Expr, symbol

# A table of block.c, and the indices of an entry.
Target = tuple[str | int, ...]
Assignments = dict[Target, Expr]

_INFIX = {"add": " + ", "mul": " * ", "div": " / "}
_SLOW = ("exp", "log", "div", "sqrt")
_SHORT_BODY = 600  # operations; a longer body is not worth compiling twice


class Writer:
    """`column_at` gives each of a shape's unknowns its place in the order of elimination."""

    def __init__(self, column_at: dict[int, int]) -> None:
        self.constants: dict[Expr, int] = {}
        self.carried = 0
        self._column_at = column_at

    def sweep(self, forms: Sequence[Assignments]) -> str:
        """Return the body of a loop that runs backward in time. The last form is for period T-1.

        A slow result about tomorrow is taken from the pass before, where it was about today.
        """
        usual, last = (
            dict(zip(form, lower(list(form.values())))) for form in (forms[0], forms[-1])
        )
        nodes = walk(usual.values(), VARYING)
        slow = [item for item in nodes if item.op in _SLOW]
        ahead = [item for item in slow if not item.flags & (LAG | EXOGENOUS_NOW)]
        computed = set(slow)
        pairs = [(a, b) for a, b in zip(ahead, shifted(ahead, -1)) if b in computed and b is not a]
        if len(forms) > 1 or len(nodes) < _SHORT_BODY:
            slots = {a: symbol("setting", f"carried[{k}]") for k, (a, _) in enumerate(pairs)}
            handed: Assignments = {("carried", k): today for k, (_, today) in enumerate(pairs)}
            usual, last = usual | handed, last | handed
            usual = dict(zip(usual, substitute(list(usual.values()), slots)))
            self.carried = max(self.carried, len(pairs))
        return _either(self._body, usual, last)

    def _body(self, assignments: Assignments) -> str:
        names: dict[Expr, str] = {}
        lines = []
        for item in _scheduled(list(assignments.values())):
            args = [names.get(argument) or self._constant(argument) for argument in item.args]
            if item.op in _INFIX:
                text = _INFIX[item.op].join(args)
            elif args:
                text = f"-{args[0]}" if item.op == "neg" else f"v{item.op}({', '.join(args)})"
            elif item.op == "setting":
                text = "work->smoothing" if item is SMOOTHING else item.name
            else:
                column = int(item.name)
                text = f"y[{self._column_at.get(column, column)}][t + {item.shift}]"
            names[item] = f"v{len(names)}"
            lines.append(f"vec {names[item]} = {text};")
        for (table, *indices), root in assignments.items():
            if root is not ZERO:
                target = f"{table}{''.join(f'[{index}]' for index in indices)}"
                lines.append(f"{target} = {names.get(root) or self._constant(root)};")
        return " \\\n".join(lines)

    def _constant(self, item: Expr) -> str:
        if item.op == "const" and math.isfinite(item.value):
            return f"all({item.value!r})"
        return f"all(c[{self.constants.setdefault(item, len(self.constants))}])"


class TapeWriter:
    """Writes the same bodies as data, for the interpreter in tape.c."""

    carried = 0

    def __init__(self, column_at: dict[int, int]) -> None:
        self.constants: list[Expr] = []
        self._column_at = column_at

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


def _scheduled(roots: list[Expr]) -> list[Expr]:
    """Put slow operations that do not wait for one another side by side, so that they overlap."""
    depth: dict[Expr, int] = {}
    for item in walk(roots, VARYING):
        depth[item] = max((depth.get(a, 0) for a in item.args), default=0) + (item.op in _SLOW)
    slow = sorted((item for item in depth if item.op in _SLOW), key=depth.__getitem__)
    return walk([*slow, *roots], VARYING)
