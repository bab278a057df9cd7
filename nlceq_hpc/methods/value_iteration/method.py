"""Value iteration for a small planner's problem: chains, shape-preserving splines, Howard steps."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Box
from nlceq_hpc.approximation.grids.tensor import tensor_points
from nlceq_hpc.approximation.splines import Surfaces
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError
from nlceq_hpc.methods.starting_policy import require_finite, starting_policy
from nlceq_hpc.methods.value_iteration.discretise import autoregressions
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.bellman import MAX_KNOTS, BellmanPolicy, Maximiser
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import ValueIterationSettings
from nlceq_hpc.steady_state.processes import processes_of

MAX_DIMENSIONS = 4
MAX_NUMBERS = 50_000_000  # nodes, times the variables and spline pieces of each
_BATCH = 4096


class Lattice:
    """The nodes: by regime, then exogenous states, then endogenous ones, the last running fastest.

    `axes` holds the knots in the order of the model's states.
    """

    def __init__(self, model: Model, domain: Box, settings: ValueIterationSettings) -> None:
        self._first, processes = len(model.carried), processes_of(model)
        points = settings.points or (101, 41, 15, 11)[self._first - 1]
        laws = autoregressions(model, domain)
        step = 0.5 if domain.dimensions <= 2 else 1.25
        counts = [settings.states or min(max(law.states_for(step), 21), MAX_KNOTS) for law in laws]
        self.shape = (len(processes.levels), *counts, *[points] * self._first)
        self.size = math.prod(self.shape)
        most = MAX_NUMBERS // (len(model.variables) + len(model.states) + 4**self._first)
        if self.size > most:
            raise InputError(
                f"value iteration would need {self.size:,} nodes, and the limit for this model is "
                f"{most:,}; lower value_iteration.points or value_iteration.states"
            )
        chains = [getattr(law, settings.chain)(count) for law, count in zip(laws, counts)]
        self.axes = [
            np.linspace(domain.lower[k], domain.upper[k], points) for k in range(self._first)
        ]
        self.axes += [values for values, _ in chains]
        self._transitions = [processes.transition, *(matrix for _, matrix in chains)]
        self._levels = processes.levels

    def states(self) -> Floats:
        first = self._first
        axes = [np.arange(self.shape[0], dtype=float), *self.axes[first:], *self.axes[:first]]
        nodes = tensor_points(axes, 0, self.size)
        return np.hstack(
            [nodes[:, -first:], nodes[:, 1:-first], self._levels[nodes[:, 0].astype(int)]]
        )

    def expected(self, values: Floats) -> Floats:
        """Map (nodes,) to tomorrow's expected values, in `shape`."""
        for axis, matrix in enumerate(self._transitions):
            values = matrix @ values.reshape(math.prod(self.shape[:axis]), len(matrix), -1)
        return values.reshape(self.shape)


