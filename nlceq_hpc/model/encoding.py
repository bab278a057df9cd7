"""Write a model as plain JSON data, and read it back without running anything from it."""

import copyreg
import dataclasses
import json
import weakref
from collections.abc import Mapping
from typing import Any

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model import definition
from nlceq_hpc.model.calculus import walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import ARITY, SYMBOLS, Expr, constant, node, symbol

_RECORDS: dict[str, Any] = {
    name: kind for name, kind in vars(definition).items() if dataclasses.is_dataclass(kind)
}
_encoded: weakref.WeakKeyDictionary[Model, str] = weakref.WeakKeyDictionary()
_latest: dict[str, Model] = {}


def encode(model: Model) -> str:
    """Return JSON with a `graph` of expressions, arguments first, and a `model` that cites it."""
    if model not in _encoded:
        roots: list[Expr] = []
        record = _plain(dataclasses.replace(model, source=None), roots)
        order = walk(roots)
        place = {item: index for index, item in enumerate(order)}
        graph = [_row(item, place) for item in order]
        content = {"graph": graph, "roots": [place[root] for root in roots], "model": record}
        _encoded[model] = json.dumps(content, separators=(",", ":"))
    return _encoded[model]


def essence(model: Model) -> str:
    """Encode what a checkpoint compares, which stays the same from one release to the next."""
    planner = model.planner and dataclasses.replace(model.planner, bequest=None)
    model = dataclasses.replace(model, planner=planner, given=None, shock_scale=None, formulas=None)
    if model.dynare is None:
        return encode(model)
    # The first release passed over surprises, and no solution depends on them.
    scenario = model.scenario if model.scenario and model.scenario.news is None else None
    notes = model.dynare.first_notes
    return encode(dataclasses.replace(model, notes=notes, scenario=scenario, dynare=None))


def decode(text: str) -> Model:
    # A rank is sent the same model with every task.
    if (model := _latest.get(text)) is None:
        try:
            content = json.loads(text)
            graph: list[Expr] = []
            for op, *rest in content["graph"]:
                graph.append(_expression(op, rest, graph))
            model = _rich(content["model"], [graph[index] for index in content["roots"]])
            if not isinstance(model, Model) or model.source is not None:
                raise TypeError("no model")
        except (ValueError, KeyError, IndexError, TypeError, RecursionError) as error:
            raise InputError(f"the stored model is damaged: {error!r}") from None
        _latest.clear()
        _latest[text], _encoded[model] = model, text
    return model


# Flat data, because pickle would recurse through deep expressions.
copyreg.pickle(Model, lambda model: (decode, (encode(model),)))


def _row(item: Expr, place: Mapping[Expr, int]) -> list[Any]:
    if item.args:
        return [item.op, *(place[argument] for argument in item.args)]
    return ["const", item.value] if item.op == "const" else [item.op, item.name, item.shift]


def _expression(op: str, rest: list[Any], graph: list[Expr]) -> Expr:
    if op == "const":
        return constant(float(rest[0]))
    if op in SYMBOLS:
        if rest[1] not in (-1, 0, 1):
            raise ValueError("a shift of more than one period")
        return symbol(op, str(rest[0]), int(rest[1]))
    if len(rest) != ARITY[op] and not (op == "add" and len(rest) > 1):
        raise ValueError(f"wrong number of arguments to {op}")
    return node(op, tuple(graph[index] for index in rest))


def _plain(item: Any, roots: list[Expr]) -> Any:
    if isinstance(item, Expr):
        roots.append(item)
        return {"root": len(roots) - 1}
    if isinstance(item, tuple):
        return [_plain(member, roots) for member in item]
    if isinstance(item, Mapping):
        return {"table": dict(item)}
    if dataclasses.is_dataclass(item):
        given = ((field, getattr(item, field.name)) for field in dataclasses.fields(item))
        fields = {field.name: _plain(value, roots) for field, value in given if value is not None}
        return {"record": type(item).__name__, **fields}
    return item


def _rich(item: Any, roots: list[Expr]) -> Any:
    if isinstance(item, list):
        return tuple(_rich(member, roots) for member in item)
    if not isinstance(item, dict):
        return item
    if "record" in item:
        kind = _RECORDS[item.pop("record")]
        return kind(**{name: _rich(value, roots) for name, value in item.items()})
    return roots[item["root"]] if "root" in item else dict(item["table"])
