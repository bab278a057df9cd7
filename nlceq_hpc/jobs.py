"""Find a job, apply the overrides to it, and load the model that it names."""

import importlib
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.formats.text import MEBIBYTE, read_text
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.given_values import is_table, merged, plain_table, plain_value
from nlceq_hpc.model.loading import Declaration, build, read_python
from nlceq_hpc.model.new_values import with_shock_scale
from nlceq_hpc.problem.schema import validated
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.runtime.bundle import bundled_jobs
from nlceq_hpc.steady_state.search import steady_state

JobSource = str | os.PathLike[str] | Mapping[str, Any] | Declaration
LIBRARY = Path(__file__).parent / "library"
MAX_NESTING = 20
OCTAVE_SECONDS = 60.0


@dataclass(frozen=True)
class Job:
    """`name` is the default folder of its results, and `place` names it in messages."""

    name: str
    place: str
    settings: Settings
    declare: Declaration | None = None

    def model(self) -> Model:
        model, scale = self._declared(), self.settings.model.shock_scale
        if scale is None:
            return model
        if not any(model.deviations):
            raise InputError(f'{self.place}: "model.shock_scale" finds no shock with a variance')
        return with_shock_scale(model, scale)

    def _declared(self) -> Model:
        chosen = self.settings.model
        if self.declare:
            self._refuse_dynare_keys()
            return build(self.declare, chosen.parameters)
        if (chosen.name is None) == (chosen.file is None):
            raise InputError(f'{self.place}: give one of "model.name" and "model.file"')
        models = bundled_models()
        if chosen.name is not None and chosen.name not in models:
            hint = suggestion(chosen.name, models) or f"; there are {', '.join(models)}"
            raise InputError(f'{self.place}: unknown model "{chosen.name}"{hint}')
        path = models[chosen.name] if chosen.name else Path(str(chosen.file))
        if path.suffix.lower() in (".mod", ".dyn"):
            return self._from_dynare(path)
        if path.suffix.lower() != ".py":
            raise InputError(
                f'{self.place}: "model.file" must end in .py or .mod, not "{path.name}"'
            )
        self._refuse_dynare_keys()
        if chosen.file:
            return build(read_python(path), chosen.parameters)
        try:
            return build(
                importlib.import_module(f"nlceq_hpc.library.{chosen.name}").model, chosen.parameters
            )
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from None

    def _from_dynare(self, path: Path) -> Model:
        from nlceq_hpc.model.dynare import read_dynare

        chosen = self.settings.model
        if chosen.matlab and chosen.results:
            raise InputError(f'{self.place}: give "model.matlab" or "model.results", not both')
        if chosen.matlab_seconds and not chosen.matlab:
            raise InputError(f'{self.place}: "model.matlab_seconds" needs model.matlab = "octave"')
        return read_dynare(
            path,
            chosen.parameters,
            chosen.defines,
            _steady_values,
            octave_seconds=(chosen.matlab_seconds or OCTAVE_SECONDS) if chosen.matlab else None,
            results=None if chosen.results is None else Path(os.path.expanduser(chosen.results)),
        )

    def _refuse_dynare_keys(self) -> None:
        for key in ("defines", "matlab", "matlab_seconds", "results"):
            if getattr(self.settings.model, key):
                hint = '; use "model.parameters"' * (key == "defines")
                raise InputError(f'{self.place}: "model.{key}" is for Dynare files{hint}')


def _steady_values(model: Model) -> dict[str, float]:
    steady = steady_state(model)
    if steady.failure:
        raise InputError(steady.failure)
    names = [*model.variable_names, *(state.name for state in model.exogenous_states)]
    return dict(zip(names, steady.point[-1].tolist()))


def bundled_models() -> dict[str, Path]:
    files = sorted([*LIBRARY.glob("[a-z]*.py"), *LIBRARY.glob("*.mod")])
    return {path.stem: path for path in files}


