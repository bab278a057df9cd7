"""Evaluate expressions over many draws at each point, computing what repeats only once."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.lowering import is_real_power, lowered
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import rewrite, substitute, walk
from nlceq_hpc.model.expressions import FUTURE, ONE, SHOCK, VARYING, Expr, apply, symbol, total

_DRAWN = FUTURE | SHOCK


class Formulas(NamedTuple):
    """What a `Program` evaluates. It pickles flat, since a deep formula would overflow the stack."""

    outputs: Sequence[Expr]
    inputs: Sequence[Sequence[Expr]]

    def __reduce_ex__(self, _: object) -> tuple[Any, ...]:
        return _from_leaves, (walk(self.outputs), *self)


def _from_leaves(_: list[Expr], outputs: list[Expr], inputs: list[list[Expr]]) -> Formulas:
    return Formulas(outputs, inputs)


class Staged:
    """`prepare` maps the `today` inputs to a few numbers; `finish` takes those and `tomorrow`."""

    def __init__(
        self,
        outputs: Sequence[Expr],
        today: Sequence[Sequence[Expr]],
        tomorrow: Sequence[Sequence[Expr]],
        constants: Mapping[Expr, float],
    ) -> None:
        outputs = rewrite(outputs, _unmixed, _DRAWN)
        names = _named_parts(outputs, _DRAWN, "prepared")
        self.prepare = Program(list(names), today, constants)
        self.formulas = Formulas(substitute(outputs, names), [[*names.values()], *tomorrow])
        self.finish = Program(*self.formulas, constants, clustered=True)


class StagedLaws:
    """Laws of motion: `finish` takes what `prepare` makes of the states and `draw` of the shocks.

    So a process in logarithms costs one product for each state and draw.
    """

    def __init__(
        self,
        laws: Sequence[Expr],
        states: Sequence[Expr],
        shocks: Sequence[Expr],
        constants: Mapping[Expr, float],
    ) -> None:
        laws = rewrite(laws, _factored, SHOCK)
        fixed = _named_parts(laws, SHOCK, "expected")
        drawn = _named_parts(laws, VARYING & ~SHOCK, "drawn")
        self.prepare = Program(list(fixed), [states], constants)
        self.draw = Program(list(drawn), [shocks], constants)
        inputs = [[*fixed.values()], [*drawn.values()]]
        self.formulas = Formulas(substitute(laws, fixed | drawn), inputs)
        self.finish = Program(*self.formulas, constants)
        self._monotone = all(map(_is_monotone, self.formulas.outputs))

    def extremes(self, prepared: Floats, drawn: Floats) -> Floats | None:
        """Return two draws that each state lies between at all the others, if that is plain."""
        if not self._monotone:
            return None
        return self.finish(prepared, np.stack([drawn.min(axis=0), drawn.max(axis=0)]))


def _is_monotone(law: Expr) -> bool:
    """A sum of symbols is, and so is a product of today's part with a draw's."""
    if any(part.args and part.flags & VARYING for part in law.args):
        return False
    drawn = [part for part in law.args if part.op == "setting" and part.name.startswith("drawn")]
    return not law.args or law.op == "add" or (law.op == "mul" and len(drawn) < 2)


def _named_parts(roots: Sequence[Expr], without: int, label: str) -> dict[Expr, Expr]:
    """Give a symbol to each of the largest parts that vary, but have none of the flags."""
    used = [*roots, *(a for item in walk(roots, without) for a in item.args)]
    parts = dict.fromkeys(a for a in used if a.flags & VARYING and not a.flags & without)
    return {item: symbol("setting", f"{label} {k}") for k, item in enumerate(parts)}


def _unmixed(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
    """Take quotients and powers apart, so that today's reciprocals and logarithms stand alone."""
    if item.op not in ("mul", "div", "pow", "expect") or is_real_power(item):
        return None
    return _gathered(lowered(apply(item.op, *args)))


def _gathered(product: Expr) -> Expr:
    """Bring today's factors together in front, where they are multiplied once for all draws."""
    if product.op == "neg":
        return -_gathered(product.args[0])
    if product.op != "mul":
        return product
    fixed = drawn = ONE
    for factor in product.args:
        if not factor.flags & _DRAWN:
            fixed = fixed * factor
        elif factor.op == "mul" and not factor.args[0].flags & _DRAWN:
            fixed, drawn = fixed * factor.args[0], drawn * factor.args[1]
        else:
            drawn = drawn * factor
    return fixed * drawn


def _factored(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
    if item.op != "exp" or args[0].op != "add":
        return None
    drawn = [term for term in args[0].args if term.flags & VARYING == SHOCK]
    rest = [term for term in args[0].args if term.flags & VARYING != SHOCK]
    return apply("exp", total(rest)) * apply("exp", total(drawn))
