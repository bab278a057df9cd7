import operator

import numpy as np
import pytest

from nlceq_hpc.parallel import Work
from nlceq_hpc.parallel.shards import Shards, gathered


def numbers(shard):
    """Their sizes differ so much that any other order of adding them changes the sum."""
    rng = np.random.default_rng(shard)
    return {"x": rng.standard_normal(50) * 10.0 ** rng.integers(-8, 8, 50)}


@pytest.mark.parametrize("count", [1, 2, 7, 16])
def test_a_sum_has_the_same_bits_on_any_count_of_threads(count):
    sums = [
        Shards(Work(), numbers, count, threads).sum(operator.methodcaller("copy"))["x"]
        for threads in (1, 2, 5)
    ]
    assert np.array_equal(sums[0], sums[1]) and np.array_equal(sums[0], sums[2])
    assert sums[0] == pytest.approx(sum(numbers(k)["x"] for k in range(count)), abs=1e-6)


def test_a_shard_is_made_once():
    made = []
    shards = Shards(Work(), lambda k: made.append(k) or numbers(k), 4, 1)
    shards.sum(dict), shards.sum(dict)
    assert made == [0, 1, 2, 3]


def test_gathered_parts_keep_their_order():
    parts = gathered(Work(), numbers, 5, 2)
    assert all(np.array_equal(part["x"], numbers(k)["x"]) for k, part in enumerate(parts))
