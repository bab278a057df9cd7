"""The first step of a foreseen path through linearised regimes."""

import functools
from dataclasses import fields
from typing import Self

import numpy as np

from nlceq_hpc.arrays import Arrays, Booleans, Floats
from nlceq_hpc.expansions.occbin.search import RegimeSearch
from nlceq_hpc.expansions.occbin.system import Switching
from nlceq_hpc.model.definition import Model
from nlceq_hpc.policies.perturbed import LocalPolicy
from nlceq_hpc.steady_state.search import SteadyState


class PiecewisePolicy(LocalPolicy):
    """`system` is in levels. To first order, a logarithm only changes a deviation's unit."""

    kind = "piecewise"

    def __init__(
        self, model: Model, steady: SteadyState, logs: Booleans, system: Switching
    ) -> None:
        super().__init__(model, steady, logs)
        system.check(len(model.variables), len(model.states))
        self.system = system

    def __call__(self, states: Floats) -> Floats:
        found = self._search(self.inputs.deviations(states) * self.inputs.units)
        return self.outputs.levels(found / self.outputs.units)

    def to_arrays(self) -> Arrays:
        return {"logs": self.logs.astype(np.uint8), **vars(self.system)}

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        system = Switching(*(arrays[item.name].astype(float) for item in fields(Switching)))
        return cls(model, steady, arrays["logs"], system)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_search"}

    @functools.cached_property
    def _search(self) -> RegimeSearch:
        return RegimeSearch(self.system, self.model.carried)
