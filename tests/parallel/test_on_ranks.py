"""Run with `mpirun -n 3 python -m pytest --only-mpi tests/parallel/test_on_ranks.py`."""

import functools

import numpy as np
import pytest
from parallel.behaviour import Behaviour, on_workers
from parallel.sample_tasks import Lookup, squares

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.parallel import is_leader, lead, mpi_memory
from nlceq_hpc.parallel.launch import world

pytestmark = pytest.mark.mpi(min_size=2)


class TestRanks(Behaviour):
    @pytest.fixture
    def run(self):
        return functools.partial(lead, share=True)


def test_only_rank_0_leads_and_gets_the_result():
    first = world().rank == 0
    assert is_leader() == first
    assert lead(lambda work: work.size) == (world().size if first else None)


def test_the_other_ranks_raise_an_echo():
    def main(work):
        raise InputError("bad job")

    with pytest.raises(InputError) as caught:
        lead(main)
    assert getattr(caught.value, "echo", False) == (world().rank != 0)


def test_a_task_is_copied_when_shared_memory_is_too_small(monkeypatch):
    monkeypatch.setattr(mpi_memory, "shared_memory_free", lambda: 2**20)
    results = lead(lambda work: on_workers(work, Lookup(2**18)), share=True)
    assert {result["shared"] for result in results} == {False}


def test_long_messages_go_in_pieces(monkeypatch):
    monkeypatch.setattr(mpi_memory, "PIECE_BYTES", 4096)
    items = np.arange(8000).reshape(8, 1000)

    def main(work):
        return squares(work, items), dict(work.map("a", Lookup(2**18), [-1] * 4))

    squared, looked_up = lead(main, share=True)
    assert squared == (items**2).tolist()
    assert {result["value"] for result in looked_up.values()} == {2**18 - 1}
