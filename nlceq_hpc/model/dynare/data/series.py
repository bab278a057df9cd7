"""The time series that `initval_file`, `histval_file` and `datafile` name."""

import re
from pathlib import Path

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.formats.csv_files import read_table
from nlceq_hpc.formats.text import read_text
from nlceq_hpc.model.dynare.data.matfiles import read_data
from nlceq_hpc.model.dynare.grammar.syntax import SHOCK_KINDS, Command, ModFile

_SUFFIXES = (".csv", ".mat", ".m", ".xlsx", ".xls")
_SELECTING = ("first_obs", "first_simulation_period", "nobs", "last_obs", "last_simulation_period")
_VECTOR = re.compile(r"(\w+)\s*=\s*(?:\[([^]]*)\]'?|([-+.\deE]+))\s*;?")


def read_series(command: Command, file: ModFile, lags: int, leads: int) -> dict[str, Floats]:
    """Return the model's series, cut so that `lags` rows come before the first period."""
    options = command.options
    given = options.get("datafile") or options.get("filename")
    if given is None:
        raise InputError(f"{command.name} needs a datafile; a dseries is not read")
    path = file.source.path.parent / str(given.value).replace("\\", "/")
    if path.suffix.lower() not in _SUFFIXES:
        candidates = [Path(f"{path}{suffix}") for suffix in _SUFFIXES]
        path = next((c for c in candidates if file.remembered(Path.is_file, c)), path)

    names = file.names("var", *SHOCK_KINDS)
    columns = file.remembered(_columns, path, tuple(names))
    if not (used := [name for name in names if name in columns]):
        raise InputError(f"{path}: no series has the name of a variable, such as {listing(names)}")
    count = min(len(columns[name]) for name in used)
    first, last = _rows(command, lags, leads, count)
    if first < 0 or last - first < lags:
        raise InputError(f"{path}: {lags} row(s) are needed before the first period")
    if not first < last <= count:
        raise InputError(
            f"{path} has {count:,} rows, and rows {first + 1:,} to {last:,} are asked for"
        )
    series = {name: columns[name][first:last] for name in used}
    if unused := [name for name in columns if name not in series]:
        file.remark(
            command.at, f"{path.name} holds {listing(unused)}, which the model does not use"
        )
    return series


def _rows(command: Command, lags: int, leads: int, count: int) -> tuple[int, int]:
    """Return the range of the rows that the options select, counting from 0."""
    given = {}
    for key in _SELECTING if command.name in ("initval_file", "histval_file") else ():
        if option := command.options.get(key):
            if not re.fullmatch(r"[1-9]\d{0,8}", option.text):
                raise InputError(f"{key} must be the number of a row here, not {option.text}")
            given[key] = int(option.text)
    shifts = {"first_obs": 1, "first_simulation_period": 1 + lags}
    firsts = {given[key] - shift for key, shift in shifts.items() if key in given}
    last, length = given.get("last_obs"), given.get("nobs")
    if last and length:
        firsts.add(last - length)
    if len(firsts) > 1:
        raise InputError(
            f"the options {listing(given)} disagree on the first row, with {lags} lag(s)"
        )
    first = firsts.pop() if firsts else 0
    last = last or (first + length if length else count)
    if final := given.get("last_simulation_period"):
        if final + leads > last:
            raise InputError(f"last_simulation_period needs {final + leads:,} rows, not {last:,}")
        last = final + leads
    return first, last


def _columns(path: Path, known: tuple[str, ...]) -> dict[str, Floats]:
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsx"):
        raise InputError(f"{path}: a spreadsheet is not read; save it as CSV")
    if suffix == ".mat":
        stored = read_data(path).items()
        return {name: value.ravel("F") for name, value in stored if isinstance(value, np.ndarray)}
    if suffix != ".m":
        names, values = read_table(path, known, dated=True)
        return dict(zip(names, values.T))
    text = re.sub(r"%.*|\.\.\..*|(?:INIT|FREQ|NAMES|TEX)__.*", "", read_text(path))
    try:
        if _VECTOR.sub("", text).strip():
            raise ValueError
        found = {name: re.findall(r"[^\s,;]+", a or b) for name, a, b in _VECTOR.findall(text)}
        return {name: np.array(words, dtype=float) for name, words in found.items()}
    except ValueError:
        raise InputError(f"{path}: only lines of the form `name = [numbers];` are read") from None
