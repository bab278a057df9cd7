"""Keep a path on the steady state's side of each division by zero.

Beyond such a pole the equations often have a second solution, as with negative consumption.
"""

import functools
from collections import Counter

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import evaluate, rewrite, symbols, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import KINK, VARIABLE, VARYING, ZERO, Expr, variable
from nlceq_hpc.steady_state.equations import dated_symbols, equations_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState


def _divisors(model: Model) -> dict[Expr, str]:
    found: dict[Expr, str] = {}
    positive = equations_of(model).positive
    for name, root in _feeding_back(model):
        # A branch that is not taken may divide by anything.
        root = rewrite([root], lambda item, _: ZERO if item.op == "select" else None, KINK)[0]
        for item in walk([root], VARIABLE):
            inverse = item.op == "pow" and item.args[1].op == "const" and item.args[1].value < 0
            # A planner's conditions divide by what the objective takes the logarithm of.
            if item.op == "div" or inverse or (item.op == "log" and model.planner):
                for factor in _factors(item.args[item.op == "div"]):
                    if factor.op != "variable" or factor.name not in positive:
                        found.setdefault(factor, name)
    return found


def denominators(model: Model, steady: SteadyState) -> dict[Expr, str]:
    """Map each denominator, signed to be positive in the steady state, to where it stands."""
    if steady.failure or not (found := _divisors(model)):
        return {}
    values = steady.constants(model)
    for group, point in zip(dated_symbols(model), steady.point):
        values |= dict(zip(group, point))
    relative = evaluate(list(found), values) / Scales(model, steady).of(list(found))
    levels = zip(found.items(), relative)
    return {item if x > 0 else -item: name for (item, name), x in levels if abs(x) > 1e-10}


def _feeding_back(model: Model) -> list[tuple[str, Expr]]:
    """List what the model divides in, but for ratios that are only reported: those may flip."""
    if planner := model.planner:
        limits = [(f"constraint {c.name}", c.slack) for c in planner.constraints if not c.terminal]
        return [("the objective", planner.objective), *limits]
    uses = {item: symbols([item.residual], VARIABLE) for item in model.equations}
    while True:
        counts = Counter(item.name for used in uses.values() for item in used)
        last = [e for e, used in uses.items() if any(counts[item.name] == 1 for item in used)]
        if not last:
            return [(item.name, item.residual) for item in uses]
        for equation in last:
            del uses[equation]


def _factors(product: Expr) -> list[Expr]:
    """List the factors that can change sign, with each single variable dated today."""
    found, pending = [], [product]
    while pending:
        item = pending.pop()
        if not item.flags & VARIABLE or item.op in ("exp", "sqrt", "abs"):
            continue
        if item.op in ("mul", "div", "neg"):
            pending += item.args
        elif item.op == "pow":
            pending += [] if item.args[1].flags & VARYING else item.args[:1]
        else:
            found.append(item if item.args else variable(item.name))
    return found


class Poles:
    """Newton's steps keep the `variables` positive, and its `monitors` watch the other poles."""

    def __init__(self, model: Model, steady: SteadyState) -> None:
        signed = denominators(model, steady)
        self.places = list(signed.values())
        self.variables = frozenset(item.name for item in signed if item.op == "variable")
        self.monitors = [-item for item in signed if item.op != "variable"]
        self._values = Program(list(signed), dated_symbols(model), steady.constants(model))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"monitors": None}

    def crossed(self, before: Floats, exogenous: Floats, paths: Floats) -> Integers:
        """Return for each node a pole that its path lies beyond, or -1. Arrays are as in `NodeInputs`."""
        if not self.places:
            return np.full(len(paths), -1)
        today = paths[:, : exogenous.shape[1] - 1]
        whole = np.concatenate([before, today, today[:, -1:]], axis=1)
        values = self._values(
            whole[:, :-2], today, whole[:, 2:], exogenous[:, :-1], exogenous[:, 1:]
        )
        beyond = np.asarray((values < 0).any(axis=1))
        return np.where(beyond.any(axis=1), beyond.argmax(axis=1), -1)


@functools.lru_cache(maxsize=4)
def signed_variables(model: Model) -> frozenset[str]:
    """Name the variables that cannot change sign: a logarithm, a root or a division needs that."""
    divisors = {item.name for item in _divisors(model) if item.op == "variable"}
    return frozenset(divisors | set(equations_of(model).positive))
