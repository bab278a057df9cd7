"""Read the shocks that a Python call gives for a deterministic path."""

from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.arguments import named_table, real_array


def shock_columns(shocks: Any) -> dict[str, Floats]:
    """Return each shock's values by name, and their dates under "period" if they have any."""
    if _is_one_shock(shocks):
        shocks = {shocks.name: shocks}
    columns, dated = {}, {}
    for name, values in named_table("shocks", shocks, '{"e": [0.01]}').items():
        array = real_array(f'the values of "{name}"', values)
        if array.squeeze().ndim > 1:
            raise InputError(f'"{name}" needs one number for each period, not {array.shape}')
        columns[name] = array.reshape(-1)
        if getattr(index := getattr(values, "index", None), "name", None) == "period":
            dated[name] = real_array("the periods", index)
    if not dated or "period" in columns:
        return columns
    periods = next(iter(dated.values()))
    if not all(np.array_equal(periods, others) for others in dated.values()):
        raise InputError("the shocks are given for different periods; join them in one table")
    return columns | {"period": periods}


def _is_one_shock(shocks: Any) -> bool:
    """A named pandas Series is a table's column, unless its labels are names, as a row's are."""
    if getattr(shocks, "ndim", None) != 1 or not isinstance(getattr(shocks, "name", None), str):
        return False
    return not any(isinstance(label, str) for label in shocks.index)
