"""The products of own states and aggregates that a regression may choose from."""

import functools
import itertools
import math
from collections import Counter

import numpy as np

from nlceq_hpc.approximation.grids.smolyak import terms_within
from nlceq_hpc.approximation.series.multi_indices import encode, index_of, stack
from nlceq_hpc.arrays import Integers

_OWN_TERMS = 91  # degree 12 in two states
_MAJOR = 4  # the first aggregates, which get more terms

# How many own terms, lowest degree first, may multiply a product of aggregates. A row is for a
# number of factors other than the leading aggregate, and a column for its degree.
_WITH_MAJOR = [[91, 91, 45, 15, 6, 3, 1], [28, 6, 3, 1], [6, 3, 1], [1]]
_WITH_MINOR = [[], [10, 3, 1, 1], [1], []]


@functools.cache
def product_terms(states: int, aggregates: int) -> Integers:
    """Return terms whose dimensions count own states, and then aggregates."""
    degree = max([1, *(k for k in range(1, 13) if math.comb(states + k, k) <= _OWN_TERMS)])
    own = terms_within(np.ones(states, dtype=np.int64), degree, range(degree + 2))
    own = own[np.argsort(index_of(own).sum(axis=1), kind="stable")]
    parts = []
    for factors in range(len(_WITH_MAJOR)):
        for others in itertools.combinations_with_replacement(range(1, aggregates), factors):
            table = _WITH_MAJOR if max(others, default=0) < _MAJOR else _WITH_MINOR
            for leading, count in enumerate(table[factors][: None if aggregates else 1]):
                degrees = np.array([(0, leading), *Counter(others).items()])
                codes = encode(states + degrees[:, 0], degrees[:, 1])
                parts.append(np.column_stack([own[:count], np.tile(codes, (len(own[:count]), 1))]))
    return stack(parts)
