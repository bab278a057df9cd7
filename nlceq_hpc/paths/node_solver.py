"""Solve a model's deterministic problem from any states, and check every answer."""

import copy
import functools
import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import InputError, NodeError, NumericalError
from nlceq_hpc.kernels.newton.blocks import System, structures
from nlceq_hpc.kernels.newton.solver import Newton, Outcome
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.definition import Model, describe_state
from nlceq_hpc.model.expressions import STEADY, ZERO, Expr, parameter
from nlceq_hpc.model.planner import curvature_tests, lagrangians
from nlceq_hpc.paths.denominators import Poles
from nlceq_hpc.paths.finite_life import LifeValue
from nlceq_hpc.paths.homotopy import Continuation, NodeInputs, take_over
from nlceq_hpc.paths.ipopt.installation import require_ipopt, why_no_ipopt
from nlceq_hpc.paths.rescaling import Units
from nlceq_hpc.paths.terminal import (
    Ending,
    Terminal,
    ending,
    resolve_terminal,
    without_terminal_value,
)
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.processes import processes_of, with_risk_drift
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state

if TYPE_CHECKING:
    from nlceq_hpc.paths.ipopt.checked_solver import Fallback

MAX_PATH_UNKNOWNS = 20_000_000
_UTILITY = parameter("unit of the objective")


@dataclass(frozen=True)
class Paths:
    """`variables` is (nodes, periods, variables) and `exogenous` is (nodes, periods, exogenous).

    `value` is a planner's, and NaN for an equilibrium.
    """

    variables: Floats
    exogenous: Floats
    value: Floats
    by_ipopt: Booleans

    def states(self, model: Model, starts: Floats) -> Floats:
        """Return each period's states, (nodes, periods, states). Chains stay where they start."""
        first, count = len(model.carried), len(model.continuous_states)
        states = np.repeat(starts[:, None], self.variables.shape[1], axis=1)
        states[:, 1:, :first] = self.variables[:, :-1, model.carried]
        states[:, :, first:count] = self.exogenous[:, :, : count - first]
        return states


def check_path_size(model: Model, periods: int) -> None:
    if periods * len(model.variables) > MAX_PATH_UNKNOWNS:
        raise InputError(
            f"{periods:,} periods of {len(model.variables):,} variables are more than the "
            f"limit of {MAX_PATH_UNKNOWNS:,} unknowns a path; lower horizon.periods"
        )


