"""Markov chains declared over an index set."""

import numpy as np
import pytest

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.encoding import decode, encode
from nlceq_hpc.model.loading import build
from nlceq_hpc.steady_state.search import steady_state

STICKY = [[0.9, 0.1], [0.3, 0.7]]


def with_chains(members, tables):
    def model(m):
        j = m.index("members", members)
        risk = m.parameter("risk", np.arange(1, members + 1) / 100, over=j)
        y = m.markov("y", *tables(risk), over=j)
        x = m.control("x", over=j)
        m.equation("price", x == y + 0.5 * x.next)

    return build(model)


def test_forty_chains_are_declared_and_stored():
    model = with_chains(40, lambda _: ([0.7, 1.3], STICKY))
    assert list(model.chains) == [f"y[{i}]" for i in range(1, 41)]
    assert decode(encode(model) + " ").chains == model.chains


@pytest.mark.parametrize(
    "tables",
    [
        lambda r: ([1 - r, 2], [[1 - r, r], [0.3, 0.7]]),
        lambda r: ([[1 - x, 2] for x in r], [[[1 - x, x], [0.3, 0.7]] for x in r]),
        lambda r: (
            np.stack([1 - r, 2 + 0 * r], axis=1),
            np.array([[[1 - x, x], [0.3, 0.7]] for x in r.numbers()]),
        ),
    ],
)
@pytest.mark.parametrize("members", [1, 2, 3])
def test_each_member_has_its_own_values_and_transitions(tables, members):
    model, risk = with_chains(members, tables), np.arange(1, members + 1) / 100
    for r, chain in zip(risk, model.chains.values(), strict=True):
        assert chain.values == (1 - r, 2)
        assert chain.transition == ((1 - r, r), (0.3, 0.7))
    means = (0.3 * (1 - risk) + 2 * risk) / (0.3 + risk)
    assert steady_state(model).variables == pytest.approx(2 * means)


@pytest.mark.parametrize(
    ("members", "tables", "message"),
    [
        (2, lambda r: ([1 - r, 1 + r], STICKY), "can be read in two ways"),
        (3, lambda _: ([[1, 2], [3, 4]], STICKY), "once for all members, or for each of the 3"),
        (3, lambda r: ([1, 2], [[1 - r, 0.01], [0.3, 0.7]]), r'row 1 .* of "y\[2\]" sums to 0.99'),
        (10_001, lambda _: ([1, 2], STICKY), "limit of 10,000"),
    ],
)
def test_tables_that_do_not_fit_the_members_are_refused(members, tables, message):
    with pytest.raises(InputError, match=message):
        with_chains(members, tables)
