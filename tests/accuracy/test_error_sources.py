import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.accuracy.error_sources import Sources
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.paths.node_solver import NodeSolver


@pytest.fixture(scope="module")
def sources_at():
    policy = nlceq_hpc.solve("growth", {"risk.treatment": "none", "errors.points": 0}).policy
    model = policy.model
    meter, draws = ErrorMeter(model, policy.steady), quadrature(model, "gauss-hermite", 5)
    solver = NodeSolver(model, 30, solver="newton")
    return lambda capital: Sources(policy, solver, meter, draws, np.c_[capital, 0 * capital])


def sizes(sources):
    return sources.sizes([job() for job in sources.jobs])


def test_the_sizes_do_not_depend_on_how_the_states_are_batched(sources_at, monkeypatch):
    capital = np.linspace(0.9, 1.1, 5)
    whole = sizes(sources_at(capital))
    monkeypatch.setattr(NodeSolver, "batch_size", 2)
    assert len(sources_at(capital).jobs) == 9
    assert sizes(sources_at(capital)) == pytest.approx(whole, abs=1e-12)
    assert whole["risk"] > 1e-8


def test_a_failed_path_is_reported_only_after_every_job_has_run(sources_at):
    sources = sources_at(np.array([1.0, -1.0]))
    results = [job() for job in sources.jobs]
    with pytest.raises(NumericalError, match="k = -1"):
        sources.sizes(results)
