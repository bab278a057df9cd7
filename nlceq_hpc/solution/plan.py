"""What a run chose, kept apart from what it solved for, so that other parameters can reuse it."""

from dataclasses import dataclass
from typing import Any

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.policies.base import Policy


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The coordinates, basis, nodes and quadrature of a solution by time iteration.

    `solve(plan, parameters=...)` solves the model on them and does nothing else, so its result is
    smooth in the parameters. The coordinates move with the steady state and the states' spreads.

    Attributes:
        arrays: The choices, as plain arrays by name.
        policy: The policy that they came with. It gives the model, and the default start.
        job: The settings of the run that made them.
    """

    arrays: Arrays
    policy: Policy
    job: dict[str, Any]

    def __repr__(self) -> str:
        nodes, draws = self.arrays["usable"].size, len(self.arrays["rule/weights"])
        return f"<Plan for {self.policy.model.name}: {nodes:,} nodes, {draws:,} draws>"
