"""Evaluate a file's equations with every variable at its starting value."""

import functools
import math
from dataclasses import replace

from nlceq_hpc.model.calculus import substitute, symbols, terms, walk
from nlceq_hpc.model.dynare.translate.calibration import STAND_IN
from nlceq_hpc.model.dynare.translate.equations import DATED, Condition, ModelBlock
from nlceq_hpc.model.expressions import ONE, PARAMETER, STEADY, VARYING, Expr, apply, total
from nlceq_hpc.model.tracing import numbers


class Guesses(dict[Expr, float]):
    """The value of any symbol, at any date, when each variable sits at its level."""

    def __init__(self, levels: dict[str, float], parameters: dict[str, float]) -> None:
        self.levels, self.parameters = levels, parameters

    def __contains__(self, item: object) -> bool:
        return True

    def __missing__(self, item: Expr) -> float:
        return self.parameters[item.name] if item.flags & PARAMETER else self.levels[item.name]

    def of(self, item: Expr) -> float:
        return numbers([item], self)[0]

    def finite(self, item: Expr) -> float:
        return value if math.isfinite(value := self.of(item)) else 1.0

    def complete(self, block: ModelBlock, conditions: list[Condition]) -> None:
        """Start a variable with no value at 0, as Dynare does; where that is no use, at 1 or 1/2."""
        levels = self.levels
        unset = set(block.file.names("var")) - levels.keys()
        residuals = [condition.residual for condition in conditions]
        for guess in (1.0, STAND_IN) if unset else ():
            values = numbers(residuals, self)
            undefined = [item for item, value in zip(residuals, values) if not math.isfinite(value)]
            levels |= {leaf.name: guess for leaf in symbols(undefined, DATED) if leaf.name in unset}
        for item in block.expectations:
            # One step solves for an expectation. A quantile's slope is below 0.4, so it needs more.
            for _ in range(200 if item.name.startswith("_quantile") else 1):
                levels[item.name] = self.finite(item.residual + levels[item.name])

    def with_real_logarithms(self, condition: Condition) -> Condition:
        """Dynare takes log(x) - log(y) of two negative numbers, as the imaginary parts cancel."""
        nodes = walk([condition.residual], VARYING | STEADY | PARAMETER)
        logs = [item for item in nodes if item.op == "log" and self.of(item.args[0]) < 0]
        if len(logs) < 2:
            return condition
        real, moved = (
            substitute([condition.residual], {x: apply("log", -x.args[0]) + k for x in logs})[0]
            for k in (0.0, 1.0)
        )
        cancel = math.isclose(float(self.of(real)), float(self.of(moved)), abs_tol=1e-12)
        return replace(condition, residual=real) if cancel else condition

    def unmet(self, conditions: list[Condition], tolerance: float = 1e-6) -> Condition | None:
        for condition in conditions:
            parts = terms(self.bounded(condition, condition.residual))
            size = functools.reduce(lambda a, b: apply("max", a, abs(b)), parts, ONE)
            if not self.of(abs(total(parts)) - tolerance * size) <= 0:
                return condition
        return None

    def bounded(self, condition: Condition, residual: Expr) -> Expr:
        """The residual may be positive at the lower bound, and negative at the upper one."""
        if condition.bounded is None:
            return residual
        # A complementarity counts as binding when its first side is zero, so the bound comes first.
        residual, sign = apply("expect", residual), 1
        if condition.upper and self.of(condition.upper) != math.inf:
            residual, sign = apply("min", condition.upper - condition.bounded, -residual), -1
        if condition.lower and self.of(condition.lower) != -math.inf:
            residual = apply("min", condition.bounded - condition.lower, sign * residual)
        return residual