def find_job(source: JobSource, overrides: Mapping[str, Any] | None = None) -> Job:
    """Take a TOML file, a bundled job's name, a model file, a model function, or settings."""
    data: dict[str, Any] = {}
    name, place, declare = "job", "the job", None
    if isinstance(source, Mapping):
        data = with_overrides({}, source)
    elif callable(source):
        declare = source
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            "a job is a file, a bundled job's name, a model function or a table of settings, "
            f"not {source!r:.60}"
        )
    else:
        path = _locate(source)
        name, place = path.stem, str(source)
        data = (
            _read(path)
            if path.suffix.lower() not in (".py", ".mod", ".dyn")
            else {"model": {"file": str(path)}}
        )
    overrides = {} if overrides is None else overrides
    if with_overrides({}, overrides):
        _validated(data, place)
        place += " with its overrides"
    return Job(name, place, _validated(with_overrides(data, overrides), place), declare)


def with_overrides(
    data: Mapping[str, Any], overrides: Mapping[str, Any], within: str = ""
) -> dict[str, Any]:
    """Merge settings given by dotted keys, or as nested tables. `within` is the table's own key."""
    if not is_table(overrides):
        raise InputError(f'settings are a table such as {{"grid.level": 2}}, not {overrides!r:.60}')
    if within == "model.parameters.":  # where a dot is part of a name
        return merged(data, plain_table(overrides))
    result = dict(data)
    for key, value in overrides.items():
        head, dot, rest = str(key).partition(".")
        if f"{within}{key}".count(".") > MAX_NESTING:
            raise InputError(f"a key has more than the limit of {MAX_NESTING} parts")
        value = {rest: value} if dot else value
        if is_table(value):
            inner = result.get(head)
            inner = dict(inner) if isinstance(inner, Mapping) else {}
            if head == "model" and {"name", "file"} & set(value.keys()):
                inner = {k: v for k, v in inner.items() if k not in ("name", "file")}
            value = with_overrides(inner, value, f"{within}{head}.")
        result[head] = os.fspath(value) if isinstance(value, os.PathLike) else plain_value(value)
    return result


def job_overrides(
    settings: Mapping[str, Any] | None, parameters: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Join the two ways in which a Python call changes a job."""
    joined = with_overrides({}, {} if settings is None else settings)
    given = {} if parameters is None else plain_table(parameters)
    return with_overrides(joined, {"model.parameters": given}) if given else joined


def parse_toml(text: str) -> dict[str, Any]:
    try:
        data = tomllib.loads(text)
    except RecursionError:
        data = None
    level: list[Any] = [data]
    for _ in range(MAX_NESTING):
        tables = [list(item.values()) for item in level if isinstance(item, dict)]
        level = [member for item in (*level, *tables) if isinstance(item, list) for member in item]
    if data is None or level:
        raise InputError(f"values are nested deeper than the limit of {MAX_NESTING}")
    return data


def _validated(data: Mapping[str, Any], place: str) -> Settings:
    try:
        return validated(Settings, data)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _locate(source: str | os.PathLike[str]) -> Path:
    path, jobs = Path(source), bundled_jobs()
    if str(source) in jobs and not os.path.isfile(path):
        return jobs[str(source)]
    if not os.path.isfile(path):
        hint = suggestion(path.stem, jobs) or "; `nlceq list` shows the bundled jobs"
        raise InputError(f'"{source}" is neither a file nor a bundled job{hint}')
    return path


def _read(path: Path) -> dict[str, Any]:
    text = read_text(path, 4 * MEBIBYTE)
    try:
        data = parse_toml(text)
    except (ValueError, InputError) as error:
        hints = {"“": "straight quotes", "”": "straight quotes", "\u00a0": "plain spaces"}
        hints["```"] = "no ``` lines around it"
        hint = next(
            (f"; TOML needs {wanted}" for mark, wanted in hints.items() if mark in text), ""
        )
        raise InputError(f"{path}: {error}{hint}") from None
    model = data.get("model")
    for key in ("file", "results") if isinstance(model, dict) else ():
        if isinstance(data["model"].get(key), str):
            data["model"][key] = str(path.parent / os.path.expanduser(data["model"][key]))
    return data
