"""Tables A and E of Guerrieri and Iacoviello (2015): what a cheap solution costs in welfare."""

from functools import partial
from typing import Any

from nlceq_hpc.accuracy.welfare.cost import welfare_cost
from nlceq_hpc.arrays import Floats
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, solved

_ACCURATE = {"risk.treatment": "iterate", "grid.fit": "expectations"}
_PROTOCOL = (
    "Per cent of consumption, from the steady state, over 1,000 histories, against time iteration "
    "on a 101 x 101 grid."
)


class ConstantCapital(Policy):
    """Keeps the endogenous states as they are. The constraints then give the rest."""

    def __call__(self, states: Floats) -> Floats:
        variables = self.steady.variables[None].repeat(len(states), axis=0)
        variables[:, self.model.carried] = states[:, : len(self.model.carried)]
        return variables


def _costs(job: str, parameters: dict[str, float], other: str | None, work: Work) -> list[float]:
    common: dict[str, Any] = {"model.parameters": parameters, "errors.points": 0}
    best = solved(job, common | _ACCURATE, work)
    # The paper's fifth footnote: the borrower's rules are linear, but in the logarithm of income.
    common["perturbation.logs"] = ["y"] if job == "borrowing" else False
    rules = [
        solved(job, common | {"method.name": method}, work).policy
        if method
        else ConstantCapital(best.model, best.policy.steady)
        for method in ("piecewise-linear", other)
    ]
    costs = [welfare_cost(rule, best.policy, best.starting_state(), work=work) for rule in rules]
    return [100 * figure for cost in costs for figure in (cost.cost, cost.standard_error)]


def _table(job: str, other: str | None, figures: dict[tuple[str, float], Any]) -> Exhibit:
    columns = ["piecewise linear", "first order" if other else "constant capital"]
    return Exhibit(
        _PROTOCOL,
        [text for column in columns for text in (column, "standard error")],
        [
            Row(f"{name} {x}", (first, None, second, None), partial(_costs, job, {name: x}, other))
            for (name, x), (first, second) in figures.items()
        ],
    )


INVESTMENT_FLOOR = _table(
    "investment_floor",
    None,
    {("gamma", 2): (7e-6, 0.04), ("gamma", 3): (1.13e-4, 0.05), ("gamma", 5): (9.58e-4, 0.09)},
)

BORROWING = _table(
    "borrowing",
    "perturbation",
    {
        ("m", 1): (7e-4, 3.3e-3),
        ("sigma", 0.0196): (2.4e-3, 1.16e-2),
        ("beta", 0.948): (1e-3, 5.6e-3),
    },
)
