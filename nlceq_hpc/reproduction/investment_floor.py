"""Tables 4 to 8 of Cai, Judd and Steinbuks (2017): growth with a floor on investment."""

from functools import partial
from typing import Any

from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.api.solve import remeasure
from nlceq_hpc.parallel import Work
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, global_error, max_and_mean, solved
from nlceq_hpc.solution.solution import Solution

_GLOBAL = ["D1 max", "D1 mean", "D2 max", "D2 mean"]
_PROTOCOL = (
    "Global errors at 10,000 uniform points (D1) and 10,000 simulated periods (D2), "
    "with 15 Gauss-Hermite nodes."
)
_APPROXIMATION = f"Approximation errors of c and mu at 1,000 points. {_PROTOCOL}"
_COLUMNS = ["c max", "c mean", "mu max", "mu mean", *_GLOBAL]


def chebyshev(degree: int) -> dict[str, Any]:
    return {"grid.kind": "chebyshev", "grid.degree": degree}


def _on_both_sets(solution: Solution, work: Work) -> list[float]:
    along = {"errors.sample": "simulation", "errors.approximation_points": 0}
    return global_error(solution) + max_and_mean(remeasure(solution, along, work)["global"])


def _all_errors(grid: dict[str, Any], work: Work) -> list[float]:
    solution = solved("investment_floor", grid | {"errors.approximation_points": 1000}, work)
    fit = solution.summary["errors"]["approximation"]["variables"]
    return max_and_mean(fit["c"]) + max_and_mean(fit["mu"]) + _on_both_sets(solution, work)


def _with_shocks(sigma: float, points: int, treatment: str, work: Work) -> list[float]:
    settings = {"model.parameters.sigma": sigma, "grid.points": points, "risk.treatment": treatment}
    return _on_both_sets(solved("investment_floor", settings, work), work)


TABLE_4 = Exhibit(
    _APPROXIMATION,
    _COLUMNS,
    [
        Row(f"degree {degree}", published, partial(_all_errors, chebyshev(degree)))
        for degree, published in {
            10: (5.2e-3, 1.7e-3, 2.5e-2, 5.4e-3, 2.6e-2, 3.1e-3, 2.1e-2, 2.5e-3),
            20: (2.6e-3, 5.0e-4, 1.5e-2, 1.4e-3, 1.3e-2, 7.9e-4, 5.3e-3, 6.9e-4),
            50: (1.6e-3, 8.5e-5, 9.8e-3, 2.7e-4, 4.5e-3, 1.4e-4, 4.9e-4, 9.7e-5),
            100: (8.2e-4, 2.1e-5, 2.2e-3, 6.9e-5, 2.0e-3, 1.2e-4, 1.9e-3, 1.8e-4),
        }.items()
    ],
)

TABLE_5 = Exhibit(
    _APPROXIMATION,
    _COLUMNS,
    [
        Row(f"{points} x {points}", published, partial(_all_errors, {"grid.points": points}))
        for points, published in {
            21: (3.7e-3, 1.1e-4, 4.0e-2, 3.6e-3, 5.8e-3, 7.6e-4, 1.7e-3, 3.1e-4),
            51: (1.9e-3, 2.6e-5, 7.3e-3, 5.9e-4, 8.7e-4, 1.7e-4, 4.5e-4, 1.1e-4),
            101: (7.5e-4, 4.1e-6, 4.7e-3, 1.4e-4, 3.6e-4, 1.1e-4, 2.5e-4, 9.8e-5),
        }.items()
    ],
)


def _by_shock(treatment: str, figures: dict[tuple[float, int], tuple[float, ...]]) -> Exhibit:
    rows = [
        Row(f"sigma {sigma}, {n} x {n}", published, partial(_with_shocks, sigma, n, treatment))
        for (sigma, n), published in figures.items()
    ]
    return Exhibit(_PROTOCOL, _GLOBAL, rows)


TABLE_6 = _by_shock(
    "none",
    {
        (0.001, 21): (7.5e-3, 8.4e-4, 2.5e-4, 3.5e-5),
        (0.001, 51): (9.3e-4, 1.2e-4, 4.5e-5, 8.2e-6),
        (0.001, 101): (2.9e-4, 3.1e-5, 3.0e-6, 6.8e-7),
        (0.02, 21): (5.6e-3, 7.9e-4, 2.0e-3, 4.6e-4),
        (0.02, 51): (1.3e-3, 2.8e-4, 7.9e-4, 2.4e-4),
        (0.02, 101): (6.6e-4, 2.4e-4, 4.2e-4, 2.3e-4),
        (0.05, 21): (8.1e-3, 1.8e-3, 9.4e-3, 1.5e-3),
        (0.05, 51): (2.9e-3, 1.4e-3, 5.9e-3, 1.4e-3),
        (0.05, 101): (2.8e-3, 1.4e-3, 4.0e-3, 1.3e-3),
    },
)

TABLE_7 = _by_shock(
    "drift",
    {
        (0.05, 21): (5.8e-3, 9.5e-4, 7.5e-3, 7.8e-4),
        (0.05, 51): (1.8e-3, 5.1e-4, 4.9e-3, 4.6e-4),
        (0.05, 101): (1.7e-3, 4.7e-4, 3.5e-3, 3.9e-4),
    },
)


def _from_value_iteration(points: int, work: Work) -> list[float]:
    unmeasured = {"errors.points": 0}
    method = {"method.name": "value-iteration", "value_iteration": {"states": 101, "points": 101}}
    best = solved("investment_floor", method | unmeasured, work)
    states = uniform_states(best.model, best.test, 10_000, seed=0)
    true = best.evaluate(states)["c"]
    gaps = [
        abs(solved("investment_floor", grid | unmeasured, work).evaluate(states)["c"] / true - 1)
        for grid in ({"grid.points": points}, chebyshev(points - 1))
    ]
    return [float(figure) for gap in gaps for figure in (gap.max(), gap.mean())]


TABLE_8 = Exhibit(
    "Relative errors of consumption at 10,000 uniform points, against value iteration on 101 "
    "Tauchen states and 101 levels of capital.",
    ["bilinear max", "bilinear mean", "Chebyshev max", "Chebyshev mean"],
    [
        Row(f"{points} x {points}", published, partial(_from_value_iteration, points))
        for points, published in {
            21: (6.0e-3, 3.2e-4, 5.2e-3, 1.3e-3),
            51: (3.2e-3, 1.5e-4, 2.7e-3, 2.5e-4),
            101: (4.2e-4, 1.1e-5, 1.3e-3, 1.5e-4),
        }.items()
    ],
)
