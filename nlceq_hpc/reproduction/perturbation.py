"""The errors of perturbation that Cai, Judd and Steinbuks (2017) quote in their text."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.equation_errors import equation_errors
from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.arrays import Floats
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.jobs import find_job
from nlceq_hpc.model.definition import Model, find_names
from nlceq_hpc.parallel import Work
from nlceq_hpc.period.period_solver import complete_from_variables
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, max_and_mean, solved
from nlceq_hpc.solution.solution import Solution

_POINTS = 10_000
# For each job: what is expanded, and whether in logarithms.
_EXPANDED = {
    "rbc200": (["c", "l", "lam", "k(+1)"], True),
    "investment_floor": (["c", "mu"], True),
    "nk_zlb": (["chi1", "chi2", "y"], False),
}


class Derived(Policy):
    """Takes some variables from a rule, and the others from the equations without leads.

    This is how the paper treats NLCEQ's polynomials, and perturbation's too.
    """

    def __init__(self, model: Model, rule: Policy, names: Sequence[str]) -> None:
        super().__init__(model, rule.steady)
        known = model.variable_names
        self._rule = rule
        self._columns = [k for name in names for k in find_names(name, known, "variable")]
        anchor = rule.steady.states(model), rule.steady.variables
        kept = [known[k] for k in self._columns]
        self._complete = complete_from_variables(model, rule.steady, kept, anchor)

    def __call__(self, states: Floats) -> Floats:
        return self._complete(states, self._rule(states)[:, self._columns])


def perturbed(job: str, order: int, work: Work, parameters: Any = None) -> Solution:
    names, logs = _EXPANDED[job]
    settings = {"model.parameters": parameters or {}, "errors.points": 0}
    method = {"method.name": "perturbation", "perturbation": {"order": order, "logs": logs}}
    solution = solved(job, settings | method, work)
    # The model as declared has the paper's error measures, and no others.
    return replace(
        solution, policy=Derived(find_job(job, settings).model(), solution.policy, names)
    )


def _errors(policy: Policy, states: Floats, work: Work) -> list[float]:
    errors = equation_errors(policy, states, quadrature(policy.model), work=work)
    return max_and_mean(errors.summary()["global"])


def _on_test_domain(job: str, order: int, work: Work) -> list[float]:
    solution = perturbed(job, order, work)
    return _errors(solution.policy, uniform_states(solution.model, solution.test, _POINTS, 0), work)


def _on_sphere(order: int, work: Work) -> list[float]:
    parameters = {"countries": 2, "gamma": [0.25, 1], "eta": [0.1, 1]}
    directions = np.random.default_rng(0).standard_normal((1000, 4))
    states = 1 + 0.3 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return _errors(perturbed("rbc200", order, work, parameters).policy, states, work)


def _orders(
    name: str, compute: Callable[[int, Work], list[float]], *published: Sequence[float | None]
) -> list[Row]:
    return [
        Row(f"{name}, order {order}", figures, partial(compute, order))
        for order, figures in enumerate(published, 1)
    ]


ERRORS = Exhibit(
    "Global errors at 10,000 points of the test domain; for the countries, at 1,000 points of a "
    "sphere of radius 0.3. The variables that the paper fits are expanded, and the rest derived.",
    ["max", "mean"],
    [
        *_orders("unequal countries, logs", _on_sphere, (0.51, None), (0.21, None)),
        *_orders(
            "investment floor, logs",
            partial(_on_test_domain, "investment_floor"),
            (0.73, 0.17),
            (0.8, 0.18),
        ),
        *_orders(
            "zero lower bound, levels",
            partial(_on_test_domain, "nk_zlb"),
            (1.1e-2, 1.4e-3),
            (1.2e-2, 1.2e-3),
        ),
    ],
)
