"""The list of names and values that `save_params_and_steady_state` writes."""

from pathlib import Path

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.text import read_text


def read_listed(path: Path) -> dict[str, float]:
    values = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        try:
            if words := line.split():
                name, value = words
                values[name] = float(value)
        except ValueError:
            message = f'expected a name and a number, found "{line.strip()[:60]}"'
            raise InputError(f"{path}, line {number}: {message}") from None
    if not values:
        raise InputError(f"{path}: the file is empty")
    return values
