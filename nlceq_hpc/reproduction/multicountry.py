"""Tables 1 to 3 of Cai, Judd and Steinbuks (2017): the multi-country model."""

from functools import partial
from typing import Any

from nlceq_hpc.parallel import Work
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, global_error, solved

_TWO_COUNTRIES = {
    "model.parameters.countries": 2,
    "horizon.periods": 50,
    "errors": {"points": 10_000, "rule": "gauss-hermite", "nodes": 7},
}
_PROTOCOL = "Largest errors at 10,000 points, with 7 Gauss-Hermite nodes a shock."


def _chebyshev(degree: int) -> dict[str, Any]:
    return {"grid.kind": "chebyshev", "grid.degree": degree}


def _smolyak(level: int) -> dict[str, Any]:
    """The paper does not give its nodes. These are the ones that fit its Table 3."""
    return {"grid.level": level, "grid.rule": "fejer2" if level == 1 else "clenshaw-curtis"}


def _euler_and_global(settings: dict[str, Any], work: Work) -> list[float]:
    solution = solved("rbc200", settings, work)
    return [solution.summary["errors"]["equations"]["euler"]["max"], global_error(solution)[0]]


def _four_grids(parameters: dict[str, float], work: Work) -> list[float]:
    settings = _TWO_COUNTRIES | {"model.parameters": parameters, "grid.stretch": False}
    grids = _chebyshev(2), _chebyshev(4), _smolyak(1), _smolyak(2)
    return [global_error(solved("rbc200", settings | grid, work))[0] for grid in grids]


TABLE_1 = Exhibit(
    f"{_PROTOCOL} Chebyshev nodes are not stretched; level 1 is on the fejer2 nodes.",
    ["degree 2", "degree 4", "level 1", "level 2"],
    [
        Row(
            f"beta {beta}, gamma {gamma}, eta {eta}",
            published,
            partial(_four_grids, {"beta": beta, "gamma": gamma, "eta": eta}),
        )
        for beta, gamma, eta, *published in [
            (0.99, 0.25, 0.1, 2.4e-2, 1.7e-3, 5.3e-2, 6.7e-3),
            (0.99, 0.25, 0.5, 2.1e-2, 2.0e-3, 6.5e-2, 1.0e-2),
            (0.99, 0.5, 0.1, 2.0e-2, 1.3e-3, 6.1e-2, 5.3e-3),
            (0.99, 0.5, 0.5, 2.1e-2, 1.1e-3, 6.5e-2, 6.1e-3),
            (0.95, 0.25, 0.1, 2.8e-2, 2.6e-3, 5.1e-2, 9.3e-3),
            (0.95, 0.25, 0.5, 1.8e-2, 3.7e-3, 7.0e-2, 1.3e-2),
            (0.95, 0.5, 0.1, 2.0e-2, 1.5e-3, 5.7e-2, 5.6e-3),
            (0.95, 0.5, 0.5, 1.5e-2, 1.7e-3, 6.2e-2, 8.7e-3),
        ]
    ],
)

_CERTAIN = _TWO_COUNTRIES | {
    "model.parameters": {"sigma": 0, "gamma": 0.5, "eta": 0.5},
    "horizon.periods": 200,
}
TABLE_2 = Exhibit(
    "Largest errors at 10,000 points.",
    ["Euler", "global"],
    [
        Row(name, published, partial(_euler_and_global, _CERTAIN | grid))
        for name, grid, *published in [
            ("degree 4", _chebyshev(4), 4.2e-5, 1.1e-3),
            ("degree 6", _chebyshev(6), 2.1e-5, 5.6e-5),
            ("degree 8", _chebyshev(8), 2.1e-5, 3.8e-6),
            ("level 2", _smolyak(2), 2.6e-4, 5.9e-3),
            ("level 3", _smolyak(3), 2.7e-5, 6.1e-4),
            ("level 4", _smolyak(4), 2.1e-5, 7.3e-5),
        ]
    ],
)


def _many(countries: int, level: int, periods: int, work: Work) -> list[float]:
    settings = {"model.parameters.countries": countries, "horizon.periods": periods}
    return _euler_and_global(settings | _smolyak(level), work)


TABLE_3 = Exhibit(
    "Largest errors at 1,000 points with 1,000 draws each; the paper takes 10,000 of both. "
    "Chebyshev nodes are not stretched; level 1 is on the fejer2 nodes.",
    ["Euler", "global"],
    [
        Row(f"N {n}, level {level}, T {periods}", published, partial(_many, n, level, periods))
        for n, level, periods, *published in [
            (10, 1, 20, 3.5e-3, 2.4e-2),
            (10, 1, 50, 3.6e-3, 2.6e-2),
            (10, 2, 20, 3.2e-3, 4.8e-3),
            (10, 2, 50, 7.1e-4, 4.3e-3),
            (20, 1, 20, 2.6e-3, 1.9e-2),
            (20, 1, 50, 2.0e-3, 1.9e-2),
            (20, 2, 20, 2.1e-3, 3.3e-3),
            (20, 2, 50, 5.8e-4, 3.1e-3),
            (50, 1, 20, 2.3e-3, 1.8e-2),
            (50, 1, 50, 1.9e-3, 1.8e-2),
            (50, 2, 20, 1.5e-3, 2.7e-3),
            (50, 2, 50, 3.5e-4, 2.6e-3),
            (100, 1, 20, 1.9e-3, 1.8e-2),
            (200, 1, 20, 1.6e-3, 1.8e-2),
        ]
    ],
)

_UNEQUAL = _TWO_COUNTRIES | {"model.parameters": {"gamma": [0.25, 1], "eta": [0.1, 1]}}


def _unequal(work: Work) -> list[float]:
    return global_error(solved("rbc200", _UNEQUAL | _chebyshev(4), work))[:1]


UNEQUAL = Exhibit(_PROTOCOL, ["global"], [Row("degree 4", [1.4e-3], _unequal)])
