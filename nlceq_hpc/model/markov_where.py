"""Make `where` on a Markov chain mean the right thing along a deterministic path.

There a chain takes its expected value, which is none of its values: `s == 1` would never hold.
"""

from dataclasses import replace

import numpy as np

from nlceq_hpc.exceptions import listing
from nlceq_hpc.model.calculus import evaluate, rewrite, symbols
from nlceq_hpc.model.definition import Model, rewritten
from nlceq_hpc.model.expressions import KINK, STEADY, VARYING, Expr


def with_weighted_regimes(model: Model) -> Model:
    """Weight the branches of a choice on a chain of two values by their chances; flag the rest."""
    if not model.chains:
        return model
    flagged: dict[str, None] = {}

    def weigh(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if item.op != "select" or args[0].flags & STEADY:
            return None
        leaves = symbols([args[0]], VARYING)
        if not leaves or any(x.op != "exogenous" or x.name not in model.chains for x in leaves):
            return None
        if all(model.chains[x.name].final is not None for x in leaves):
            return None  # a date is never in doubt
        values = model.chains[leaves[0].name].values
        if len(leaves) > 1 or len(set(values)) != 2:
            flagged.update(dict.fromkeys(leaf.name for leaf in leaves))
            return None
        flags = evaluate([args[0]], model.constants | {leaves[0]: np.array([*map(float, values)])})[
            0
        ]
        first, second = (args[1] if flag > 0 else args[2] for flag in flags[:2])
        chance = (leaves[0] - values[0]) / (values[1] - values[0])
        return first if first is second else (1 - chance) * first + chance * second

    model = rewritten(model, lambda roots: rewrite(roots, weigh, KINK))
    if not flagged:
        return model
    note = (
        f"where() tests the Markov chain {listing(flagged)}, but NLCEQ's paths give a chain its "
        "expected value, which may fail every test. Let the chain's values be the quantity that "
        "switches, or leave the grid and the treatment of risk to the run"
    )
    return replace(model, notes=(*model.notes, note))
