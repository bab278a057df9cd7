"""What must hold on any kind of worker. A subclass supplies the fixture `run`."""

import functools
import os
import signal
import time

import numpy as np
import pytest
from parallel.sample_tasks import Lookup, OnWorkers, Square, blas_threads, squares

from nlceq_hpc.exceptions import InputError, NumericalError, Stopped
from nlceq_hpc.parallel import dispatch, lead, usable_cores


def on_workers(work, task):
    results = [result for _, result in work.map("lookup", task, range(12))]
    assert sorted(result["value"] for result in results) == list(range(12))
    return [result for result in results if result["process"] != os.getpid()]


class Behaviour:
    def test_every_item_comes_back_once_and_every_rank_works(self, run):
        size, results = run(lambda work: (work.size, list(work.map("a", Square(), range(50)))))
        assert sorted((i, r["square"]) for i, r in results) == [(i, i * i) for i in range(50)]
        assert len({int(result["process"]) for _, result in results}) == size > 1

    def test_maps_of_any_length_follow_each_other(self, run):
        lengths = np.random.default_rng(0).integers(0, 7, 60)
        results = run(lambda work: [squares(work, range(length)) for length in lengths])
        assert results == [[i * i for i in range(length)] for length in lengths]

    def test_unlike_jobs_come_back_in_their_order(self, run):
        jobs = [functools.partial(Square(), 3), functools.partial(dict, name="second")] * 2
        first, second, *_ = results = run(lambda work: work.side_by_side("a", jobs))
        assert (len(results), first["square"], second) == (4, 9, {"name": "second"})

    def test_one_item_is_not_sent(self, run):
        results = run(lambda work: list(work.map("a", lambda item: {"x": item}, [4])))
        assert results == [(0, {"x": 4})]

    def test_with_many_ranks_the_leader_only_dispatches(self, run, monkeypatch):
        monkeypatch.setattr(dispatch, "LEADER_WORKS_UP_TO", 1)
        assert run(lambda work: len(on_workers(work, Lookup(12)))) == 12

    def test_large_arrays_are_shared_and_read_only(self, run):
        results = run(lambda work: on_workers(work, Lookup(2**18)))
        assert {(result["shared"], result["writeable"]) for result in results} == {(True, False)}

    def test_an_array_that_a_worker_keeps_stays_valid(self, run):
        def main(work):
            on_workers(work, Lookup(2**18, keep=True))
            on_workers(work, Lookup(2**19))
            return {result["kept"] for result in on_workers(work, Lookup(2**19))}

        assert run(main) == {2**18 - 1}

    def test_large_items_and_results_cross_without_deadlock(self, run):
        def main(work):
            items = [np.full(2**18, float(i)) for i in range(12)]
            return {i: r["square"].mean() for i, r in work.map("a", Square(0.005), items)}

        assert run(main) == {i: i * i for i in range(12)}

    def test_an_abandoned_or_paused_map_does_not_mix_with_the_next(self, run):
        def main(work):
            next(work.map("abandoned", Square(0.005), range(100, 200)))
            outer = work.map("outer", Square(), range(10, 16))
            return {i: (result["square"], squares(work, range(4))) for i, result in outer}

        assert run(main) == {i: ((10 + i) ** 2, [0, 1, 4, 9]) for i in range(6)}

    @pytest.mark.parametrize(
        ("action", "kind", "message"),
        [
            (NumericalError("no root"), NumericalError, r"no root \(on rank \d\)"),
            ("diagnosed", NumericalError, r"node 7 fails euler \(on rank \d\)"),
            (ZeroDivisionError("oops"), ZeroDivisionError, r"oops\nRaised on rank \d"),
            (SystemExit(4), SystemExit, "4"),
            ("unpicklable", Exception, "pickle|local object"),
            (signal.SIGUSR1, Stopped, r"SIGUSR1 on rank \d"),
        ],
    )
    def test_a_workers_failure_is_raised_everywhere(self, run, action, kind, message):
        with pytest.raises(kind, match=message):
            run(lambda work: list(work.map("a", OnWorkers(action), range(20))))

    def test_the_leaders_failure_does_not_wait_for_long_items(self, run):
        def main(work):
            for _ in work.map("a", time.sleep, [0] + [600] * 9):
                raise InputError("bad job")

        with pytest.raises(InputError, match="^bad job$"):
            run(main)

    def test_a_failed_map_can_be_caught(self, run):
        def main(work):
            with pytest.raises(NumericalError):
                list(work.map("a", OnWorkers(NumericalError("no root")), range(20)))
            return squares(work, range(5))

        assert run(main) == [0, 1, 4, 9, 16]

    def test_lead_can_be_called_inside_lead(self, run):
        assert run(lambda work: lead(lambda inner: squares(inner, range(3)))) == [0, 1, 4]

    def test_threads_are_held_to_a_share_of_the_cores(self, run):
        size, results = run(lambda work: (work.size, list(work.map("a", blas_threads, range(9)))))
        assert max(result["threads"] for _, result in results) <= max(1, usable_cores() // size)

    @pytest.mark.slow
    def test_a_task_and_a_result_may_pass_2_gib(self, run):
        def main(work):
            last = 2**28 + 9
            values = [r["value"] for _, r in work.map("a", Lookup(last + 1), [last, last])]
            return values, {i: r.nbytes for i, r in work.map("b", np.zeros, [1, last])}

        assert run(main) == ([2**28 + 9] * 2, {0: 8, 1: 2**31 + 72})
