"""Write lowered expressions as C statements on vectors."""

from collections.abc import Callable, Mapping

from nlceq_hpc.model.calculus import walk
from nlceq_hpc.model.expressions import VARYING, Expr

_INFIX = {"add": " + ", "mul": " * ", "div": " / "}
_SLOW = ("exp", "log", "div", "sqrt")


def statements(
    assignments: Mapping[str, Expr],
    leaf: Callable[[Expr], str],
    functions: Mapping[str, str] | None = None,
) -> str:
    """Return the body of a macro. Each key starts an assignment, as "x[0] =" does.

    `leaf` writes a symbol or a constant as a vector. `functions` replace some of simd.h's.
    """
    names: dict[Expr, str] = {}
    lines = []
    for item in _scheduled(list(assignments.values())):
        args = [names.get(argument) or leaf(argument) for argument in item.args]
        if item.op in _INFIX:
            text = _INFIX[item.op].join(args)
        elif item.op == "neg":
            text = f"-{args[0]}"
        elif args:
            text = f"{(functions or {}).get(item.op, 'v' + item.op)}({', '.join(args)})"
        else:
            text = leaf(item)
        names[item] = f"v{len(names)}"
        lines.append(f"vec {names[item]} = {text};")
    lines += [f"{start} {names.get(root) or leaf(root)};" for start, root in assignments.items()]
    return " \\\n".join(lines)


def _scheduled(roots: list[Expr]) -> list[Expr]:
    """Put slow operations that do not wait for one another side by side, so that they overlap."""
    depth: dict[Expr, int] = {}
    for item in walk(roots, VARYING):
        depth[item] = max((depth.get(a, 0) for a in item.args), default=0) + (item.op in _SLOW)
    slow = sorted((item for item in depth if item.op in _SLOW), key=depth.__getitem__)
    return walk([*slow, *roots], VARYING)
