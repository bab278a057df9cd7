"""Run with `mpirun -n 3 python -m pytest --only-mpi tests/parallel/test_on_ranks.py`."""

import errno
import functools
import mmap
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from parallel.behaviour import Behaviour, on_workers
from parallel.sample_tasks import (
    Lookup,
    RowSums,
    counted_table,
    in_a_group,
    mapped_blocks,
    running_sums,
    squares,
    table,
)

from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.parallel import Work, is_leader, lead
from nlceq_hpc.parallel.launch import world
from nlceq_hpc.parallel.mpi import blocks, memory
from nlceq_hpc.parallel.mpi.ranks import Ranks
from nlceq_hpc.parallel.mpi.roll_call import callers_of

pytestmark = pytest.mark.mpi(min_size=2)


class TestRanks(Behaviour):
    @pytest.fixture
    def run(self):
        return functools.partial(lead, share=True)


def test_only_rank_0_leads_and_gets_the_result():
    first = world().rank == 0
    assert is_leader() == first
    assert lead(lambda work: work.size) == (world().size if first else None)


def test_threads_do_not_answer_each_others_calls():
    """The ranks' threads come to their calls in different orders."""
    order = [0, 1] if world().rank else [1, 0]
    with ThreadPoolExecutor(1) as pool:
        assert list(pool.map(lambda n: lead(lambda work: n, share=True), order)) == order
        size = pool.submit(lead, lambda work: work.size, share=True, comm=world()).result()
    assert size == world().size


def test_the_other_ranks_raise_an_echo():
    def main(work):
        raise InputError("bad job")

    with pytest.raises(InputError) as caught:
        lead(main)
    assert getattr(caught.value, "echo", False) == (world().rank != 0)


def refuse(*arguments, **options):
    raise OSError(errno.ENOSPC, "")


@pytest.mark.parametrize(
    "fault",
    [
        (blocks, "_SPARE_BYTES", 2**60),
        (blocks, "FOLDER", blocks.FOLDER / "missing"),
        (os, "posix_fallocate", refuse),
        (mmap, "mmap", refuse),
    ],
)
def test_a_task_is_copied_when_one_rank_cannot_share_memory(monkeypatch, fault):
    if world().rank == world().size - 1:
        monkeypatch.setattr(*fault)
    results = lead(lambda work: on_workers(work, Lookup(2**18)), share=True)
    assert {result["shared"] for result in results} == {False}


def test_long_messages_go_in_pieces(monkeypatch):
    monkeypatch.setattr(memory, "PIECE_BYTES", 4096)
    items = np.arange(8000).reshape(8, 1000)

    def main(work):
        return squares(work, items), dict(work.map("a", Lookup(2**18), [-1] * 4))

    squared, looked_up = lead(main, share=True)
    assert squared == (items**2).tolist()
    assert {result["value"] for result in looked_up.values()} == {2**18 - 1}


