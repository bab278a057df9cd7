import numpy as np
import pytest

from nlceq_hpc.approximation.series.low_rank import _split, single_product


@pytest.mark.parametrize("rank", [0, 3, 120])
def test_the_product_is_right_whether_or_not_the_matrix_compresses(rank):
    generator = np.random.default_rng(rank)
    low = generator.normal(size=(240, rank)) @ generator.normal(size=(rank, 120)) / 240
    block = low + np.repeat(np.diag(generator.uniform(1, 2, 120)), 2, axis=0)
    values = generator.normal(size=(240, 50))
    assert (_split(block) is not None) == (rank < 120)
    assert single_product(block)(values.astype(np.float32)) == pytest.approx(
        block.T @ values, abs=1e-5
    )
