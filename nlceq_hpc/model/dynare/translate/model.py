"""Build a `Model` from a parsed Dynare file."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.model.assemble import assemble
from nlceq_hpc.model.calculus import evaluate, substitute, symbols
from nlceq_hpc.model.definition import Equation, Model, Variable
from nlceq_hpc.model.dynare.data.results import Results
from nlceq_hpc.model.dynare.grammar.syntax import SETUPS, SHOCK_KINDS, ModFile
from nlceq_hpc.model.dynare.matlab.values import FAULTS, FUNCTIONS, matrix
from nlceq_hpc.model.dynare.translate.calibration import Calibration
from nlceq_hpc.model.dynare.translate.equations import DATED, Condition, ModelBlock
from nlceq_hpc.model.dynare.translate.guesses import Guesses
from nlceq_hpc.model.dynare.translate.jumps import bridged
from nlceq_hpc.model.dynare.translate.leads import Leads
from nlceq_hpc.model.dynare.translate.processes import find_processes
from nlceq_hpc.model.dynare.translate.ramsey import Ramsey
from nlceq_hpc.model.dynare.translate.scenario import Experiment
from nlceq_hpc.model.dynare.translate.states import StateSpace
from nlceq_hpc.model.dynare.translate.trends import detrended
from nlceq_hpc.model.dynare.translate.workspace import NoValue
from nlceq_hpc.model.expressions import (
    LEAD,
    PARAMETER,
    STEADY,
    VARIABLE,
    ZERO,
    parameter,
    variable,
)
from nlceq_hpc.model.new_values import built_in
from nlceq_hpc.model.tracing import unrecorded

# Returns the steady values of a model's variables and exogenous states, or raises an input error.
SteadySolver = Callable[[Model], Mapping[str, float]]

MAX_ROUNDS = 100
_DYNARES_TOLERANCE = 2e-5
_SHORTEST_STEP = 2.0**-7


class Lowering:
    """A file's equations, ready to be given numbers."""

    def __init__(self, file: ModFile, solver: SteadySolver | None, static: bool = False) -> None:
        self.file, self._solver = file, solver
        self.block = ModelBlock(file, static)
        self.conditions = detrended(self.block)
        self._check_counts()
        self.ramsey = Ramsey(self.block, self.conditions) if file.ramsey else None
        tagged = not static and any("static" in item.tags for item in file.equations)
        self._static = Lowering(file, solver, static=True) if tagged else None

    def lower(
        self, overrides: Mapping[str, object], results: Results | None = None
    ) -> tuple[Model, Calibration]:
        """Return the model as declared, for `assemble`, and the numbers that it was given."""
        file = self.file
        if results:
            self._check_results(Calibration(file, {}, None, results), results)
        calibration = Calibration(file, overrides, self.settle if self._solver else None, results)
        leaves = symbols([item.residual for item in self.conditions], DATED)
        experiment = Experiment(calibration, [leaf.shift for leaf in leaves])
        written = dict(calibration.levels)
        exact = calibration.steady_model()
        if self._solver and not calibration.given:
            exact = self._prepare(calibration, exact)
        self._check_end(calibration, written)
        return self._model(calibration, exact, experiment), calibration

    def settle(self, calibration: Calibration) -> dict[str, float]:
        """Solve for the steady state of a calibration's parameters, from its levels."""
        if self._static:
            return self._static.settle(calibration)
        assert self._solver
        model = built_in(assemble(self._model(calibration, False, None)))
        with unrecorded():
            found = self._solver(model)
        return {name: found[name] for name in self.file.names("var")}

    def _prepare(self, calibration: Calibration, exact: bool) -> bool:
        """Solve for the steady state now, if that needs more of the file than its equations."""
        file, levels = self.file, _model_levels(calibration)
        sets = [t.name for t, _ in file.steady_model if file.kinds.get(t.name) == "parameters"]
        if self.ramsey and sets:
            # The block calibrates for given instruments, which the planner chooses in turn.
            for _ in range(MAX_ROUNDS):
                before = [calibration.values[name] for name in sets]
                levels |= self.settle(calibration)
                calibration.steady_model()
                if all(_close(x, calibration.values[name]) for name, x in zip(sets, before)):
                    return exact
            message = f"the planner's steady state and the values of {listing(sets)} do not settle"
            raise InputError(f"{file.source.path}: {message}")
        if self._static and not exact:
            try:
                levels |= self.settle(calibration)
            except InputError as error:
                message = f"the [static] equations give no steady state: {error}"
                raise InputError(f"{file.source.path}: {message}") from None
        elif calibration.homotopy and not exact and levels is calibration.levels:
            levels |= self._by_homotopy(calibration)
        return exact

    def _by_homotopy(self, calibration: Calibration) -> dict[str, float]:
        """Where the guesses will not do, walk from the values that `homotopy_setup` starts at."""
        found: dict[str, float] = {}
        done, share = None, 1.0
        for _ in range(MAX_ROUNDS):
            trial = copy.copy(calibration)
            trial.values, trial.levels = dict(calibration.values), calibration.levels | found
            for name, first in calibration.homotopy.items():
                known = trial.levels if name in trial.levels else trial.values
                known[name] = first + share * (known[name] - first)  # type: ignore[operator]
            try:
                found = self.settle(trial)
            except InputError:
                if share - (done or 0.0) < _SHORTEST_STEP:
                    break
                share = 0.0 if done is None else (done + share) / 2
                continue
            if share == 1:
                return {} if done is None else found
            done, share = share, min(1.0, share + (0.1 if done is None else 2 * (share - done)))
        return {}

    def _parameters(self, calibration: Calibration) -> dict[str, float]:
        """Return every parameter that has a value. One that no equation uses needs none."""
        block, parameters = self.block, {}
        conditions = self.conditions + (self.ramsey.conditions if self.ramsey else [])
        roots = [part for item in conditions for part in item.parts]
        roots += [item for _, arguments in block.calls.values() for item in arguments]
        used = {leaf.name for leaf in symbols(roots, PARAMETER)}
        for name, use in block.parameters.items():
            try:
                parameters[name] = calibration.number(use, use)
            except NoValue:
                if name in used:
                    raise
        for name in self.file.names("parameters"):
            if isinstance(value := calibration.values.get(name), float) and math.isfinite(value):
                parameters[name] = value
        for name, (call, arguments) in block.calls.items():
            try:
                values = map(matrix, evaluate(arguments, Guesses({}, parameters)))
                parameters[name] = float(np.asarray(FUNCTIONS[call.function](*values)).item())
            except FAULTS:
                raise block.error(call.at, f"{call.function}() has no value here") from None
        return parameters

    def _model(self, calibration: Calibration, exact: bool, experiment: Experiment | None) -> Model:
        file, block, conditions = self.file, self.block, self.conditions
        parameters = self._parameters(calibration)
        levels = defaultdict(float, _model_levels(calibration))
        shocks = file.names(*SHOCK_KINDS)
        means = {name: parameter(f"{name}.mean") for name in shocks if levels.get(name)}
        parameters |= {mean.name: levels[name] for name, mean in means.items()}
        guesses = Guesses(levels, parameters)
        guesses.complete(block, conditions)
        conditions = list(map(guesses.with_real_logarithms, conditions))
        permanent = experiment.permanent(levels) if experiment else set()
        exact = exact and _model_levels(calibration) is calibration.levels
        if exact and (unmet := guesses.unmet(conditions)):
            origin = calibration.given.origin if calibration.given else "steady_state_model"
            file.doubt(
                unmet.at, f"{origin} does not solve this equation, and is used only as a guess"
            )
            exact = False
        conditions, weights = bridged(conditions, guesses)
        conditions += weights
        for item in weights:
            message = "this equation jumps between regimes, which are mixed where neither holds"
            file.remark(item.at, message)
        multipliers = self.ramsey.multipliers if self.ramsey else []
        if self.ramsey:
            self.ramsey.guess_multipliers(guesses)
            conditions = conditions + self.ramsey.with_bounds(guesses)
            exact = exact and not guesses.unmet(conditions)

        processes = find_processes(conditions, guesses, steady_known=exact and not permanent)
        # A law of motion is used before the steady state is solved, so it takes that as parameters.
        for name, process in processes.items():
            known = {
                leaf: parameter(f"{leaf.name}.steady") for leaf in symbols([process.value], STEADY)
            }
            parameters |= {new.name: levels[leaf.name] for leaf, new in known.items()}
            processes[name] = process._replace(value=substitute([process.value], known)[0])
        solved = {process.row for process in processes.values()}
        leads = Leads(lambda item: guesses.of(item) > 0)
        residuals = {
            condition.name: guesses.bounded(condition, leads.shorten(condition.residual))
            for row, condition in enumerate(conditions)
            if row not in solved
        }
        for name, definition in leads.definitions.items():
            levels[name] = guesses.finite(definition)
            residuals[f"definition of {name}"] = definition - variable(name)

        space = StateSpace(processes, dict.fromkeys(shocks, ZERO) | means, permanent)
        equations = list(map(Equation, residuals, space.convert(list(residuals.values()))))
        shown = dict.fromkeys([*file.names("var"), *multipliers])
        names = [*shown, *(item.name for item in block.expectations + weights), *leads.definitions]
        states, carriers, carrying = space.declare(names + shocks, levels)
        variables = [
            Variable(name, levels[name], "control" if name in shown else "auxiliary")
            for name in names
            if name not in processes
        ]
        book = calibration.shocks
        return Model(
            name=file.source.path.stem,
            parameters=parameters,
            variables=(*variables, *carriers),
            states=tuple(states),
            equations=(*equations, *carrying),
            shocks=tuple(shocks),
            deviations=tuple(map(book.deviation, shocks)),
            correlations=book.correlations(),
            scenario=experiment.scenario(levels, space.origins(names + shocks))
            if experiment
            else None,
        )

    def _check_counts(self) -> None:
        file, block = self.file, self.block
        if not file.equations:
            raise InputError(f"{file.source.path}: the file has no model block with equations")
        roots = [item.residual for item in block.conditions]
        roots += [block.translate(file.objective)] if file.ramsey and file.objective else []
        used, names = {leaf.name for leaf in symbols(roots, VARIABLE)}, file.names("var")
        if idle := [name for name in names if name not in used]:
            raise block.error(file.declared_at[idle[0]], f"{listing(idle)} appears in no equation")
        count = len(block.conditions) - len(block.expectations)
        if count != len(names) and not file.ramsey:
            message = f"the model has {count} equation(s) for {len(names)} variable(s)"
            raise block.error(file.equations[0].at, message)

    def _unmet(
        self, calibration: Calibration, levels: dict[str, float], within: float
    ) -> Condition | None:
        guesses = Guesses(defaultdict(float, levels), self._parameters(calibration))
        if self.block.expectations:
            guesses.complete(self.block, [])
        return guesses.unmet(list(map(guesses.with_real_logarithms, self.conditions)), within)

    def _check_results(self, calibration: Calibration, results: Results) -> None:
        checked = self._static or self
        if unmet := checked._unmet(calibration, results.levels, _DYNARES_TOLERANCE):
            raise self.block.error(
                unmet.at,
                f"the steady state and parameters in {results.path} do not solve this equation: "
                "they are another model's, or the file has changed since. Run Dynare again",
            )

    def _check_end(self, calibration: Calibration, written: dict[str, float]) -> None:
        """Flag a path that Dynare would end at values which are no steady state."""
        file = self.file
        solves = any("endval_steady" in c.options or c.name == SETUPS[-1] for c in file.commands)
        given = file.has_path and not (calibration.is_steady or solves)
        looks_ahead = any(condition.residual.flags & LEAD for condition in self.conditions)
        if given and looks_ahead and (unmet := self._unmet(calibration, written, 1e-6)):
            message = "the last initval or endval does not solve this equation: Dynare would end"
            say = file.remark if file.steady_model or file.steady_script else file.doubt
            say(unmet.at, f"{message} a path at those values, but here it ends at rest")


def _model_levels(calibration: Calibration) -> dict[str, float]:
    """Between two steady states, the model is that of the first and the second is a scenario."""
    between = calibration.start is not None and calibration.initial is None
    return calibration.start if between and calibration.start is not None else calibration.levels


def _close(old: object, new: object) -> bool:
    known = isinstance(old, float) and isinstance(new, float)
    return not known or math.isclose(old, new, rel_tol=1e-12, abs_tol=1e-15)  # type: ignore[arg-type]
