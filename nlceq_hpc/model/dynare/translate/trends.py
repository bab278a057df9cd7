"""Remove the trends that `trend_var` and `var(deflator=...)` declare."""

from dataclasses import replace

import numpy as np

from nlceq_hpc.model.calculus import evaluate, rewrite, shifted, substitute, symbols
from nlceq_hpc.model.dynare.translate.equations import DATED, Condition, ModelBlock
from nlceq_hpc.model.expressions import ONE, PARAMETER, STEADY, ZERO, Expr, exogenous

_ANY = DATED | PARAMETER | STEADY


def detrended(block: ModelBlock) -> list[Condition]:
    """Write each variable as a stationary one times its deflator, with today's trends at one."""
    file = block.file
    if not file.growth and not file.deflators:
        return block.conditions
    deflators: dict[str, tuple[Expr, bool]] = {}
    growth = {name: (block.translate(node), log) for name, (node, log) in file.growth.items()}

    def inflate(item: Expr, arguments: tuple[Expr, ...]) -> Expr | None:
        if arguments or item.name not in deflators:
            return None
        deflator, additive = deflators[item.name]
        deflator = shifted([deflator], item.shift)[0]
        return item + deflator if additive else item * deflator

    def from_today(item: Expr, arguments: tuple[Expr, ...]) -> Expr | None:
        if arguments or item.name not in growth:
            return None
        factor, additive = growth[item.name]
        result, ahead = exogenous(item.name), item.shift > 0
        for shift in range(min(item.shift, 0) + 1, max(item.shift, 0) + 1):
            step = shifted([factor], shift)[0]
            if additive:
                result = result + step if ahead else result - step
            else:
                result = result * step if ahead else result / step
        return result

    for name, (node, additive) in file.deflators.items():
        deflators[name] = rewrite([block.translate(node)], inflate, DATED)[0], additive
    today = {exogenous(name): ZERO if log else ONE for name, (_, log) in growth.items()}
    conditions = []
    for condition in block.conditions:
        residual = rewrite(rewrite([condition.residual], inflate, DATED), from_today, DATED)[0]
        if not _is_balanced(residual, today):
            raise block.error(condition.at, "this equation does not fit the declared trends")
        condition = replace(condition, residual=substitute([residual], today)[0])
        if any(leaf.name in growth for leaf in symbols(condition.parts, DATED | STEADY)):
            message = "a trend may not stand in a bound, a growth factor or steady_state()"
            raise block.error(condition.at, message)
        conditions.append(condition)
    return conditions


def _is_balanced(residual: Expr, trends: dict[Expr, Expr]) -> bool:
    """Moving the trends must scale the residual by a factor that no variable changes."""
    random = np.random.default_rng(0)
    values = {
        leaf: random.uniform(0.3, 0.6, 8 if leaf.flags & DATED else 1)
        for leaf in symbols([residual], _ANY)
    }
    moved = {trend: random.uniform(1.1, 1.3) for trend in trends}
    before = evaluate([residual], values | dict.fromkeys(trends, 1.0))[0]
    with np.errstate(all="ignore"):
        ratios = np.atleast_1d(evaluate([residual], values | moved)[0] / before)
    ratios = ratios[np.isfinite(ratios)]
    return bool(np.allclose(ratios, ratios[:1], rtol=1e-6))
