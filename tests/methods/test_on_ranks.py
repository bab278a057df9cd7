"""Run with `mpirun -n 3 python -m pytest --only-mpi tests/methods/test_on_ranks.py`."""

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.api.solve import solve_job
from nlceq_hpc.jobs import find_job
from nlceq_hpc.parallel import Work, keeping
from nlceq_hpc.parallel.launch import world

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.filterwarnings("ignore:the horizon")]


@pytest.mark.parametrize(
    ("job", "settings"),
    [
        ("rbc200", {"model.parameters.countries": 60, "errors.points": 120}),
        ("borrowing_risk", {"grid.points": 161, "risk.tolerance": 1e-3}),
        ("growth", {"grid.degree": 0}),
    ],
)
def test_many_ranks_give_the_coefficients_and_errors_of_one(job, settings, monkeypatch):
    monkeypatch.setattr(keeping, "POOLED_BYTES", 2**12)  # as if the job were large
    shared = nlceq_hpc.solve(job, settings)
    alone = solve_job(find_job(job, settings), Work())
    assert shared.summary["ranks"] > 1 == alone.summary["ranks"]
    coefficients = [s.policy.to_arrays()["regime0/coefficients"] for s in (shared, alone)]
    assert np.abs(coefficients[0] - coefficients[1]).max() <= 1e-10
    for name, errors in alone.summary["errors"]["equations"].items():
        assert shared.summary["errors"]["equations"][name] == pytest.approx(errors, abs=1e-10)


def test_parts_of_the_ranks_solve_different_models_at_once():
    part = world().Split(min(world().rank, 1))
    countries = 3 if world().rank else 2
    settings = {"model.parameters.countries": countries, "errors.points": 20}
    solution = nlceq_hpc.solve("rbc200", settings, comm=part)
    assert (solution.summary["ranks"], len(solution.states)) == (part.size, 2 * countries)
    errors = nlceq_hpc.measure_errors(solution, comm=part)
    assert errors["global"] == pytest.approx(solution.summary["errors"]["global"])
    paths = nlceq_hpc.solve_paths("rbc200", settings=settings, comm=part)
    assert paths["c"].shape == (1, countries)
    part.Free()


def test_a_failed_node_ends_the_job_on_every_rank():
    states = {"k": np.r_[np.full(1500, 3.0), -1], "a": 1}
    with pytest.raises(nlceq_hpc.NumericalError, match="k = -1"):
        nlceq_hpc.solve_paths("investment_floor", states)
