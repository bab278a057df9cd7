"""Split equations with kinks into smooth branches, each with the inequalities that bound it."""

from collections.abc import Mapping, Sequence

from nlceq_hpc.model.calculus import gradient, rewrite
from nlceq_hpc.model.expressions import FUTURE, KINK, NOW, Expr, apply, constant, symbol, total

KINKS = ("max", "min", "abs", "select")


class Branches:
    """In `residuals`, each of the symbols `sides`, set to 1 or -1, picks a side of one kink.

    `conditions` are zero or more on the sides that were picked. `leanings` are positive where
    side 1 is the nearer. `least` gives each of today's variables its least unit.
    """

    def __init__(self, residuals: Sequence[Expr], least: Mapping[Expr, float]) -> None:
        self.sides: list[Expr] = []
        self.conditions: list[Expr] = []
        self.leanings: list[Expr] = []
        self._least, self._whole = least, set(residuals)
        self.residuals = rewrite(residuals, self._pick, KINK)

    def _pick(self, item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if item.op not in KINKS:
            return None
        a, b = (args[0], -args[0]) if item.op == "abs" else args[-2:]
        sign = -1.0 if item.op == "min" else 1.0
        gap = leaning = args[0] if item.op == "select" else sign * (a - b)
        if not gap.flags & NOW or gap.flags & FUTURE:
            return None
        if item in self._whole and item.op in ("min", "max"):
            # A multiplier and its slack have different units, so compare distances from zero.
            leaning = sign * (self._unit_free(a) - self._unit_free(b))
        side = symbol("setting", f"side {len(self.sides)}")
        self.sides.append(side)
        self.conditions.append(side * gap)
        self.leanings.append(leaning)
        return apply("select", side, a, b)

    def _unit_free(self, side: Expr) -> Expr:
        responses = [
            abs(slope) * apply("max", abs(by), constant(self._least[by]))
            for by, slope in gradient(side, NOW).items()
        ]
        return side / (total(responses) + 1e-100)
