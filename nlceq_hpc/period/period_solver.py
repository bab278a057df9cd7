"""Recover all of a period's variables from the states and the few things that were fitted."""

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.kernels.newton.blocks import System, structures
from nlceq_hpc.kernels.newton.solver import NO_SMOOTHING
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import (
    SMOOTHING,
    gradient,
    positive_variables,
    smoothed,
    substitute,
    symbols,
)
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import FUTURE, KINK, NOW, ZERO, Expr, exogenous, variable
from nlceq_hpc.paths.homotopy import Continuation, NodeInputs
from nlceq_hpc.paths.rescaling import Units
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState


def static_rows(model: Model) -> list[int]:
    """List the equations without leads, most trusted first: constraints, optimality, kinks."""

    def rank(row: int) -> tuple[bool, bool]:
        multiplier = model.variables[row].role == "multiplier"
        return bool(model.equations[row].residual.flags & KINK), bool(
            model.planner
        ) and not multiplier

    rows = [row for row, item in enumerate(model.equations) if not item.residual.flags & FUTURE]
    return sorted(rows, key=rank)


def explicit_formulas(
    model: Model, unknown: set[str], rows: Sequence[int]
) -> dict[str, tuple[int, Expr]]:
    """Solve by substitution for each unknown that is alone, and linear, in one of the equations."""
    uses = {row: [s.name for s in symbols([model.equations[row].residual], NOW)] for row in rows}
    found: dict[str, tuple[int, Expr]] = {}
    formulas: dict[Expr, Expr] = {}
    while True:
        count = len(found)
        for row, names in uses.items():
            left = [name for name in names if name in unknown and name not in found]
            if len(left) != 1:
                continue
            residual, own = model.equations[row].residual, variable(left[0])
            slope = gradient(residual, NOW).get(own, ZERO)
            if slope is not ZERO and own not in symbols([slope], NOW):
                formula = -substitute([residual], {own: ZERO})[0] / slope
                known = {
                    variable(name): formulas[variable(name)] for name in names if name in found
                }
                formulas[own] = substitute([formula], known)[0]
                found[own.name] = row, formulas[own]
        if len(found) == count:
            return found


def complete_from_variables(
    model: Model, steady: SteadyState, fitted: Sequence[str], anchor: tuple[Floats, Floats]
) -> "Explicit | Implicit":
    """`anchor` is one state, and the variables there."""
    unknown = set(model.variable_names) - set(fitted)
    rows = static_rows(model)
    formulas = explicit_formulas(model, unknown, rows)
    known = [variable(name) for name in fitted]
    if len(formulas) == len(unknown):
        outputs = [formulas[n][1] if n in formulas else variable(n) for n in model.variable_names]
        states = [state.symbol for state in model.states]
        read = set(symbols([outputs[k] for k in model.carried], NOW))
        moving = [k for k, item in enumerate(known) if item in read]
        return Explicit(Program(outputs, [states, known], steady.constants(model)), moving)
    used = {row for row, _ in formulas.values()}
    rest = [name for name in model.variable_names if name in unknown and name not in formulas]
    chosen = sorted(used | _match(model, rest, [row for row in rows if row not in used]))
    equations = {row: model.equations[row].residual for row in chosen}
    at_anchor = anchor[1][[model.position[name] for name in fitted]]
    return Implicit(model, steady, equations, known, anchor, at_anchor)


def _match(model: Model, unknowns: list[str], rows: list[int]) -> set[int]:
    """Choose an equation for each unknown, preferring the earlier."""
    from scipy.sparse import lil_array
    from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching

    place = {name: k for k, name in enumerate(unknowns)}
    costs = lil_array((len(unknowns), max(len(rows), 1)))
    for rank, row in enumerate(rows):
        for item in symbols([model.equations[row].residual], NOW):
            if item.name in place:
                costs[place[item.name], rank] = rank + 1
    unmatched = np.flatnonzero(maximum_bipartite_matching(costs.tocsr(), perm_type="column") < 0)
    if len(unmatched):
        raise InputError(
            f"no equation without leads gives {listing(unknowns[k] for k in unmatched)} from "
            "the fitted variables; add it to grid.fit"
        )
    return {rows[rank] for rank in min_weight_full_bipartite_matching(costs.tocsr())[1]}


