"""What every method is given, and what it returns."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlceq_hpc.approximation import Box, Grid
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.problem.defaults import Note, solver_about
from nlceq_hpc.problem.settings import Settings


class Stopwatch:
    """Adds up wall time by phase. A phase inside another is not counted twice."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("setup", "solve", "fit", "errors"), 0.0)
        self._began = time.perf_counter()

    @property
    def total(self) -> float:
        return time.perf_counter() - self._began

    @contextlib.contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        untimed = self.total - sum(self.seconds.values())
        try:
            yield
        finally:
            spent = self.total - sum(self.seconds.values()) - untimed
            self.seconds[phase] = self.seconds.get(phase, 0.0) + spent

    def report(self) -> dict[str, float]:
        """Return the phases, what lay between them, and the total of those."""
        total = self.total
        return self.seconds | {"other": total - sum(self.seconds.values()), "total": total}


@dataclass(frozen=True)
class Problem:
    """A model, its settings, and the domains of its continuous states. `start` is a good guess.

    `left_open` names the tables that the run filled. `plan` is the start's, if this job may use it.
    """

    model: Model
    settings: Settings
    domain: Box
    test: Box
    clock: Stopwatch = field(default_factory=Stopwatch)
    start: Policy | None = None
    left_open: tuple[str, ...] = ()
    plan: Arrays | None = None

    @property
    def centre(self) -> Floats:
        """The middle of the domain, in the first regime."""
        return np.r_[self.domain.centre, [chain.values[0] for chain in self.model.chains.values()]]

    def node_solver(self, note: Note = lambda _: None) -> NodeSolver:
        return solver_about(self.model, self.settings, self.centre, note)


@dataclass(frozen=True)
class Result:
    """`facts` join the summary. With a `solver`, the policy is checked against fresh paths.

    A method that finds its own `domain` and `test` domain gives them. `cost` is the work that it
    took, as the number of values of variables that were solved for. `polish` solves the same
    round again, so closely that nothing of where it started is left.
    """

    policy: Policy
    facts: dict[str, Any] = field(default_factory=dict)
    solver: NodeSolver | None = None
    grid: Grid | None = None
    domain: Box | None = None
    test: Box | None = None
    cost: float = math.inf
    polish: "Callable[[], Result] | None" = None