class NodeSolver:
    """Solves paths of `periods` periods. Every node starts from the path of the state `centre`.

    `solver` is "auto", "newton" or "ipopt". `pinned` paths end at the steady state even if no
    single stable path leads there. It can be sent to other ranks.
    """

    ending: Ending
    _often_doubted = False

    def __init__(
        self,
        model: Model,
        periods: int,
        *,
        solver: str = "auto",
        terminal: Terminal = "auto",
        drift: bool = False,
        centre: Floats | None = None,
        pinned: bool = False,
    ) -> None:
        check_path_size(model, periods)
        self.periods, self.solver = periods, solver
        self.terminal = resolve_terminal(model, terminal)
        self._closing = "pinned" if pinned else self.terminal
        self.steady = steady_state(model)
        if any(item.residual.flags & STEADY for item in model.equations):
            self.steady.require("an equation that uses a steady-state value")
        # The ending comes from the model as declared, whose analysis others share.
        self.declared = model
        self.model = model if self.terminal == "value" else without_terminal_value(model)
        self.processes = processes_of(with_risk_drift(model) if drift else model)
        planner = model.planner
        self.discount = float(evaluate([planner.discount], model.constants)[0]) if planner else 1.0
        finite = planner and any(chain.final for chain in model.chains.values())
        self._life = LifeValue(model, self.discount) if finite else None
        inequalities = [c.name for c in planner.constraints if not c.equality] if planner else []
        self._prices = [model.position[name] for name in inequalities]
        scales = Scales(model, self.steady)
        self._least_prices = 1e-16 * scales.variables[self._prices]
        self._units = Units.near(scales.variables, scales.equations)
        self._continuation: Continuation | None = None
        self._poles = Poles(model, self.steady)
        self._centre = self.steady.states(model) if centre is None else centre
        self._prepare(self._centre)

    def __getstate__(self) -> dict[str, Any]:
        local = ("_fallback", "_unsettled")
        return {k: v for k, v in vars(self).items() if k not in local} | {"declared": self.model}

    @property
    def batch_size(self) -> int:
        """Nodes to a batch. It depends on the job alone, so a run can resume on other ranks."""
        unknowns = self.periods * len(self.model.variables)
        if self._continuation is None:
            return max(1, 4000 // unknowns)
        return 8 * min(max(160_000 // unknowns, 1), 64)

    @property
    def has_newton(self) -> bool:
        return self._continuation is not None

    @property
    def workspace_bytes(self) -> int:
        return self._continuation.newton.workspace_bytes if self._continuation else 0

    def solve(
        self,
        states: Floats,
        kept: int = 1,
        *,
        shocks: Floats | None = None,
        guess: Floats | None = None,
        strict: bool = True,
        forcing: Floats | None = None,
    ) -> Paths:
        """Solve from each row of `states`, and keep the first periods.

        Row t of `shocks` is foreseen, and arrives in period t + 1. `guess` is whole paths.
        A node that no solver can solve raises NumericalError, or is NaN if not `strict`.
        `forcing` broadcasts to (nodes, periods, equations), and is added to the equations'
        residuals, in their own units. Only Newton's method takes it.
        """
        nodes = self.inputs(states, shocks)
        if forcing is not None:
            shape = len(states), self.periods, len(self.model.variables)
            nodes = replace(nodes, forcing=np.broadcast_to(forcing, shape))
        return self.solve_inputs(nodes, kept, guess, strict)

    def solve_inputs(
        self, nodes: NodeInputs, kept: int, guess: Floats | None, strict: bool = True
    ) -> Paths:
        count, size = len(nodes.given), len(self.model.variables)
        # The value needs the last states, and a test for a maximum needs every period.
        whole = self.ending.worth is not None or self._life or self._often_doubted
        length = self.periods if whole else kept
        if self._continuation:
            outcome = self._continuation.solve(nodes, guess, length)
            variables, value = outcome.values, outcome.objective
            open_ = ~outcome.solved | self._refused(nodes, guess, outcome) | np.isnan(value)
        else:
            variables, value = np.full((count, length, size), np.nan), np.full(count, np.nan)
            open_ = np.ones(count, dtype=bool)
        for row in open_.nonzero()[0]:
            state = np.r_[nodes.before[row, 0, self.model.carried], nodes.given[row, 0]]
            try:
                path, value[row] = self._rescue(nodes[row : row + 1], state)
                variables[row] = path[: variables.shape[1]]
            except NodeError as error:
                if strict:
                    raise NodeError(f"{error}{self._reach(nodes[row : row + 1], state)}") from None
                variables[row] = value[row] = np.nan
        if self._life:
            value = self._life(nodes.before, nodes.given, variables)
        elif self.ending.worth is not None:
            last = np.hstack([variables[:, -1, self.model.carried], nodes.given[:, -1]])
            value = value + self.discount**self.periods * (
                self.ending.worth[0] + last @ self.ending.worth[1:]
            )
        variables = variables[:, :kept]
        if self._prices:  # rounding leaves a slack constraint's multiplier beside zero
            prices = variables[:, :, self._prices]
            variables[:, :, self._prices] = np.where(prices < self._least_prices, 0.0, prices)
        value = value if self.model.planner else np.full(count, np.nan)
        return Paths(variables, nodes.given[:, :kept], value, open_)

    def lengthened(self, periods: int) -> "NodeSolver":
        """Return the solver for a longer horizon, with no new analysis or compilation."""
        longer = copy.copy(self)
        longer.declared, longer.periods = self.declared, periods
        extra = periods - self.periods
        longer._path = np.pad(self._path, ((0, extra), (0, 0)), "edge")
        longer._weights = np.pad(self._weights, ((0, 0), (0, extra)), "edge")
        if self._continuation:
            newton = copy.copy(self._continuation.newton)
            newton.periods = periods
            longer._continuation = None
            if not longer._start(newton, longer._path, self._centre):
                longer._start_with_ipopt([(longer._unsettled, self.ending)], self._centre)
        return longer

    def start_from(self, node: NodeInputs, path: Floats) -> None:
        """Start later nodes from this solved one, and weigh their residuals as its own."""
        self._settle(self._continuation, node, path)

    def inputs(self, states: Floats, shocks: Floats | None = None) -> NodeInputs:
        carried = self.model.carried
        given = self.processes.path(states[:, len(carried) :], self.periods, shocks)
        before = np.zeros((1, len(self.model.variables), len(states))).transpose(2, 0, 1)
        before[:, 0, carried] = states[:, : len(carried)]
        return NodeInputs(given, before, self.ending.offsets(given[:, -1])[:, None])

    def _refused(self, nodes: NodeInputs, guess: Floats | None, outcome: Outcome) -> Booleans:
        """Test the paths that raised doubt, and replace those that lie beyond a pole."""
        assert self._continuation
        refused = np.zeros(len(outcome.values), dtype=bool)
        if not len(rows := (outcome.doubt & outcome.solved).nonzero()[0]):
            return refused
        doubted, paths = nodes[rows], outcome.values[rows]
        if paths.shape[1] < self.periods:
            start = None if guess is None else guess[rows]
            paths = self._continuation.solve(doubted, start).values
        beyond = np.flatnonzero(self._poles.crossed(doubted.before, doubted.given, paths) >= 0)
        if len(beyond):
            strayed = doubted[beyond]
            again = self._continuation.following(strayed)
            take_over(outcome, rows[beyond], again)
            paths[beyond] = again.values[:, : paths.shape[1]]
            still = self._poles.crossed(strayed.before, strayed.given, again.values) >= 0
            refused[rows[beyond]] = still | ~again.solved
        if self.model.planner:
            refused[rows] |= ~self._fallback.are_maxima(doubted, paths)
        return refused

    def _rescue(self, node: NodeInputs, state: Floats) -> tuple[Floats, float]:
        if node.forcing is not None:
            where = describe_state(self.model, state, self._centre)
            raise NodeError(f"Newton's method found no path from {where} with the terms for risk")
        if self.solver != "newton" and not (self._continuation and why_no_ipopt()):
            return self._fallback.solve(node[0], self._path, state)
        assert self._continuation
        raise self._fallback.newton_failure(node[0], self._continuation.solve(node), state)

    def _reach(self, node: NodeInputs, state: Floats) -> str:
        """Say where the paths end on the way to a node, since the domain must stop short of that."""
        share = self._continuation.walk(node, afresh=True)[0][0] if self._continuation else 0
        if not 0 < share < 1 or self.model.chains:
            return ""
        edge = describe_state(
            self.model, self._centre + share * (state - self._centre), self._centre
        )
        return f". On the way there from the centre, no path was found beyond {edge}"

    @functools.cached_property
    def _fallback(self) -> "Fallback":
        from nlceq_hpc.paths.ipopt.checked_solver import Fallback

        nearest = self.solver == "ipopt" and self.terminal == "steady"
        return Fallback(
            self.model,
            self.steady,
            self.periods,
            self.ending,
            self._weights,
            nearest,
            self._poles,
            self._units,
        )

    def _prepare(self, centre: Floats) -> None:
        """Compile Newton's method for the cheapest structure that solves the centre's path."""
        model, steady = self.declared, self.steady
        equations = equations_of(model)
        flat = np.tile(steady.variables, (self.periods, 1))
        weights = np.repeat(1 / equations.scales(*steady.point).T, self.periods, axis=1)
        self._path: Floats = flat
        self._weights: Floats = weights
        system, monitored = self._system() if self.solver != "ipopt" else (None, False)
        system = system and self._units.of(system)
        splits = itertools.islice(structures(system, self.periods), 3) if system else ()
        candidates = []
        for structure in splits:
            assert system
            structure = replace(structure, fully_monitored=structure.fully_monitored and monitored)
            newton = self._units.newton(system, structure, self.periods)
            self.ending = ending(
                model, self._closing, newton.owner, newton.border, self._units.unknowns
            )
            newton.close_with(self.ending.closure)
            if self._start(newton, flat, centre):
                return
            candidates.append((self._unsettled, self.ending))
        if not candidates:
            if self.solver == "newton":
                raise InputError(
                    "the model's blocks are too large for Newton's method; use --solver auto"
                )
            wide = "a model whose blocks are too large for Newton's method"
            require_ipopt("--solver ipopt" if self.solver == "ipopt" else wide)
            one_block = np.zeros(len(model.variables), dtype=int)
            self.ending = ending(
                model, self._closing, one_block, one_block[:0], self._units.unknowns
            )
        self._start_with_ipopt(candidates, centre)

    def _start(self, newton: Newton, guess: Floats, centre: Floats) -> bool:
        node = self.inputs(centre[None])
        anchor = node if self.steady.failure else self._resting()
        discounts = self.discount ** np.arange(self.periods)
        kinked = equations_of(self.declared).kinked
        self._unsettled = Continuation(newton, self._weights, anchor, guess, kinked, discounts)
        outcome = self._unsettled.solve(node)
        if outcome.solved[0]:
            self._often_doubted = bool(outcome.doubt[0])
            self._settle(self._unsettled, node, outcome.values[0])
        return bool(outcome.solved[0])

    def _start_with_ipopt(
        self, candidates: list[tuple[Continuation, Ending]], centre: Floats
    ) -> None:
        if candidates:
            self._continuation, self.ending = candidates[0]
        # Even under "newton", IPOPT may find this starting path; Newton still solves every node.
        node = self.inputs(centre[None])
        try:
            path, _ = self._fallback.solve(node[0], self._path, centre)
        except NumericalError:
            return  # each node that fails then says so for itself
        self._settle(None, node, path)
        for method, closing in candidates:
            if replace(method, path=path, weights=self._weights).solve(node).solved[0]:
                self.ending = closing
                self._settle(method, node, path)
                return

    def _settle(self, method: Continuation | None, node: NodeInputs, path: Floats) -> None:
        """Make the centre's path the start of every node, and the measure of its residuals."""
        reweigh = functools.partial(_weights_along, self.declared, self.steady.point[-1])
        self._path = np.ascontiguousarray(path[: self.periods])
        self._weights = reweigh(node, self._path)
        vars(self).pop("_fallback", None)
        if method:
            self._continuation = replace(
                method, weights=self._weights, anchor=node, path=self._path, reweigh=reweigh
            )

    def _resting(self) -> NodeInputs:
        z = np.tile(self.steady.exogenous, (1, self.periods + 1, 1))
        return NodeInputs(
            z, self.steady.variables[None, None], self.ending.offsets(z[:, -1])[:, None]
        )

    def _system(self) -> tuple[System, bool]:
        """Return the path's equations, and whether their monitors can show a maximum."""
        model, equations = self.model, equations_of(self.declared)
        last = equations.smooth_last if self.terminal == "value" else equations.smooth
        inputs = [state.name for state in model.exogenous_states]
        constants = self.steady.constants(model)
        positive, poles = equations.positive | self._poles.variables, self._poles.monitors
        system = System(model.variable_names, inputs, (equations.smooth, last), constants, positive)
        system = replace(system, monitors=(poles, poles))
        if not (planner := model.planner):
            return system, True
        period, closing = lagrangians(planner)
        tests = self._curvature_tests(period)
        closing_tests = self._curvature_tests(closing) if planner.terminal else []
        final = planner.objective + planner.discount * (planner.terminal or ZERO)
        constants = constants | {_UTILITY: self._units.objective(model)}
        system = replace(system, objective=(planner.objective, final), constants=constants)
        if tests is None or closing_tests is None:
            return system, False
        return replace(system, monitors=(poles + tests, poles + tests + closing_tests)), True

    def _curvature_tests(self, lagrangian: Expr) -> list[Expr] | None:
        """The tests allow for rounding beside one, so they are derived in units that suit that."""
        units, names = self._units, self.model.variable_names
        if not units.plain:
            lagrangian = units.inward(names, [lagrangian])[0] / _UTILITY
        tests = curvature_tests(self.model, lagrangian)
        return tests and units.inward(names, tests, back=True)


def _weights_along(model: Model, settled: Floats, node: NodeInputs, path: Floats) -> Floats:
    """Return (equations, periods) for one node, from its path (periods, variables)."""
    whole, z = np.vstack([node.before[0], path, path[-1]]), node.given[0]
    point = (whole[:-2], whole[1:-1], whole[2:], z[:-1], z[1:], settled)
    return np.ascontiguousarray(1 / equations_of(model).scales(*point).T)
