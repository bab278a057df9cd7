"""Table 9 of Cai, Judd and Steinbuks (2017): food and clean energy, against the exact problem."""

from functools import partial

import numpy as np

from nlceq_hpc.accuracy.sampling import uniform_states
from nlceq_hpc.jobs import find_job
from nlceq_hpc.library.food_energy import benchmark
from nlceq_hpc.methods.path_tables import path_table
from nlceq_hpc.parallel import Work
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, solved
from nlceq_hpc.solution.reporting import States
from nlceq_hpc.solution.table import Table


def exact_paths(states: States, all_periods: bool, work: Work) -> Table:
    job = find_job(benchmark, {"horizon.periods": 200})
    return path_table(job.model(), job.settings, states, None, all_periods, work)


def _distances(degree: int, work: Work) -> list[float]:
    solution = solved("food_energy", {"grid.degree": degree, "errors.points": 0}, work)
    states = uniform_states(solution.model, solution.domain, 1000, seed=0)
    fitted, exact = solution.evaluate(states), exact_paths(states, False, work)
    gaps = [np.abs(fitted[name] - exact[name]) for name in ("land_food", "extraction")]
    return [float(figure) for gap in gaps for figure in (gap.max(), gap.mean())]


TABLE_9 = Exhibit(
    "Absolute errors at 1,000 uniform points of the fitted domain, over both tipping states.",
    ["food land max", "food land mean", "extraction max", "extraction mean"],
    [
        Row(f"degree {degree}", published, partial(_distances, degree))
        for degree, published in {
            4: (9.4e-3, 1.2e-3, 1.8e-3, 2.8e-4),
            6: (3.7e-3, 5.8e-4, 1.1e-3, 1.6e-4),
            8: (2.2e-3, 3.0e-4, 7.8e-4, 9.5e-5),
            10: (2.1e-3, 1.8e-4, 6.0e-4, 6.1e-5),
            20: (8.4e-4, 4.8e-5, 2.6e-4, 1.9e-5),
        }.items()
    ],
)
