"""Tables 1 to 3 and 6 of Judd, Maliar and Maliar (2017): errors of perturbation solutions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from nlceq_hpc.accuracy.bounds.backward_errors import backward_errors
from nlceq_hpc.accuracy.bounds.lower_bounds import lower_bounds
from nlceq_hpc.accuracy.sample_points import BURN, tensor_states
from nlceq_hpc.analysis.simulation import Histories
from nlceq_hpc.arrays import Floats
from nlceq_hpc.integration.expectations import Draws, quadrature
from nlceq_hpc.integration.next_period import Outlook
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, max_and_mean, solved
from nlceq_hpc.run.bound_errors import bound_solution
from nlceq_hpc.solution.solution import Solution

Measure = Callable[[Policy, Floats, Draws, Work], list[float]]

_POINTS, _NODES, _HISTORIES = 10_000, 10, 7
_PARAMETERS = ("alpha", "beta", "gamma", "d", "A")
_GROWTH = (
    "Medians of 7 first-order histories of 10,000 periods after 200, with 10 Gauss-Hermite nodes."
)
_CASES = [(order, gamma) for order in (1, 2) for gamma in (0.1, 1, 10)]


def _perturbed(job: str, order: int, parameters: dict[str, float], work: Work) -> Solution:
    method = {"method.name": "perturbation", "perturbation.order": order, "errors.points": 0}
    return solved(job, method | {"model.parameters": parameters}, work)


def _logarithms(entry: dict[str, Any]) -> list[float]:
    return np.log10(max_and_mean(entry)[::-1]).tolist()


def _growth(measure: Measure, order: int, gamma: float, work: Work) -> list[float]:
    """One history's extremes vary by 0.3 in log10 and more, so take the median of several."""
    linear, solution = (_perturbed("growth", n, {"gamma": gamma}, work) for n in (1, order))
    task = Histories(linear.policy, linear.starting_state(), _POINTS, BURN)
    draws = quadrature(solution.model, nodes=_NODES)
    figures = [measure(solution.policy, x, draws, work) for x in task.run(_HISTORIES, work)[0]]
    return np.median(figures, axis=0).tolist()


def _bounds(policy: Policy, states: Floats, draws: Draws, work: Work) -> list[float]:
    found = lower_bounds(policy, states, draws, work=work).summary()["variables"]
    return _logarithms(found["c"]) + _logarithms(found["k(+1)"])


def _bounds_in_box(policy: Policy, states: Floats, draws: Draws, work: Work) -> list[float]:
    grid = tensor_states(policy.model, states.min(axis=0), states.max(axis=0), _POINTS)
    return _bounds(policy, grid, draws, work)


def _residuals(policy: Policy, states: Floats, draws: Draws, work: Work) -> list[float]:
    model, eaten = policy.model, policy.model.position["c"]
    alpha, beta, gamma, d, level = (model.parameters[name] for name in _PARAMETERS)
    outlook = Outlook.under(policy, states, draws, [eaten])
    (k, theta), c, saved = states.T, outlook.today[:, eaten], outlook.today[:, model.carried]
    returns = 1 - d + alpha * level * np.exp(outlook.exogenous[:, :, 0]) * saved ** (alpha - 1)
    marginal = beta * (outlook.chances * outlook.ahead[:, :, 0] ** -gamma * returns).sum(axis=1)
    euler = marginal ** (-1 / gamma) / c - 1
    budget = ((1 - d) * k + level * np.exp(theta) * k**alpha - c) / saved[:, 0] - 1
    return [float(np.log10(f(np.abs(r)))) for r in (euler, budget) for f in (np.mean, np.max)]


def _implied(policy: Policy, states: Floats, draws: Draws, work: Work) -> list[float]:
    found = backward_errors(policy, states, draws, ["beta", "d"], work)
    pairs = [("beta", "optimality of k(+1)"), ("d", "constraint lam")]
    columns = [found.implied[:, found.pairs.index(pair)] for pair in pairs]
    return [float(f(column)) for column in columns for f in (np.mean, np.min, np.max)]


def _new_keynesian(order: int, parameters: dict[str, float], work: Work) -> list[float]:
    solution = _perturbed("medium_nk", order, parameters, work)
    changes = {"errors": {"points": _POINTS, "rule": "monomial"}}
    found = bound_solution(solution, changes, work).summary()
    if found["failed"]:
        work.note(f"no bound was found at {found['failed']:,} points")
    entries = [found, *(found["variables"][name] for name in ("pi", "c"))]
    return [figure for entry in entries for figure in _logarithms(entry)]