class _Tomorrow:
    """The discounted expected value, for nodes that each choose tomorrow's endogenous states."""

    def __init__(self, lattice: Lattice, worth: Floats, first: int) -> None:
        self._surfaces = Surfaces(lattice.axes[:first], worth)
        self._each = math.prod(lattice.shape[-first:])

    def __call__(self, nodes: Integers, carried: Floats) -> tuple[Floats, Floats, Floats]:
        return self._surfaces(nodes[:, None] // self._each, np.ones((len(nodes), 1)), carried)


@dataclass(frozen=True)
class _Begin:
    maximiser: Maximiser
    start: Policy
    states: Floats

    def __call__(self, span: tuple[int, int]) -> Arrays:
        states = self.states[slice(*span)]
        return {"variables": self.maximiser.feasible_near(states, self.start(states))}


@dataclass(frozen=True)
class _Improve:
    maximiser: Maximiser
    tomorrow: _Tomorrow
    states: Floats
    guess: Floats

    def __call__(self, span: tuple[int, int]) -> Arrays:
        variables, values = self.maximiser(
            self.states[slice(*span)],
            lambda rows, carried: self.tomorrow(rows + span[0], carried),
            self.guess[slice(*span)],
        )
        return {"variables": variables, "values": values}


def solve(problem: Problem, work: Work) -> Result:
    model, settings = problem.model, problem.settings.value_iteration
    first = len(model.carried)
    with problem.clock("setup"):
        _check_applies(model)
        lattice = Lattice(model, problem.domain, settings)
        _check_covers(model, problem.test, lattice)
        states, nodes = lattice.states(), np.arange(lattice.size)
        solver = problem.node_solver(work.note)
        start = starting_policy(model, solver, problem.start)
        anchor = problem.centre, solver.solve(problem.centre[None]).variables[0, 0]
        maximiser = Maximiser(model, solver.steady, anchor, 2 * problem.domain.radius[:first])
        if not maximiser.discount < 1:
            raise InputError("value iteration needs a discount factor below one")

    def tomorrow(values: Floats) -> _Tomorrow:
        return _Tomorrow(lattice, maximiser.discount * lattice.expected(values), first)

    def follow(variables: Floats, values: Floats, steps: int) -> Floats:
        """Howard's steps. The mean is taken out: it moves no choice, and would settle slowly."""
        rewards, carried = maximiser.reward(states, variables), variables[:, model.carried]
        for _ in range(steps):
            values = rewards + tomorrow(values - values.mean())(nodes, carried)[0]
        return values - values.mean()

    with problem.clock("solve"):
        begin = _Begin(maximiser, start, states)
        variables = work.gather("nodes", begin, lattice.size, solver.batch_size)["variables"]
        require_finite(model, states, variables, "value iteration found no feasible start")
        values = follow(variables, np.zeros(lattice.size), _settling(maximiser.discount))
        for iteration in range(1, settings.max_iterations + 1):
            improve = _Improve(maximiser, tomorrow(values), states, variables)
            found = work.gather("maximise", improve, lattice.size, _BATCH, save=False, quiet=True)
            require_finite(model, states, found["values"], "value iteration found no maximum")
            variables, gains = found["variables"], found["values"] - values
            change = float(np.ptp(gains) / (np.ptp(values) or 1.0))
            if iteration % 10 == 1:
                work.note(f"value iteration: step {iteration}, change {change:.1e}")
            if change <= settings.tolerance:
                break
            values = follow(variables, found["values"], settings.howard_steps)
        else:
            raise NumericalError(
                f"value iteration did not converge in {settings.max_iterations} iterations: its "
                f"last change was {change:.1e}, against value_iteration.tolerance = "
                f"{settings.tolerance:g}"
            )
    values = values + gains.mean() / (1 - maximiser.discount)
    worth = maximiser.discount * lattice.expected(values)
    policy = BellmanPolicy(model, solver.steady, maximiser, lattice.axes, worth)
    facts = {"iterations": iteration, "change": change, "knots": [*map(len, lattice.axes)]}
    return Result(policy, {"nodes": lattice.size, "value_iteration": facts})


def _settling(discount: float) -> int:
    """Enough steps that the value of the first policy leaves out little of the future."""
    return min(math.ceil(3 / (1 - discount)), 150)


def _check_applies(model: Model) -> None:
    if not model.planner:
        raise InputError(
            "value iteration needs a planner's problem, and this model is a set of equilibrium "
            'conditions; try method.name = "projection"'
        )
    if not model.carried:
        raise InputError("value iteration needs an endogenous state, and this model has none")
    if len(model.continuous_states) > MAX_DIMENSIONS:
        raise InputError(
            f"this model is too large for value iteration: it has {len(model.continuous_states):,} "
            f"continuous states, and the limit is {MAX_DIMENSIONS}"
        )


def _check_covers(model: Model, test: Box, lattice: Lattice) -> None:
    """Rouwenhorst's chain sets its own range."""
    first = len(model.carried)
    for k, knots in enumerate(lattice.axes[first:], first):
        slack = 1e-9 * test.radius[k]
        if knots[0] > test.lower[k] + slack or knots[-1] < test.upper[k] - slack:
            warnings.warn(
                f'the chain for "{model.state_names[k]}" spans [{knots[0]:.4g}, '
                f"{knots[-1]:.4g}], less than the test domain; beyond it the value is "
                "extrapolated. Raise value_iteration.states",
                NlceqWarning,
                stacklevel=2,
            )
