"""Write a period's expressions as C statements on vectors."""

import math
from collections.abc import Sequence

from nlceq_hpc.kernels.lowering import lower
from nlceq_hpc.model.calculus import SMOOTHING, shifted, substitute, walk
from nlceq_hpc.model.expressions import EXOGENOUS_NOW, LAG, VARYING, ZERO, Expr, symbol

Assignments = dict[str, Expr]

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
            handed = {slots[tomorrow].name: today for tomorrow, today in pairs}
            usual, last = usual | handed, last | handed
            usual = dict(zip(usual, substitute(list(usual.values()), slots)))
            self.carried = max(self.carried, len(pairs))
        if usual == last:
            return self._body(usual)
        return f"if (t < T - 1) {{ {self._body(usual)} }} else {{ {self._body(last)} }}"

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
        for target, root in assignments.items():
            if root is not ZERO:
                lines.append(f"{target} = {names.get(root) or self._constant(root)};")
        return " \\\n".join(lines)

    def _constant(self, item: Expr) -> str:
        if item.op == "const" and math.isfinite(item.value):
            return f"all({item.value!r})"
        return f"all(c[{self.constants.setdefault(item, len(self.constants))}])"


def _scheduled(roots: list[Expr]) -> list[Expr]:
    """Put slow operations that do not wait for one another side by side, so that they overlap."""
    depth: dict[Expr, int] = {}
    for item in walk(roots, VARYING):
        depth[item] = max((depth.get(a, 0) for a in item.args), default=0) + (item.op in _SLOW)
    slow = sorted((item for item in depth if item.op in _SLOW), key=depth.__getitem__)
    return walk([*slow, *roots], VARYING)