def _rows(measure: Measure, figures: Sequence[Sequence[float]], label: str = "") -> list[Row]:
    return [
        Row(f"{label}order {order}, gamma {gamma}", row, partial(_growth, measure, order, gamma))
        for (order, gamma), row in zip(_CASES, figures, strict=True)
    ]


_BOUNDS = {
    "simulation": [
        (-3.96, -2.90, -4.07, -2.98),
        (-4.80, -4.02, -4.11, -3.04),
        (-4.35, -3.55, -3.75, -2.62),
        (-5.63, -4.53, -5.75, -4.39),
        (-6.30, -5.15, -5.68, -4.43),
        (-5.57, -4.42, -4.75, -3.65),
    ],
    "tensor": [
        (-3.05, -2.18, -3.53, -2.87),
        (-4.14, -3.44, -3.56, -2.92),
        (-4.23, -3.54, -3.33, -2.65),
        (-4.49, -3.59, -4.86, -4.18),
        (-5.36, -4.53, -4.83, -4.16),
        (-4.92, -4.21, -4.23, -3.44),
    ],
}

BOUNDS = Exhibit(
    f"log10 of exact lower bounds. {_GROWTH} The tensor grid is 100 x 100, in the box around each.",
    ["c mean", "c max", "k' mean", "k' max"],
    _rows(_bounds, _BOUNDS["simulation"]) + _rows(_bounds_in_box, _BOUNDS["tensor"], "tensor, "),
    ".2f",
    logarithms=True,
)

BACKWARD = Exhibit(
    f"The beta that meets the Euler equation, and the d that meets the budget. {_GROWTH}",
    [f"{name} {figure}" for name in ("beta", "d") for figure in ("mean", "min", "max")],
    _rows(
        _implied,
        [
            (0.9900, 0.9897, 0.9901, 0.0251, 0.0249, 0.0259),
            (0.9900, 0.9857, 0.9900, 0.0251, 0.0248, 0.0259),
            (0.9892, 0.9870, 0.9894, 0.0249, 0.0225, 0.0261),
            (0.9900, 0.9900, 0.9900, 0.0250, 0.0250, 0.0250),
            (0.9900, 0.9900, 0.9900, 0.0250, 0.0250, 0.0250),
            (0.9900, 0.9892, 0.9909, 0.0250, 0.0248, 0.0251),
        ],
    ),
    ".4f",
)

RESIDUALS = Exhibit(
    f"log10 of the Euler residual as a share of c (R1), and the budget's of k' (R2). {_GROWTH}",
    ["R1 mean", "R1 max", "R2 mean", "R2 max"],
    _rows(
        _residuals,
        [
            (-3.61, -2.56, -4.12, -3.02),
            (-4.40, -3.55, -4.12, -3.04),
            (-4.09, -3.52, -3.74, -2.61),
            (-5.29, -4.20, -5.80, -4.41),
            (-5.96, -4.74, -5.69, -4.44),
            (-5.30, -4.05, -4.75, -3.65),
        ],
    ),
    ".2f",
    logarithms=True,
)

# Of the paper's Table 6: the largest entries of each column, then inflation's and consumption's.
_CALIBRATIONS: dict[str, tuple[dict[str, float], list[tuple[float, ...]]]] = {
    "benchmark": (
        {},
        [(0.07, 0.30, 0.07, 0.30, -2.25, -1.99), (-0.05, 0.11, -0.05, 0.11, -2.25, -1.98)],
    ),
    "2% inflation": (
        {"pi_ss": 1.02},
        [(0.10, 0.10, -1.87, -1.87, -3.32, -2.63), (0.10, 0.10, -1.86, -1.86, -3.25, -2.58)],
    ),
    "elasticities 5": (
        {"eps_w": 5, "eps_p": 5},
        [(-0.04, -0.03, -0.04, -0.03, -2.13, -1.84), (-0.04, -0.04, -0.04, -0.04, -2.13, -1.83)],
    ),
}

NEW_KEYNESIAN = Exhibit(
    "log10 of exact lower bounds at 10,000 simulated periods, with the 8-node monomial rule. "
    "The published figures are not expected: see docs/bounds.md.",
    [f"{name} {figure}" for name in ("largest", "pi", "c") for figure in ("mean", "max")],
    [
        Row(f"{name}, order {order}", published, partial(_new_keynesian, order, parameters))
        for name, (parameters, figures) in _CALIBRATIONS.items()
        for order, published in enumerate(figures, 1)
    ],
    ".2f",
    logarithms=True,
)
