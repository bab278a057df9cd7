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
_VECTOR = re.compile(r"(\w+)\s*=\s*(?:\[([^]]*)\]'?|([-+.\deE]+))\s*;?")


def read_series(command: Command, file: ModFile, lags: int) -> dict[str, Floats]:
    """Return the model's series, cut so that `lags` rows come before the first period."""
    options = command.options
    given = options.get("datafile") or options.get("filename")
    if given is None:
        raise InputError(f"{command.name} needs a datafile; a dseries is not read")
    path = file.source.path.parent / str(given.value).replace("\\", "/")
    if path.suffix.lower() not in _SUFFIXES:
        candidates = [Path(f"{path}{suffix}") for suffix in _SUFFIXES]
        path = next((c for c in candidates if file.remembered(Path.is_file, c)), path)

    def row(key: str, default: int) -> int:
        if key not in options or command.name not in ("initval_file", "histval_file"):
            return default
        if not re.fullmatch(r"[1-9]\d{0,8}", options[key].text):
            raise InputError(f"{key} must be the number of a row here, not {options[key].text}")
        return int(options[key].text)

    first = row("first_obs", row("first_simulation_period", lags + 1) - lags) - 1
    last = row("last_obs", first + row("nobs", 10**9))
    names = file.names("var", *SHOCK_KINDS)
    columns = file.remembered(_columns, path, tuple(names))
    series = {name: columns[name][first:last] for name in names if name in columns}
    if not series:
        raise InputError(f"{path}: no series has the name of a variable, such as {listing(names)}")
    if first < 0 or min(map(len, series.values())) < max(lags, 1):
        raise InputError(f"{path}: {max(lags, 1)} row(s) are needed before the first period")
    if unused := [name for name in columns if name not in series]:
        file.remark(
            command.at, f"{path.name} holds {listing(unused)}, which the model does not use"
        )
    return series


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
