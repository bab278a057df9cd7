"""The values that a job gives a model: its parameters, and the sizes of its shocks."""

import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.model.assemble import check_shocks
from nlceq_hpc.model.definition import Model, find_names, stem

_DEEPEST = 40
_MOMENT = re.compile(r"(stderr|corr) +(.*)")


def is_table(value: Any) -> bool:
    """A pandas Series with names for its index is one too, though it is no `Mapping`."""
    if isinstance(value, Mapping):
        return True
    named = hasattr(value, "items") and getattr(value, "ndim", None) == 1
    return named and all(isinstance(name, str) for name, _ in value.items())


def plain_value(value: Any, depth: int = 0) -> Any:
    """Turn the arrays and scalars of NumPy and pandas into Python's, inside lists too."""
    if depth > _DEEPEST:
        raise InputError(f"values are nested deeper than the limit of {_DEEPEST}")
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        members = [plain_value(member, depth + 1) for member in value]
        return members if isinstance(value, list) else tuple(members)
    if isinstance(value, numbers.Real) and not isinstance(value, int):
        return float(value)
    return value


def plain_table(parameters: Any) -> dict[str, Any]:
    if not is_table(parameters):
        raise InputError(f'parameters are a table such as {{"beta": 0.99}}, not {parameters!r:.60}')
    return {str(name): plain_value(value) for name, value in parameters.items()}


def merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """A later value for a whole array replaces the earlier ones for its entries."""
    return {name: x for name, x in old.items() if not {name, stem(name)} & new.keys()} | dict(new)


def is_moment(name: str) -> bool:
    return bool(_MOMENT.fullmatch(name))


def with_moments(model: Model, given: Mapping[str, Any]) -> Model:
    """Apply each `stderr e` and `corr e, u`. As in Dynare's estimation, neither moves the other."""
    moments = [(found, x) for name, x in given.items() if (found := _MOMENT.fullmatch(name))]
    if not moments:
        return model
    deviations = list(model.deviations)
    pairs = {frozenset(item[:2]): item for item in model.correlations}
    for found, value in sorted(moments, key=lambda moment: "[" in moment[0][0]):
        name, kind, subject = found[0], found[1], found[2].strip()
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f'"{name}" must be a number, not {value!r:.60}')
        if kind == "stderr":
            if not 0 <= value < math.inf:
                raise InputError(f'"{name}" is {value}; it must be finite, and 0 or more')
            for place in find_names(subject, model.shocks, "shock"):
                deviations[place] = (model.shock_scale or 1.0) * value
            continue
        shocks = sorted(set(re.findall(r"\w+(?:\[[\d,]+\])?", subject)))
        if unknown := [shock for shock in shocks if shock not in model.shocks]:
            raise InputError(f'unknown shock "{unknown[0]}"{suggestion(unknown[0], model.shocks)}')
        if len(shocks) != 2 or not abs(value) <= 1:
            raise InputError(f'"{name}" needs two different shocks, and a value from -1 to 1')
        first, second, _ = pairs.get(frozenset(shocks), (shocks[0], shocks[1], 0.0))
        pairs[frozenset(shocks)] = (first, second, float(value))
    model = replace(model, deviations=tuple(deviations), correlations=tuple(pairs.values()))
    check_shocks(model)
    return model
