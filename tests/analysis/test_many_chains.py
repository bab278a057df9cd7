"""Forty independent Markov chains have too many regimes to list, and every figure still comes."""

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.approximation import Box
from nlceq_hpc.jobs import find_job
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.search import steady_state

SAVERS, MEAN, VARIANCE, PERSISTENCE = 40, 1.25, 0.1875, 0.6
MEASURED = {"errors": {"policy": {"max": 0.0, "mean": 0.0, "variable": "total", "variables": {}}}}


def savers(m):
    j = m.index("savers", SAVERS)
    b, y = m.state("b", over=j, guess=2), m.markov("y", [1, 2], [[0.9, 0.1], [0.3, 0.7]], over=j)
    m.law(b, b / 2 + y)
    m.equation("total", m.control("total", guess=50) == y.sum())


class Exact(Policy):
    def __call__(self, states):
        found = np.empty((len(states), SAVERS + 1))
        found[:, self.model.carried] = states[:, :SAVERS] / 2 + states[:, SAVERS:]
        found[:, self.model.position["total"]] = states[:, SAVERS:].sum(axis=1)
        return found


@pytest.fixture(scope="module")
def solution():
    model, box = find_job(savers, {}).model(), Box(np.full(SAVERS, 1.9), np.full(SAVERS, 4.1))
    return nlceq_hpc.Solution(Exact(model, steady_state(model)), box, box, summary=MEASURED)


def test_the_long_run(solution):
    found = solution.ergodic(histories=64)
    total = found.moments["total"]
    assert (total["mean"], total["sd"]) == pytest.approx((50, (SAVERS * VARIANCE) ** 0.5), rel=0.03)
    assert total["autocorrelation"] == pytest.approx(PERSISTENCE, abs=0.03)
    rest = found.stochastic_steady_state
    assert [rest[name] for name in solution.states] == pytest.approx([2 * MEAN] * 40 + [MEAN] * 40)
    assert "Markov chains are averaged over" in repr(found)


@pytest.mark.parametrize("start", [None, "stochastic-steady-state"])
def test_a_response_to_one_chain_leaves_the_others(solution, start):
    response = solution.irf("y[3]", 2, periods=3, start=start, histories=1000)
    assert response["total"] == pytest.approx(PERSISTENCE ** np.arange(3), abs=0.05)
    assert not response["b[4]"].any()


def test_the_report_draws_one_chain(solution):
    legend = nlceq_hpc.plot(solution, "policies").legends[0]
    assert [text.get_text() for text in legend.texts] == ["y[1] = 1", "y[1] = 2"]


@pytest.mark.slow
def test_the_whole_report_is_written(solution, tmp_path):
    page = nlceq_hpc.write_report(solution, tmp_path / "report.html").read_text()
    assert solution.stoch_simul(["total"]).own.sd == pytest.approx(7.5**0.5, rel=0.03)
    assert "y[1] moves on at random" in page and "Markov chains are averaged over" in page
