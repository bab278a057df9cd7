"""Table 9 of Cai, Judd and Steinbuks (2017): food and clean energy, against the exact problem."""

from functools import lru_cache, partial

import numpy as np

from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.analysis.columns import States
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Floats
from nlceq_hpc.jobs import find_job
from nlceq_hpc.library.food_energy import benchmark
from nlceq_hpc.parallel import Work
from nlceq_hpc.reproduction.exhibit import Exhibit, Row, solved
from nlceq_hpc.run.solve_paths import path_table


def exact_paths(states: States, all_periods: bool, work: Work) -> Table:
    job = find_job(benchmark, {"horizon.periods": 200})
    return path_table(job.model(), job.settings, states, None, all_periods, work)


@lru_cache(maxsize=1)
def _exact_sample(points: int, work: Work) -> tuple[Floats, Table]:
    model = find_job("food_energy").model()
    domain = Box(*np.array([state.domain for state in model.continuous_states]).T)
    states = uniform_states(model, domain, points, seed=0)
    return states, exact_paths(states, False, work)


def distances(degree: int, points: int, work: Work) -> list[float]:
    solution = solved("food_energy", {"grid.degree": degree, "errors.points": 0}, work)
    states, exact = _exact_sample(points, work)
    fitted = solution.evaluate(states)
    gaps = [np.abs(fitted[name] - exact[name]) for name in ("land_food", "extraction")]
    return [float(figure) for gap in gaps for figure in (gap.max(), gap.mean())]


TABLE_9 = Exhibit(
    "Absolute errors at 1,000 uniform points of the fitted domain, over both tipping states.",
    ["food land max", "food land mean", "extraction max", "extraction mean"],
    [
        Row(f"degree {degree}", published, partial(distances, degree, 1000))
        for degree, published in {
            4: (9.4e-3, 1.2e-3, 1.8e-3, 2.8e-4),
            6: (3.7e-3, 5.8e-4, 1.1e-3, 1.6e-4),
            8: (2.2e-3, 3.0e-4, 7.8e-4, 9.5e-5),
            10: (2.1e-3, 1.8e-4, 6.0e-4, 6.1e-5),
            20: (8.4e-4, 4.8e-5, 2.6e-4, 1.9e-5),
        }.items()
    ],
)
