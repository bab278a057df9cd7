"""Read a Dynare file: expand its macros, parse it, and lower it to a `Model`."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.model.assemble import assemble
from nlceq_hpc.model.definition import DynareFile, Model
from nlceq_hpc.model.dynare import audit
from nlceq_hpc.model.dynare.data.results import Results, read_results
from nlceq_hpc.model.dynare.grammar.syntax import ModFile
from nlceq_hpc.model.dynare.macros.expand import expand
from nlceq_hpc.model.dynare.octave.run import run_in_octave
from nlceq_hpc.model.dynare.parser import parse
from nlceq_hpc.model.dynare.translate.calibration import Calibration
from nlceq_hpc.model.dynare.translate.model import Lowering, SteadySolver
from nlceq_hpc.model.dynare.translate.workspace import NotRun
from nlceq_hpc.model.given_values import is_moment, plain_table
from nlceq_hpc.model.new_values import recorded

_NOTHING: Mapping[str, object] = MappingProxyType({})


def read_dynare(
    path: Path,
    parameters: Mapping[str, object] = _NOTHING,
    defines: Mapping[str, object] = _NOTHING,
    solver: SteadySolver | None = None,
    *,
    octave_seconds: float | None = None,
    results: Path | None = None,
) -> Model:
    """Return the model of a `.mod` file.

    `parameters` replace the file's values, and those that depend on them follow. `defines` are
    macro variables, as Dynare's -D gives them. `solver` serves a file that computes with the result
    of a `steady` command. With `octave_seconds`, the file's MATLAB is run in Octave for at most that
    long; with `results`, what it computes is taken from a Dynare run's file.
    """
    file = parse(expand(Path(path), defines))
    given, stored, frozen = plain_table(parameters), None, None
    own = {name: value for name, value in given.items() if not is_moment(name)}
    if results:
        stored, file.elsewhere = read_results(results, file), True
        file.withdrawn.update(doubt for doubt in file.doubts if "whatever it sets" in doubt)
    elif octave_seconds:
        run_in_octave(Lowering(file, solver), own, octave_seconds)
        if file.elsewhere:
            frozen = "the file's MATLAB code, which may use it, would have to run again"
    return recorded(functools.partial(_lowered, file, solver, stored), given, frozen)


def _lowered(
    file: ModFile,
    solver: SteadySolver | None,
    stored: Results | None,
    parameters: Mapping[str, object],
) -> Model:
    file = file.copy()
    if stored and parameters:
        message = f"no parameter in it follows the new value of {listing(parameters)}"
        file.remarks.append(f"{stored.path}: {message}")
    try:
        declared, calibration = Lowering(file, solver).lower(parameters, stored)
    except NotRun as error:
        hint = f"; {audit.HOW_TO_RUN}" * (not file.elsewhere)
        raise InputError(f"{error}{hint}") from None
    for name in (name for name in parameters if name not in file.kinds):
        if name not in declared.parameters:
            raise InputError(f'{file.source.path}: unknown parameter "{name}"')
        if parameters[name] != declared.parameters[name]:
            message = f'the value given for "{name}" is not used: it follows the file\'s own'
            file.remarks.append(f"{file.source.path}: {message}")
    audit.remark_on_options(file)
    if (
        (scenario := declared.scenario)
        and "MATLAB" in (scenario.fault or "")
        and not file.elsewhere
    ):
        fault = f'{scenario.fault}; set model.matlab = "octave" to run it'
        declared = replace(declared, scenario=replace(scenario, fault=fault))
    described = _described(file, calibration)
    try:
        return assemble(replace(declared, notes=audit.notes(file), dynare=described))
    except InputError as error:
        raise InputError(f"{file.source.path}: {error}") from None


def _described(file: ModFile, calibration: Calibration) -> DynareFile:
    command = file.command("stoch_simul", "ramsey_policy")
    names, options = command.names if command else (), None
    if command:
        own = ("planner_discount", "planner_discount_latex_name", "instruments")
        options = {key: item.value for key, item in command.options.items() if key not in own}
        if unknown := [name for name in names if file.kinds.get(name) != "var"]:
            file.remark(command.at, f"{listing(unknown)} is no variable, and is not shown")
    history = tuple(
        (name, period, value if isinstance(value, float) else math.nan)
        for (name, period), value in (calibration.history or {}).items()
    )
    return DynareFile(
        variables=tuple(file.names("var")),
        shocks=tuple(file.names("varexo", "varexo_det")),
        parameters=tuple(file.names("parameters")),
        long_names=file.long_names,
        tex_names=file.tex_names,
        shown=tuple(name for name in names if file.kinds.get(name) == "var"),
        options=options,
        first_notes=audit.first_notes(file),
        deterministic=tuple(file.names("varexo_det")),
        histval=None if calibration.history is None else history,
    )
