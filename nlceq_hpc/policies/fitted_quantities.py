"""Choose what is fitted at the nodes: some of the variables, or the equations' expectations."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.definition import Model, find_names
from nlceq_hpc.model.expressions import FUTURE
from nlceq_hpc.paths.node_solver import NodeSolver, Paths
from nlceq_hpc.period.expected_terms import ExpectedTerms, expected_terms
from nlceq_hpc.period.period_solver import (
    Explicit,
    Implicit,
    complete_from_variables,
    explicit_formulas,
    static_rows,
)
from nlceq_hpc.steady_state.equations import equation_inputs
from nlceq_hpc.steady_state.search import SteadyState


class NoExpectations(InputError):
    """Fitting expectations does not suit this model."""


class Targets:
    """The fitted quantities, and how to `complete` a period from them.

    They are the variables in `columns`, or with `columns` None the expectations, in which case
    every equation without leads holds exactly. `anchor` is a state, its variables and its targets.
    """

    complete: Explicit | Implicit

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        columns: list[int] | None,
        separate: bool,
        anchor: tuple[Floats, Floats, Floats],
    ) -> None:
        self.columns, self._separate, self.anchor = columns, separate, anchor
        self._model, self.count = model, len(anchor[2])
        if columns is None:
            terms = self.terms
            equations = dict(enumerate(terms.equations))
            self.complete = Implicit(model, steady, equations, terms.symbols, anchor[:2], anchor[2])
            self._integrands = _integrands(model, steady, terms)
        else:
            names = [model.variable_names[column] for column in columns]
            self.complete = complete_from_variables(model, steady, names, anchor[:2])

    @property
    def terms(self) -> ExpectedTerms:
        return expected_terms(self._model, self._separate)

    @property
    def periods(self) -> int:
        """How many periods of a path `along` needs."""
        return 2 if self.columns is None else 1

    @classmethod
    def choose(
        cls, model: Model, solver: NodeSolver, choice: str | Sequence[str], centre: Floats
    ) -> Self:
        """`choice` is "all", "expectations", or names of variables."""
        steady = solver.steady
        if choice == "expectations" and solver.periods < 2:
            raise InputError("fitting expectations needs a horizon of two periods or more")
        paths = solver.solve(centre[None], min(2, solver.periods))
        variables = paths.variables[0, 0]
        if choice != "expectations" or not any(e.residual.flags & FUTURE for e in model.equations):
            columns = _all(model) if isinstance(choice, str) else _named(model, choice)
            return cls(model, steady, columns, False, (centre, variables, variables[columns]))
        for separate in (False, True):
            program = _integrands(model, steady, expected_terms(model, separate))
            at_centre = _along(program, centre[None], paths)[0]
            try:
                return cls(model, steady, None, separate, (centre, variables, at_centre))
            except InputError:
                continue
        raise NoExpectations(
            "the period's variables do not follow from the expectations in this model; "
            'set grid.fit to "all" or to a list of variables'
        )

    def along(self, states: Floats, paths: Paths) -> Floats:
        """Return the targets at the start of deterministic paths, (nodes, count)."""
        if self.columns is None:
            return _along(self._integrands, states, paths)
        return paths.variables[:, 0, self.columns]

    def to_arrays(self) -> Arrays:
        arrays: Arrays = dict(zip(_ANCHOR, self.anchor))
        if self.columns is None:
            return arrays | {"separate": np.array(self._separate, dtype=np.int64)}
        return arrays | {"columns": np.array(self.columns, dtype=np.int64)}

    @classmethod
    def restore(cls, model: Model, steady: SteadyState, arrays: Arrays) -> Self:
        columns = arrays["columns"].tolist() if "columns" in arrays else None
        state, variables, targets = (arrays[name].astype(float) for name in _ANCHOR)
        return cls(
            model, steady, columns, bool(arrays.get("separate")), (state, variables, targets)
        )


_ANCHOR = ("anchor/state", "anchor/variables", "anchor/targets")


def _all(model: Model) -> list[int]:
    """Every variable, but tomorrow's states where a law of motion gives them exactly."""
    derived = {item.name for item in model.variables if item.role in ("next", "terminal")}
    rows = [
        row
        for row in static_rows(model)
        if not model.planner or model.variables[row].role in ("multiplier", "terminal")
    ]
    formulas = explicit_formulas(model, derived, rows)
    return [k for k, name in enumerate(model.variable_names) if name not in formulas]


def _named(model: Model, names: Sequence[str]) -> list[int]:
    return sorted({k for name in names for k in find_names(name, model.variable_names, "variable")})


def _integrands(model: Model, steady: SteadyState, terms: ExpectedTerms) -> Program:
    return Program(terms.integrands, equation_inputs(model), steady.constants(model))


def _along(integrands: Program, states: Floats, paths: Paths) -> Floats:
    return integrands(states, paths.variables[:, 0], paths.variables[:, 1], paths.exogenous[:, 1])
