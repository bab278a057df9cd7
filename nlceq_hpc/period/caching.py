"""Keep what is derived from a model at its steady state."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nlceq_hpc.model.definition import Model
from nlceq_hpc.steady_state.search import SteadyState

Made = TypeVar("Made")


def once_each(make: Callable[[Model, SteadyState], Made]) -> Callable[[Model, SteadyState], Made]:
    """Keep the last few results, since every round of a run asks for the same."""

    @functools.lru_cache(maxsize=4)
    def made(model: Model, variables: bytes, exogenous: bytes, failure: str | None) -> Made:
        return make(model, SteadyState(np.frombuffer(variables), np.frombuffer(exogenous), failure))

    return lambda model, s: made(model, s.variables.tobytes(), s.exogenous.tobytes(), s.failure)
