import numpy as np
import pytest

from nlceq_hpc import InputError
from nlceq_hpc.jobs import find_job
from nlceq_hpc.steady_state.processes import processes_of


def model(m):
    y = m.markov("y", [1, 3], [[0.9, 0.1], [0.3, 0.7]], over=m.index("members", 40))
    m.equation("sum", m.control("c") == y.sum())


def test_many_chains_move_independently_by_their_own_chances():
    processes, count = processes_of(find_job(model).model()), 20_000
    today = np.tile([1.0, 3.0], (count, 20))
    moved = processes.step(today, np.zeros((count, 0)), np.random.default_rng(0).random(count))
    assert (moved == 3).mean(axis=0) == pytest.approx([0.1, 0.7] * 20, abs=0.015)
    assert np.abs(np.corrcoef(moved.T) - np.eye(40)).max() < 0.035
    assert processes.path(today[:1], 1)[0, 1] == pytest.approx([1.2, 2.4] * 20)
    with pytest.raises(InputError, match="more than 10,000 joint states"):
        processes.regimes(today)
