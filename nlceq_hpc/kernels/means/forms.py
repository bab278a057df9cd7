"""Find the few forms that a wide model's formulas repeat, and write the C code of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nlceq_hpc.kernels.c_text import statements
from nlceq_hpc.kernels.lowering import is_real_power, lowered
from nlceq_hpc.model.calculus import rewrite, substitute, walk
from nlceq_hpc.model.expressions import VARYING, Expr, apply, symbol, total

_WIDE = 40  # terms; a longer sum is an aggregate, which is added up once for all that read it
_IN_RUNS = {"pow": "", "exp": ", all(1)", "log": ""}  # with their last arguments


@dataclass
class Form:
    """A member lists the places that it reads, then those that it writes, and has its constants.

    A form adds its `formulas` to aggregates, or else has one formula, which is an output.
    """

    formulas: list[Expr]
    leaves: dict[Expr, bool]  # whether each is a row of draws, or else a number
    slots: list[tuple[Expr | None, int]]
    aggregating: bool
    places: list[list[int]] = field(default_factory=list)
    constants: list[list[Expr]] = field(default_factory=list)


def find_forms(
    outputs: Sequence[Expr], numbers: Sequence[Expr], rows: Sequence[Expr]
) -> tuple[list[Form], int]:
    """Return the forms in an order to run them in, and the count of aggregates.

    Aggregates are rows too, after the given ones.
    """
    sums = [i for i in walk(outputs, VARYING) if len(i.args) > _WIDE]
    row_of = {item: k for k, item in enumerate([*rows, *sums])}
    places = {item: (False, k) for k, item in enumerate(numbers)}
    places |= {item: (True, k) for item, k in row_of.items()}
    depths = dict.fromkeys(rows, 0)
    reads: dict[Expr, frozenset[Expr]] = {item: frozenset([item]) for item in row_of}

    def rows_read(item: Expr) -> frozenset[Expr]:
        if item not in reads:
            reads[item] = frozenset().union(*map(rows_read, item.args))
        return reads[item]

    # Terms that read the same rows are taken together, so that each row is read once.
    parts: dict[tuple[int, frozenset[Expr]], dict[int, list[Expr]]] = {}
    for item in sums:
        depths[item] = 1 + max((depths[r] for a in item.args for r in rows_read(a)), default=0)
        for term in item.args:
            targets = parts.setdefault((depths[item], rows_read(term)), {})
            targets.setdefault(row_of[item], []).append(term)
    jobs = [
        (depth, {row: total(terms) for row, terms in targets.items()})
        for (depth, _), targets in parts.items()
    ]
    jobs.sort(key=lambda job: job[0])
    forms: dict[Any, Form] = {}
    for stage, formulas in [*jobs, *((0, {k: item}) for k, item in enumerate(outputs))]:
        signature, leaves, slots, constants = _signature(list(formulas.values()), places)
        if (form := forms.get((stage, signature))) is None:
            kinds = {item: places[item][0] for item in leaves}
            form = forms[stage, signature] = Form(list(formulas.values()), kinds, slots, stage > 0)
        form.places.append([*(places[item][1] for item in leaves), *formulas])
        form.constants.append(constants)
    return list(forms.values()), len(sums)


def _signature(
    roots: list[Expr], places: Mapping[Expr, tuple[bool, int]]
) -> tuple[tuple[Any, ...], list[Expr], list[tuple[Expr | None, int]], list[Expr]]:
    """Each use of a constant is a slot of its own, since two that are equal may be so by chance."""
    number: dict[Expr, int] = {}
    signature: list[Any] = []
    leaves, slots, constants = [], [], []

    def cite(parent: Expr | None, position: int, item: Expr) -> Any:
        if not item.flags & VARYING:
            if parent and parent.op == "pow" and position and not is_real_power(parent):
                return repr(item)
            slots.append((parent, position))
            constants.append(item)
            return None
        if item not in number:
            if item in places:
                leaves.append(item)
                signature.append(places[item][0])
            else:
                signature.append((item.op, *[cite(item, k, a) for k, a in enumerate(item.args)]))
            number[item] = len(number)
        return number[item]

    signature.append(tuple(cite(None, k, root) for k, root in enumerate(roots)))
    return tuple(signature), leaves, slots, constants


def write_form(form: Form) -> tuple[str, int]:
    """Return the code for one member in means.c, and the rows of scratch that it needs."""
    slots = {}
    for k, (parent, position) in enumerate(form.slots):
        exponent = parent and parent.op == "pow" and position
        name = f"c{k}" if exponent else f"all(c{k})"
        slots[parent, position] = symbol("parameter" if exponent else "setting", name)
    lines = [f"const double c{k} = c[{k}];" for k in range(len(slots))]
    new = {}
    for k, (leaf, is_row) in enumerate(form.leaves.items()):
        lines.append(f"{'ROW' if is_row else 'NUMBER'}(x{k}, at[{k}]);")
        new[leaf] = symbol("setting", f"x{k}[k]" if is_row else f"x{k}")

    def general(item: Expr) -> Expr:
        if item not in new:
            args = (
                slots.get((item, k)) or (general(a) if a.flags & VARYING else a)
                for k, a in enumerate(item.args)
            )
            new[item] = apply(item.op, *args)
        return new[item]

    def reduced(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        return None if not args or is_real_power(item) else lowered(apply(item.op, *args))

    roots = [slots.get((None, k)) or general(root) for k, root in enumerate(form.formulas)]
    roots, scratch = rewrite(roots, reduced, VARYING), 1
    # Slow functions are taken in runs of their own, innermost first.
    while slow := [
        item
        for item in walk(roots, VARYING)
        if item.op in _IN_RUNS and not any(i.op in _IN_RUNS for i in walk(item.args, VARYING))
    ]:
        runs = {item: f"RUN({scratch + k})" for k, item in enumerate(slow)}
        scratch += len(runs)
        lines.append(_loop({f"{run}[k] =": item.args[0] for item, run in runs.items()}))
        for item, run in runs.items():
            rest = f", {item.args[1].name}, ACCURACY" if item.op == "pow" else _IN_RUNS[item.op]
            lines.append(f"slow->{item.op}({run}, {run}, n{rest});")
        roots = substitute(roots, {i: symbol("setting", f"{run}[k]") for i, run in runs.items()})
    first = len(form.leaves)
    if form.aggregating:
        lines += [f"ROW(sum{k}, at[{first + k}]);" for k in range(len(roots))]
        lines.append(_loop({f"sum{k}[k] +=": root for k, root in enumerate(roots)}))
    else:
        lines += [_loop({"RUN(0)[k] =": roots[0]}), f"WEIGH(at[{first}]);"]
    return " \\\n".join(lines), scratch


def _loop(assignments: Mapping[str, Expr]) -> str:
    def leaf(item: Expr) -> str:
        if item.op == "setting":
            return item.name
        return f"all({item.value!r})" if item.op == "const" else f"all({item.name})"

    return f"FOR(k, n) {{ {statements(assignments, leaf)} }}"
