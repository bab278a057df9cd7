"""Run with `mpirun -n 3 python -m pytest --only-mpi tests/methods/test_on_ranks.py`."""

import numpy as np
import pytest
from closed_forms import orchard

import nlceq_hpc
from nlceq_hpc.api.solve import on_all_ranks, solve_job
from nlceq_hpc.jobs import find_job
from nlceq_hpc.methods.expectations.many_blocks.method import BlockIteration
from nlceq_hpc.methods.expectations.one_block import newton_step
from nlceq_hpc.parallel import Work, dispatch, local_rows
from nlceq_hpc.parallel.launch import world
from nlceq_hpc.run.driver import pose

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.filterwarnings("ignore:the horizon")]

TWO_COUNTRIES = {"model": {"name": "multicountry", "parameters": {"countries": 2}}}


@pytest.mark.parametrize(
    ("job", "settings"),
    [
        ("rbc200", {"model.parameters.countries": 60, "errors.points": 120}),
        ("borrowing_risk", {"grid.points": 161, "risk.tolerance": 1e-3}),
        ("growth", {"grid.degree": 0}),
        (TWO_COUNTRIES, {"target.tolerance": 1e-2, "target.seconds": 1e6, "errors.points": 40}),
    ],
)
def test_many_ranks_give_the_coefficients_and_errors_of_one(job, settings, monkeypatch):
    monkeypatch.setattr(local_rows, "POOLED_BYTES", 2**12)  # as if the job were large
    monkeypatch.setattr(newton_step, "_SPLIT_BYTES", 0)
    monkeypatch.setattr(newton_step, "_BATCH_BYTES", 2**16)
    monkeypatch.setattr(newton_step, "_MOST_DENSE", 0)
    monkeypatch.setattr(dispatch, "LEADER_WORKS_UP_TO", 2)  # as if three ranks were many
    shared = nlceq_hpc.solve(job, settings)
    alone = solve_job(find_job(job, settings), Work())
    assert shared.summary["ranks"] > 1 == alone.summary["ranks"]
    ours, theirs = (solution.policy.to_arrays() for solution in (shared, alone))
    fitted = [name for name in ours if name.endswith("coefficients")]
    assert max(np.abs(ours[name] - theirs[name]).max() for name in fitted) <= 1e-10
    ours, theirs = (solution.summary["errors"]["policy"]["max"] for solution in (shared, alone))
    assert ours == pytest.approx(theirs, abs=1e-10)
    for name, errors in alone.summary["errors"]["equations"].items():
        assert shared.summary["errors"]["equations"][name] == pytest.approx(errors, abs=1e-10)


def test_many_ranks_give_the_blocks_of_one_to_the_last_bit():
    job = find_job(orchard, {"model.parameters.trees": 50, "target.tolerance": 1e-6})
    states = np.random.default_rng(0).uniform(0.8, 1.25, (5, 50))

    def second_round(work):
        method = BlockIteration(pose(job.model(), job.settings, work), work)
        method.solve()
        assert method.improve({}, 1000) is None
        return method.solve().policy(states)

    assert np.array_equal(on_all_ranks(second_round, 1, False, None), second_round(Work()))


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
