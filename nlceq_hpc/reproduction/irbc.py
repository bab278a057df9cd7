"""The international business cycle model, by the measures of those who solved it with risk."""

from functools import partial

import numpy as np

from nlceq_hpc.accuracy.equation_errors import equation_errors
from nlceq_hpc.accuracy.sample_points import simulated_states, uniform_states
from nlceq_hpc.approximation import Box
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.parallel import Work
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, solved

_POINTS = 10_000
_CORES = 12  # of each machine in Eftekhari and Scheidegger (2022)


def measured(
    states: int, irreversible: bool, seconds: float, work: Work, points: int = _POINTS
) -> list[float]:
    """Return the largest error, the mean error, and the core-hours of the solution."""
    parameters = {"countries": states // 2, "irreversible": int(irreversible)}
    settings = {"model.parameters": parameters, "target.seconds": seconds, "errors.points": 200}
    solution = solved("irbc", settings, work)
    hours = solution.summary["seconds"]["total"] * work.size / 3600
    model, seed = solution.model, 2017  # the run's own tests count their seeds from zero
    if irreversible:
        declared = Box(*np.transpose([state.domain for state in model.states]))
        sample = uniform_states(model, declared, points, seed)
    else:
        sample = simulated_states(solution, points, seed)
    found = equation_errors(solution.policy, sample, quadrature(model, "monomial"), work=work)
    worst = found.errors.max(axis=1)
    return [float(np.quantile(worst, 0.999 if irreversible else 1)), float(worst.mean()), hours]


TABLE = Exhibit(
    "The authors' Euler and resource errors at 10,000 states, with the monomial rule of degree 3. "
    "Smooth models are tested along a simulation. Irreversible ones are tested uniformly, and their "
    "max is the 99.9% quantile. We count each state's worst country. Our core-hours are for the "
    "whole solution; the published ones are for one iteration.",
    ["max", "mean", "core-hours"],
    [
        Row(
            f"{year}, {'irreversible' if floor else 'smooth'}, {states} states",
            [largest, mean, machine_hours and _CORES * machine_hours],
            partial(measured, states, floor, seconds),
        )
        for year, floor, states, seconds, largest, mean, machine_hours in [
            (2017, False, 50, 100, 1.2e-3, 1.6e-4, None),
            (2017, True, 4, 100, 1.6e-3, 1.3e-4, None),
            (2022, False, 100, 100, 6.2e-3, 4.5e-4, 0.5 * 100),
            (2022, False, 300, 300, 1.7e-2, 1.3e-3, 4.2 * 300),
            (2022, True, 20, 100, 1.2e-2, 1.6e-3, 1.8 * 38),
            (2022, True, 60, 100, 1.1e-2, 1.4e-3, 16.4 * 354),
        ]
    ],
)
