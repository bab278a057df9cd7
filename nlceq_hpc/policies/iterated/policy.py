"""The policy function that time iteration finds."""

from typing import Self

import numpy as np

from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Arrays, Booleans, Floats, Integers
from nlceq_hpc.model.definition import Model
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.iterated.anchors import Anchors
from nlceq_hpc.policies.iterated.expected_fit import ExpectedFit
from nlceq_hpc.policies.iterated.period import PeriodSolver
from nlceq_hpc.steady_state.search import SteadyState


class IteratedPolicy(Policy):
    kind = "iterated"

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        fit: ExpectedFit,
        anchors: Anchors,
        solver: PeriodSolver | None = None,
    ) -> None:
        super().__init__(model, steady)
        self.fit, self.anchors = fit, anchors
        self._solver, self._groups = (
            solver or PeriodSolver(model, steady),
            post_decision(model, steady).groups,
        )

    def __call__(self, states: Floats) -> Floats:
        return self._solver.solve(self.fit, states, self.groups(states), anchors=self.anchors)

    def groups(self, states: Floats) -> Integers:
        return self._groups[self.processes.regimes(states)]

    def jacobian(self, states: Floats, variables: Floats) -> Floats:
        return self._solver.jacobian(self.fit, states, self.groups(states), variables)

    def extrapolates(self, states: Floats, variables: Floats) -> Booleans:
        form = post_decision(self.model, self.steady)
        unit = self.fit.frame.to_unit(form.at(states, variables))
        return form.has_future(states) & (np.abs(unit).max(axis=1, initial=0) > 1 + 1e-6)

    def to_arrays(self) -> Arrays:
        arrays = {"anchor/states": self.anchors.states, "anchor/variables": self.anchors.variables}
        arrays |= {f"plan/{name}": array for name, array in (self.plan or {}).items()}
        return self.fit.to_arrays() | arrays

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        form, count = post_decision(model, steady), len(arrays["anchor/states"])
        fit = ExpectedFit.restore(
            arrays, len(form.arguments), len(form.terms.symbols), len(form.examples)
        )
        states = arrays["anchor/states"].astype(float).reshape(count, len(model.states))
        variables = arrays["anchor/variables"].astype(float).reshape(count, len(model.variables))
        policy = cls(model, steady, fit, Anchors(states, variables))
        plan = {k.removeprefix("plan/"): v for k, v in arrays.items() if k.startswith("plan/")}
        # Compiled code trusts the terms, and only the fit's own have been checked.
        first = fit.approximants[0]
        terms = first.basis.terms if isinstance(first, Series) else np.zeros(0)
        if "nodes" in plan and not np.array_equal(plan["terms"], terms):
            raise ValueError("the plan's terms are not the fit's")
        policy.plan = plan or None
        return policy
