import heapq

import numpy as np
import pytest
from parallel.sample_tasks import table

from nlceq_hpc.parallel.costs import Cluster, Phase, Run, advice, efficiency, project
from nlceq_hpc.parallel.rehearsal import Rehearsal, core_seconds

FREE = Cluster(launch=0, launch_a_rank=0, message=0, collective=0)


@pytest.mark.parametrize(("batches", "ranks"), [(5000, 2048), (100, 64), (40, 64), (3000, 8)])
def test_the_projection_is_near_a_simulated_queue(batches, ranks):
    times = np.random.default_rng(0).uniform(0.9, 1.1, batches)
    free_at = [0.0] * (ranks - (ranks > 16))
    for seconds in times:
        heapq.heapreplace(free_at, free_at[0] + seconds)
    run = Run([Phase("a", batches, times.sum(), times.max())], 0.0)
    assert project(run, ranks, FREE).seconds == pytest.approx(max(free_at), rel=0.05)


def test_serial_time_limits_the_efficiency_as_amdahl_says():
    run = Run([Phase("a", 1600, 90.0)], serial=10.0)
    assert efficiency(run, 16, FREE) == pytest.approx(100 / (16 * 10 + 90))


@pytest.mark.parametrize(("seconds", "place"), [(60, "a laptop"), (4e5, "a cluster")])
def test_only_a_long_job_is_sent_to_a_cluster(seconds, place):
    assert dict(advice(Run([Phase("a", 10_000, seconds)], 2.0)))["where to run it"] == place


def test_a_laptops_cores_are_used_even_if_much_of_the_job_is_serial():
    assert dict(advice(Run([Phase("a", 10_000, 200.0)], 300.0)))["suggested ranks"] == "8"


def slow(span):
    end = core_seconds() + 0.005 * (span[1] - span[0])
    while core_seconds() < end:
        pass
    return table(span)


def test_a_rehearsal_samples_a_long_map():
    work, began = Rehearsal(), core_seconds()
    work.shorten(sample=0.05, limit=np.inf)
    found = work.gather("slow", slow, 301, 2)
    [phase] = work.phases
    assert work.filled and phase.seconds == pytest.approx(301 * 0.005, rel=0.3)
    assert core_seconds() - began < phase.seconds / 2
    assert phase.results == sum(array.nbytes for array in found.values())


def test_few_rows_are_spread_over_many_ranks():
    run = Run([Phase("a", 1, 16.0, spread=16, alone=2.0)], 0.0)
    assert [project(run, ranks, FREE).seconds for ranks in (8, 64)] == pytest.approx([16, 2], 1e-3)
