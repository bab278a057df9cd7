"""Read a Dynare file: expand its macros, parse it, and lower it to a `Model`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.assemble import assemble
from nlceq_hpc.model.definition import DynareFile, Model
from nlceq_hpc.model.dynare.grammar.parser import parse
from nlceq_hpc.model.dynare.grammar.syntax import ModFile
from nlceq_hpc.model.dynare.macros.expand import expand
from nlceq_hpc.model.dynare.translate.model import SteadySolver, lower

_NOTHING: Mapping[str, object] = MappingProxyType({})
_MOST_LISTED = 8


def read_dynare(
    path: Path,
    parameters: Mapping[str, object] = _NOTHING,
    defines: Mapping[str, object] = _NOTHING,
    solver: SteadySolver | None = None,
) -> Model:
    """Return the model of a `.mod` file.

    `parameters` replace the file's values, and those that depend on them follow. `defines` are
    macro variables, as Dynare's -D gives them. `solver` serves a file that computes with the result
    of a `steady` command.
    """
    file = parse(expand(Path(path), defines))
    declared = replace(lower(file, parameters, solver), notes=_notes(file), dynare=_described(file))
    try:
        return assemble(declared)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _described(file: ModFile) -> DynareFile:
    command = file.command("stoch_simul")
    return DynareFile(
        variables=tuple(file.names("var")),
        shocks=tuple(file.names("varexo", "varexo_det")),
        parameters=tuple(file.names("parameters")),
        long_names=file.long_names,
        tex_names=file.tex_names,
        shown=tuple(n for n in command.names if file.kinds.get(n) == "var") if command else (),
        options={key: item.value for key, item in command.options.items()} if command else None,
    )


def _notes(file: ModFile) -> tuple[str, ...]:
    """One note lists what was skipped, and one more stands for each thing that may matter."""
    source = file.source
    lines: dict[str, dict[str, None]] = {}
    for name, at, *_ in sorted(file.skipped, key=lambda command: command.at):
        lines.setdefault(name, {})[source.line(at).removeprefix("line ")] = None
    listed = []
    for name, places in lines.items():
        shown = ", ".join(list(places)[:_MOST_LISTED])
        rest = f" and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
        listed.append(f"{name} (line{'s' * (len(places) > 1)} {shown}{rest})")
    notes = [f"{source.path}: skipped {', '.join(listed)}"] if listed else []
    if script := file.steady_script:
        notes.append(f"{script} is not run; any parameter that it sets keeps the file's value")
    return tuple(dict.fromkeys(notes + file.doubts))
