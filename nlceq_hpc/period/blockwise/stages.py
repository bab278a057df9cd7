"""Split a period's equations into what no choice moves, the choices, and what is only reported."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nlceq_hpc.arrays import Booleans, Integers
from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import EXOGENOUS_NOW, LEAD, NOW
from nlceq_hpc.period.post_decision import PostDecision


@dataclass(frozen=True)
class Stage:
    """The places of some equations, and of as many variables."""

    equations: list[int]
    variables: list[int]


def stages(model: Model, form: PostDecision, own_slopes: Integers) -> tuple[Stage, Stage, Stage]:
    """`own_slopes` lists (term, argument): through those, an equation may pin down what it does not read."""
    size, terms = len(model.variables), {item: k for k, item in enumerate(form.terms.symbols)}
    through: dict[int, list[int]] = {}
    for term, argument in own_slopes.tolist():
        through.setdefault(term, []).append(form.decided[argument])
    pairs, expecting = [], np.zeros(size, dtype=bool)
    for row, equation in enumerate(form.terms.equations):
        for item in symbols([equation], NOW | EXOGENOUS_NOW):
            if item in terms:
                expecting[row] = True
                pairs += [(row, column) for column in through.get(terms[item], form.decided)]
            elif item.op == "variable":
                pairs.append((row, model.position[item.name]))
    reads = sparse.csr_array((np.ones(len(pairs)), np.reshape(pairs, (-1, 2)).T), (size, size))
    matched = csgraph.maximum_bipartite_matching(reads)
    if (matched < 0).any():
        return Stage([], []), Stage([*range(size)], [*range(size)]), Stage([], [])
    needs = reads[matched]  # row v lists what the equation of variable v reads
    wanted = np.zeros(size, dtype=bool)
    leads = [model.position[item.name] for item in symbols(form.terms.integrands, LEAD)]
    wanted[[*leads, *form.decided, *model.carried]] = True
    needed, chosen = _reached(needs.T, wanted), _reached(needs, expecting[matched])
    first, second, third = (
        Stage(matched[marks].tolist(), np.flatnonzero(marks).tolist())
        for marks in (needed & ~chosen, needed & chosen, ~needed)
    )
    return first, second, third


def _reached(links: sparse.sparray, marks: Booleans) -> Booleans:
    while ((more := marks | (links @ marks > 0)) != marks).any():
        marks = more
    return marks
