"""Tables 10 and 11 of Cai, Judd and Steinbuks (2017): the zero lower bound."""

from functools import partial
from typing import Any

from nlceq_hpc.parallel import Work
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, global_error, solved


def _errors(settings: dict[str, Any], work: Work) -> list[float]:
    return global_error(solved("nk_zlb", settings, work))


def _rows(settings: dict[str, Any], figures: dict[int, tuple[float, float]]) -> list[Row]:
    return [
        Row(f"degree {degree}", published, partial(_errors, settings | {"grid.degree": degree}))
        for degree, published in figures.items()
    ]


TABLE_10 = Exhibit(
    "Global errors at 10,000 points, with 15 Gauss-Hermite nodes.",
    ["max", "mean"],
    _rows(
        {}, {4: (4.4e-3, 8.1e-4), 6: (3.1e-3, 6.0e-4), 8: (2.2e-3, 5.6e-4), 10: (1.8e-3, 4.6e-4)}
    ),
)

TABLE_11 = Exhibit(
    "Global errors at 10,000 points.",
    ["max", "mean"],
    _rows(
        {"model.parameters.sigma": 0, "horizon.periods": 300},
        {10: (1.3e-3, 2.3e-4), 20: (7.3e-4, 8.5e-5), 50: (5.2e-4, 4.6e-5), 100: (1.7e-4, 1.3e-5)},
    ),
)
