"""Evaluate expressions over many draws at each point, computing the point's own part once."""

from collections.abc import Mapping, Sequence

from nlceq_hpc.kernels.lowering import lower
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import substitute, walk
from nlceq_hpc.model.expressions import FUTURE, SHOCK, VARYING, Expr, symbol

_DRAWN = FUTURE | SHOCK


class Staged:
    """`prepare` maps the `today` inputs to a few numbers; `finish` takes those and `tomorrow`."""

    def __init__(
        self,
        outputs: Sequence[Expr],
        today: Sequence[Sequence[Expr]],
        tomorrow: Sequence[Sequence[Expr]],
        constants: Mapping[Expr, float],
    ) -> None:
        outputs = lower(outputs)
        used = [*outputs, *(a for item in walk(outputs, _DRAWN) for a in item.args)]
        fixed = dict.fromkeys(a for a in used if a.flags & VARYING and not a.flags & _DRAWN)
        names = {item: symbol("setting", f"prepared {k}") for k, item in enumerate(fixed)}
        self.prepare = Program(list(names), today, constants)
        self.finish = Program(substitute(outputs, names), [[*names.values()], *tomorrow], constants)