@pytest.fixture(params=["one machine", "two ranks a machine", "one rank a machine"])
def comm(request, monkeypatch):
    """All ranks, laid out as if on several machines."""
    size = {"one machine": 10**6, "two ranks a machine": 2, "one rank a machine": 1}[request.param]
    monkeypatch.setattr(Ranks, "_machine", lambda ranks: ranks.all.Split(ranks.all.rank // size))
    monkeypatch.setattr(blocks, "PAGE_BYTES", 2**18)
    comm = world().Dup()
    yield comm
    comm.Free()


ROWS = 301
TABLE = table((0, ROWS))


def test_joined_rows_and_their_fit_are_those_of_one_process(comm):
    def main(work):
        found = work.gather("table", table, ROWS, 7)
        fitted = work.by_columns(running_sums, found["cells"].copy())
        return found, fitted, work.gather("sums", RowSums(fitted), ROWS, 7)["sums"]

    found, fitted, sums = lead(main, comm=comm, share=True)
    for name, array in TABLE.items():
        np.testing.assert_array_equal(found[name], array, strict=True)
    np.testing.assert_array_equal(fitted, TABLE["cells"].cumsum(axis=0))
    np.testing.assert_array_equal(sums, TABLE["cells"].cumsum(axis=0).sum(axis=1))


def test_what_rank_0_changes_in_joined_rows_reaches_every_machine(comm):
    def change(cells):
        cells[::97, 5] = -3.0
        return cells

    def main(work):
        cells = change(work.gather("table", table, ROWS, 7)["cells"])
        sums = work.gather("sums", RowSums(cells[10:]), ROWS - 10, 3)["sums"]
        return sums, work.by_columns(running_sums, cells)[-1].copy()

    sums, last = lead(main, comm=comm, share=True)
    expected = change(TABLE["cells"].copy())
    np.testing.assert_array_equal(sums, expected[10:].sum(axis=1))
    np.testing.assert_array_equal(last, expected.cumsum(axis=0)[-1])


@pytest.mark.parametrize("comm", ["one machine", "two ranks a machine"], indirect=True)
def test_rows_their_fit_and_the_next_task_bypass_rank_0(comm, tmp_path):
    def main(work):
        with work.checkpoint(tmp_path, {}, resume=False):
            fitted = work.by_columns(running_sums, work.gather("table", table, ROWS, 7)["cells"])
            work.gather("sums", RowSums(fitted), ROWS, 7)
        journal = (tmp_path / "checkpoint.journal").stat().st_size
        return callers_of(comm).ranks.traffic["bytes"] + journal

    assert lead(main, comm=comm, share=True) < TABLE["cells"].nbytes / 100


def test_a_fault_in_any_column_is_raised(comm):
    cells = TABLE["cells"].copy()
    cells[3, -1] = np.nan
    with pytest.raises(NumericalError, match="not finite"):
        lead(lambda work: work.by_columns(running_sums, cells), comm=comm)


def test_each_rank_may_change_its_own_copy_of_a_large_result(comm):
    cells = lead(lambda work: work.gather("table", table, ROWS, 7)["cells"], comm=comm, share=True)
    cells += comm.rank + 1
    comm.Barrier()
    np.testing.assert_array_equal(cells, TABLE["cells"] + (comm.rank + 1))


@pytest.mark.parametrize("resumed_on", ["ranks", "one process"])
def test_a_resumed_run_computes_only_what_its_machines_lost(tmp_path, resumed_on):
    def gathered(work, finish=False):
        with work.checkpoint(tmp_path, {}, resume=True):
            found = work.gather("table", counted_table, ROWS, 7)
            if finish:
                work.finish_checkpoint()
        return found

    def main(work):
        first = gathered(work)
        [part] = tmp_path.glob("*.part")
        os.truncate(part, part.stat().st_size - 1)
        again = work if resumed_on == "ranks" else Work()
        return first, gathered(again), gathered(work, finish=True), list(tmp_path.iterdir())

    first, second, third, files = lead(main, share=True)
    assert (first["fresh"] != second["fresh"]).sum() == 7
    assert (third["fresh"] == second["fresh"]).all() and files == []
    np.testing.assert_array_equal(third["cells"], TABLE["cells"])


def test_rank_0_saves_for_a_machine_that_does_not_see_the_folder(tmp_path, monkeypatch):
    if world().rank:
        monkeypatch.setattr("nlceq_hpc.parallel.checkpoint.parts.OWNER_NAME", "unseen")

    def gathered(work):
        with work.checkpoint(tmp_path, {}, resume=True):
            return work.gather("table", counted_table, ROWS, 7)

    first, second = lead(lambda work: (gathered(work), gathered(work)), share=True)
    assert (first["fresh"] == second["fresh"]).all()
    np.testing.assert_array_equal(second["cells"], TABLE["cells"])


def test_blocks_are_let_go_with_rank_0s_arrays():
    def main(work):
        for _ in range(6):
            work.gather("table", table, ROWS, 7)
        return max(r["blocks"] for _, r in work.map("count", mapped_blocks, range(12)))

    before = world().allreduce(mapped_blocks(0)["blocks"], max)
    assert lead(main, share=True) <= before + 1


def test_parts_of_the_ranks_lead_at_once():
    everyone = world()
    for _ in range(3):
        part = everyone.Split(everyone.rank // 2)
        mine = [everyone.rank // 2] * 5
        found = lead(
            lambda work, mine=mine: (work.size, squares(work, mine)), comm=part, share=True
        )
        assert found == (part.size, [mine[0] ** 2] * 5)
        part.Free()


def test_what_is_no_communicator_is_refused():
    freed = world().Dup()
    freed.Free()
    for comm, message in [("world", "must be a communicator"), (freed, "COMM_NULL")]:
        with pytest.raises(InputError, match=message):
            lead(id, comm=comm)


@pytest.mark.mpi(min_size=3)
def test_a_group_of_ranks_takes_each_item():
    found = lead(lambda work: dict(work.map("a", in_a_group, range(5))), group=2, share=True)
    assert {k: (r["square"], r["ranks"] >= 2) for k, r in found.items()} == {
        k: (k * k, True) for k in range(5)
    }


@pytest.mark.mpi(min_size=3)
def test_rank_0s_failure_calls_a_group_off():
    def main(work):
        for _ in work.map("a", in_a_group, [1, "long", "long"]):
            time.sleep(0.2)
            raise InputError("bad job")

    with pytest.raises(InputError, match="bad job"):
        lead(main, group=2)
