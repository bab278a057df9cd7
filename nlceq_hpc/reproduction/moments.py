"""Tables B and D of Guerrieri and Iacoviello (2015): simulated moments under a constraint."""

from functools import partial
from typing import Any

from nlceq_hpc.analysis.simulation import Histories, Simulation
from nlceq_hpc.parallel import Work
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, solved

_PROTOCOL = "500 histories of 400 periods, after the first 100. Nonlinear is time iteration."
_METHODS: dict[str, dict[str, Any]] = {
    "nonlinear": {"risk.treatment": "iterate", "grid.kind": "multilinear", "grid.points": 101},
    "piecewise linear": {"method.name": "piecewise-linear"},
    "first order": {"method.name": "perturbation"},
}


def _simulated(job: str, settings: dict[str, Any], work: Work) -> Simulation:
    solution = solved(job, settings | {"errors.points": 0}, work)
    histories = Histories(solution.policy, solution.starting_state(), 400, 100)
    return Simulation(solution.policy, *histories.run(500, work), None)


def _at_zero_bound(method: str, work: Work) -> list[float]:
    settings = _METHODS[method] | {"model.parameters.discount_today": 1, "perturbation.logs": True}
    # With this timing, the far corner of the usual domain has no solution.
    simulation = _simulated("nk_zlb", settings | {"domain.fit.beta": [0.955, 1.035]}, work)
    output = simulation.moments["log_y"]
    return [simulation.binding["interest rule"], output["sd"], output["skewness"]]


def _at_borrowing_limit(method: str, work: Work) -> list[float]:
    simulation = _simulated("borrowing", _METHODS[method], work)
    spending, paths = simulation.moments["log_c"], simulation.paths
    unused = 1 - paths["b(+1)"] / paths["y"]
    figures = [spending[name] for name in ("mean", "sd", "skewness")]
    return [*figures, float((unused <= 1e-8).mean()), float((unused <= 0.01).mean())]


ZERO_BOUND = Exhibit(
    f"{_PROTOCOL} Agents discount with today's factor.",
    ["at the bound", "s.d. of log output", "its skewness"],
    [
        Row(method, published, partial(_at_zero_bound, method))
        for method, published in {
            "nonlinear": (0.0713, 0.0154, -0.49),
            "piecewise linear": (0.042, 0.0144, -0.22),
        }.items()
    ],
    [".2%", ".2%", ".2f"],
)

BORROWING = Exhibit(
    f"{_PROTOCOL} The limit binds when less than 1e-8 of it is unused.",
    ["mean of log c", "its s.d.", "its skewness", "limit binds", "within 1% of it"],
    [
        Row(method, published, partial(_at_borrowing_limit, method))
        for method, published in {
            "nonlinear": (-0.0512, 0.034, -0.24, 0.73, None),
            "piecewise linear": (-0.0513, 0.0346, -0.22, 0.84, None),
            "first order": (-0.0516, 0.036, -0.04, 1.0, None),
        }.items()
    ],
    [".4f", ".2%", ".2f", ".0%", ".0%"],
)