class Explicit:
    """`moving` lists the fitted variables that tomorrow's states depend on."""

    def __init__(self, program: Program, moving: list[int]) -> None:
        self._program, self.moving = program, moving

    def __call__(self, states: Floats, fitted: Floats, guess: Floats | None = None) -> Floats:
        return self._program(states, fitted)


class Implicit:
    """Solves `equations` (by the model's row) for every variable that is not among `known`."""

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        equations: Mapping[int, Expr],
        known: Sequence[Expr],
        anchor: tuple[Floats, Floats],
        known_at_anchor: Floats,
    ) -> None:
        inputs = [*(state.symbol for state in model.states), *known]
        renamed = {item: exogenous(str(k)) for k, item in enumerate(inputs)}
        self._size = len(model.variables)
        self._given = [model.position[item.name] for item in known if item.op == "variable"]
        self._solved = np.setdiff1d(np.arange(self._size), self._given)
        typical = Scales(model, steady)
        plain = substitute(typical.unit_free(list(equations.values())), renamed)
        smooth = smoothed(plain)
        system = System(
            [model.variable_names[k] for k in self._solved],
            [item.name for item in renamed.values()],
            (smooth, smooth),
            steady.constants(model),
            frozenset(positive_variables(plain)),
        )
        state, variables = anchor
        z = state[len(model.carried) :]
        scales = equations_of(model).scales(variables, variables, variables, z, z, steady.point[-1])
        weights = 1 / scales[0, list(equations), None]
        node = _setting(state[None], known_at_anchor[None])
        guess = variables[None, self._solved]
        sizes = typical.variables[self._solved]
        units = Units.near(sizes, typical.equations[list(equations)])
        signs = _Orientation(system, weights[:, 0], sizes)
        system = units.of(system)
        for structure in itertools.islice(structures(system, 1), 3):
            newton = units.newton(system, structure, None)
            self._method = Continuation(
                newton, weights, node, guess, smooth != plain, orientation=signs
            )
            # A start a little off shows whether the equations really pin the solution down.
            found = newton.solve(node.given, guess * 1.001, weights).values[0]
            if np.allclose(found / sizes, guess / sizes, rtol=1e-5, atol=1e-8):
                return
        raise InputError("the equations without leads do not determine what is not fitted")

    def __call__(self, states: Floats, fitted: Floats, guess: Floats | None = None) -> Floats:
        start = (
            None
            if guess is None
            else guess[:, None, self._solved]
            if self._given
            else guess[:, None]
        )
        outcome = self._method.solve(_setting(states, fitted), start)
        variables = outcome.values[:, 0]
        if self._given:
            variables = np.empty((self._size, len(states))).T
            variables[:, self._solved], variables[:, self._given] = outcome.values[:, 0], fitted
        variables[~outcome.solved] = np.nan
        return variables


class _Orientation:
    """The sign of the determinant of a period's Jacobian. Few states need it, so it is built late."""

    def __init__(self, system: System, weights: Floats, sizes: Floats) -> None:
        self._system, self._weights, self._sizes = system, weights, sizes

    @functools.cached_property
    def _slopes(self) -> tuple[Integers, Integers, Program]:
        system = self._system
        place = {variable(name): k for k, name in enumerate(system.unknowns)}
        entries = {
            (row, place[by]): slope
            for row, residual in enumerate(system.equations[0])
            for by, slope in gradient(residual, NOW).items()
        }
        rows, columns = np.array(list(entries)).T
        inputs = [list(map(exogenous, system.inputs)), list(place), [SMOOTHING]]
        return rows, columns, Program(list(entries.values()), inputs, system.constants)

    def __call__(self, nodes: NodeInputs, values: Floats) -> Floats:
        rows, columns, program = self._slopes
        entries = program(nodes.given[:, 0], values[:, 0], np.array([NO_SMOOTHING]))
        entries = entries * self._weights[rows]
        matrix, signs = np.zeros((len(self._sizes),) * 2), np.zeros(len(values))
        for node, slopes in enumerate(np.nan_to_num(entries * self._sizes[columns])):
            matrix[rows, columns] = slopes
            signs[node] = np.linalg.slogdet(matrix)[0]
        return signs


def _setting(states: Floats, fitted: Floats) -> NodeInputs:
    given = np.empty((states.shape[1] + fitted.shape[1], len(states)))
    given[: states.shape[1]], given[states.shape[1] :] = states.T, fitted.T
    nothing = np.zeros((len(states), 1, 1))
    return NodeInputs(given.T[:, None], nothing, nothing)
