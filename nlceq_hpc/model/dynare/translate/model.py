"""Build a `Model` from a parsed Dynare file."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.model.assemble import assemble
from nlceq_hpc.model.calculus import evaluate, substitute, symbols, terms
from nlceq_hpc.model.definition import Equation, Model, Scenario, Variable
from nlceq_hpc.model.dynare.grammar.syntax import ModFile
from nlceq_hpc.model.dynare.translate.calibration import SHOCK_KINDS, STAND_IN, Calibration
from nlceq_hpc.model.dynare.translate.equations import DATED, Condition, ModelBlock
from nlceq_hpc.model.dynare.translate.leads import Leads
from nlceq_hpc.model.dynare.translate.processes import find_processes
from nlceq_hpc.model.dynare.translate.states import StateSpace
from nlceq_hpc.model.dynare.translate.trends import detrended
from nlceq_hpc.model.dynare.translate.workspace import NotRun
from nlceq_hpc.model.expressions import (
    LEAD,
    PARAMETER,
    STEADY,
    VARIABLE,
    ZERO,
    Expr,
    apply,
    parameter,
    variable,
)

# Returns the steady values of a model's variables and exogenous states, or raises an input error.
SteadySolver = Callable[[Model], Mapping[str, float]]


class _Guesses(dict[Expr, float]):
    """The value of any symbol, at any date, when each variable sits at its level."""

    def __init__(self, levels: dict[str, float], parameters: dict[str, float]) -> None:
        self.levels, self.parameters = levels, parameters

    def __contains__(self, item: object) -> bool:
        return True

    def __missing__(self, item: Expr) -> float:
        return self.parameters[item.name] if item.flags & PARAMETER else self.levels[item.name]

    def of(self, item: Expr) -> float:
        return float(evaluate([item], self)[0])


def lower(file: ModFile, overrides: Mapping[str, object], solver: SteadySolver | None) -> Model:
    """Return the model as declared, for `assemble`."""
    block = ModelBlock(file)
    conditions = detrended(block)
    _check_counts(file, block)

    def settle(calibration: Calibration) -> dict[str, float]:
        assert solver
        found = solver(assemble(_calibrated(block, conditions, calibration)))
        return {name: found[name] for name in file.names("var")}

    return _calibrated(block, conditions, Calibration(file, overrides, settle if solver else None))


def _calibrated(block: ModelBlock, conditions: list[Condition], calibration: Calibration) -> Model:
    file = block.file
    exact = calibration.steady_model()
    parameters = {name: calibration.parameter(use) for name, use in block.parameters.items()}
    for name in file.names("parameters"):
        if isinstance(value := calibration.values.get(name), float):
            parameters[name] = value

    # Between two steady states, the model is that of the first and the second is a scenario.
    start = calibration.start if calibration.initial is None else None
    levels = defaultdict(float, calibration.levels if start is None else start)
    shocks = file.names(*SHOCK_KINDS)
    means = {name: parameter(f"{name}.mean") for name in shocks if levels.get(name)}
    parameters |= {mean.name: levels[name] for name, mean in means.items()}
    guesses = _Guesses(levels, parameters)
    _complete_guesses(file, block, conditions, guesses)
    if exact and start is None and (unmet := _unmet(conditions, guesses)):
        message = "steady_state_model does not solve this equation, and is used only as a guess"
        file.doubt(unmet.at, message)
        exact = False
    exact = exact and start is None
    _check_end(calibration, conditions, parameters)

    processes = find_processes(conditions, guesses, steady_known=exact)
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
        condition.name: _bounded(condition, leads.shorten(condition.residual), guesses)
        for row, condition in enumerate(conditions)
        if row not in solved
    }
    for name, definition in leads.definitions.items():
        levels[name] = _finite(guesses.of(definition))
        residuals[f"definition of {name}"] = definition - variable(name)

    space = StateSpace(processes, dict.fromkeys(shocks, ZERO) | means)
    equations = list(map(Equation, residuals, space.convert(list(residuals.values()))))
    names = [*file.names("var"), *(item.name for item in block.expectations), *leads.definitions]
    states, carriers, carrying = space.declare(names + shocks, levels)
    variables = [
        Variable(name, levels[name], "control" if name in file.kinds else "auxiliary")
        for name in names
        if name not in processes
    ]
    return Model(
        name=file.source.path.stem,
        parameters=parameters,
        variables=(*variables, *carriers),
        states=tuple(states),
        equations=(*equations, *carrying),
        shocks=tuple(shocks),
        deviations=tuple(map(calibration.deviation, shocks)),
        correlations=_correlations(calibration),
        scenario=_scenario(calibration, levels, space.origins(names + shocks)),
    )


def _finite(value: float) -> float:
    return value if math.isfinite(value) else 1.0


def _check_counts(file: ModFile, block: ModelBlock) -> None:
    if not file.equations:
        raise InputError(f"{file.source.path}: the file has no model block with equations")
    used = {leaf.name for leaf in symbols([c.residual for c in block.conditions], VARIABLE)}
    names = file.names("var")
    if idle := [name for name in names if name not in used]:
        raise block.error(file.declared_at[idle[0]], f"{listing(idle)} appears in no equation")
    count = len(block.conditions) - len(block.expectations)
    if count != len(names):
        message = f"the model has {count} equation(s) for {len(names)} variable(s)"
        raise block.error(file.equations[0].at, message)


def _complete_guesses(
    file: ModFile, block: ModelBlock, conditions: list[Condition], guesses: _Guesses
) -> None:
    """Start a variable with no value at zero, as Dynare does, or at 1 or 1/2 where that is no use."""
    levels = guesses.levels
    unset = set(file.names("var")) - levels.keys()
    residuals = [condition.residual for condition in conditions]
    for guess in (1.0, STAND_IN) if unset else ():
        values = evaluate(residuals, guesses)
        undefined = [item for item, value in zip(residuals, values) if not math.isfinite(value)]
        levels |= {leaf.name: guess for leaf in symbols(undefined, DATED) if leaf.name in unset}
    for item in block.expectations:
        levels[item.name] = _finite(guesses.of(item.residual) + levels[item.name])


def _unmet(conditions: list[Condition], guesses: _Guesses) -> Condition | None:
    for condition in conditions:
        parts = evaluate(terms(_bounded(condition, condition.residual, guesses)), guesses)
        if not abs(sum(map(float, parts))) <= 1e-6 * max([1, *map(abs, parts)]):
            return condition
    return None


def _check_end(
    calibration: Calibration, conditions: list[Condition], parameters: dict[str, float]
) -> None:
    """Flag a path that Dynare would end at values which are no steady state."""
    file = calibration.file
    given = file.has_path and not (calibration.is_steady or file.steady_model or file.steady_script)
    if given and any(condition.residual.flags & LEAD for condition in conditions):
        end = _Guesses(defaultdict(float, calibration.levels), parameters)
        if unmet := _unmet(conditions, end):
            message = "the last initval or endval does not solve this equation: Dynare would end"
            file.doubt(unmet.at, f"{message} a path at those values, but here it ends at rest")


def _bounded(condition: Condition, residual: Expr, guesses: _Guesses) -> Expr:
    """The residual may be positive at the lower bound, and negative at the upper one."""
    if condition.bounded is None:
        return residual
    # A complementarity counts as binding when its first side is zero, so the bound comes first.
    residual, sign = apply("expect", residual), 1
    if condition.upper and guesses.of(condition.upper) != math.inf:
        residual, sign = apply("min", condition.upper - condition.bounded, -residual), -1
    if condition.lower and guesses.of(condition.lower) != -math.inf:
        residual = apply("min", condition.bounded - condition.lower, sign * residual)
    return residual


def _correlations(calibration: Calibration) -> tuple[tuple[str, str, float], ...]:
    correlations = []
    for (first, second), covariance in calibration.covariances.items():
        if first != second and covariance:
            scale = calibration.deviation(first) * calibration.deviation(second)
            if not scale:
                message = f'"{first}" and "{second}" have a covariance, but one has no variance'
                raise InputError(f"{calibration.file.source.path}: {message}")
            correlations.append((first, second, covariance / scale))
    return tuple(correlations)


def _scenario(
    calibration: Calibration,
    levels: dict[str, float],
    origins: dict[str, tuple[str, int]],
) -> Scenario | None:
    """Dynare's period 1 is period 0 here, and shocks are measured from their means."""
    file, history, start = calibration.file, calibration.history, calibration.start
    given = calibration.dated or calibration.fault or history is not None or start is not None
    if not (given or file.periods or file.has_path):
        return None
    found: dict[str, float | NotRun] = {}
    omitted = []
    for label, (name, lag) in origins.items():
        # An endogenous state already is a lag; an exogenous one is dated before the first shock.
        period = -lag if name in origins else 1 - lag
        if (name, period) in calibration.dated:
            found[label] = calibration.dated[name, period]
        elif history is not None and name in file.kinds:
            found[label] = history.get((name, period), 0.0)
            omitted += [label] * bool((name, period) not in history and levels[name])
        elif calibration.initial and name in calibration.initial:
            found[label] = calibration.initial[name]
    if omitted:
        message = f"histval leaves out {listing(omitted)}: as in Dynare, a path starts with 0 there"
        file.doubts.append(f"{file.source.path}: {message}")
    if faults := [x for x in (calibration.fault, *found.values()) if isinstance(x, NotRun)]:
        file.doubts.append(f"{faults[0]}; only the file's own perfect-foresight path needs it")
        return Scenario(fault=str(faults[0]))
    initial = {label: value for label, value in found.items() if not isinstance(value, NotRun)}
    dated = tuple(
        (name, period - 1, value - levels[name])
        for (name, period), value in calibration.dated.items()
        if period
    )
    ends = {
        name: calibration.levels.get(name, 0.0) - levels[name] for name in file.names(*SHOCK_KINDS)
    }
    permanent = {name: change for name, change in ends.items() if change}
    return Scenario(initial, dated, permanent, file.periods)
