import numpy as np
import pytest

from nlceq_hpc.approximation.series.basis import single_rows
from nlceq_hpc.approximation.series.compiled import Compiled
from nlceq_hpc.approximation.series.low_rank import SingleProduct


@pytest.mark.parametrize("rank", [0, 3, 120])
def test_the_product_is_right_whether_or_not_the_matrix_compresses(rank):
    generator = np.random.default_rng(rank)
    low = generator.normal(size=(240, rank)) @ generator.normal(size=(rank, 120)) / 240
    block = low + np.repeat(np.diag(generator.uniform(1, 2, 120)), 2, axis=0)
    product = SingleProduct.of(block)
    assert (product.rank < 120) == (rank < 120)
    values, base = single_rows(240 + product.rank, 150), generator.normal(size=120)
    values[:240, :150] = generator.normal(size=(240, 150))
    expected, out = base[:, None] + block.T @ values[:240, :150], np.empty((120, 150))
    product(Compiled(), values, base, out)
    assert out == pytest.approx(expected, abs=1e-5)
    product(Compiled(), values, base, out, add=True)
    assert out == pytest.approx(2 * expected, abs=2e-5)
