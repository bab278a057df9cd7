import functools
import signal

import pytest
from parallel.behaviour import Behaviour, on_workers
from parallel.sample_tasks import Lookup, OnWorkers, Square, squares

from nlceq_hpc.exceptions import InputError, NlceqError
from nlceq_hpc.parallel import Work, lead, processes, progress


class TestLocalWorkers(Behaviour):
    @pytest.fixture
    def run(self):
        return functools.partial(lead, workers=2)


def test_a_killed_worker_is_reported():
    with pytest.raises(NlceqError, match="rank 1 was killed by signal 9"):
        lead(lambda work: list(work.map("a", OnWorkers(signal.SIGKILL), range(9))), workers=2)


def test_a_task_is_copied_when_no_shared_memory_can_be_had(monkeypatch, tmp_path):
    monkeypatch.setattr(processes, "MEMORY_FOLDERS", [tmp_path / "missing"])
    results = lead(lambda work: on_workers(work, Lookup(2**18)), workers=2)
    assert {result["shared"] for result in results} == {False}


@pytest.mark.parametrize("workers", [0, -1, 1.5, True, 10**6])
def test_a_senseless_number_of_workers_is_refused(workers):
    with pytest.raises(InputError, match="workers must be"):
        lead(print, workers=workers)


def test_progress_in_a_log_is_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    squares(Work(), range(4))
    list(Work(progress=True).map("hidden", Square(), range(4), quiet=True))
    squares(Work(progress=True), range(2), label="nodes")
    assert capsys.readouterr() == ("", "nodes: 50% (1 of 2 batches), about 0 s left\n")
