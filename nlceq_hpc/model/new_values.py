"""Give a model new parameter values without reading it again."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nlceq_hpc.exceptions import InputError, listing, suggestion
from nlceq_hpc.model.arguments import as_numbers, check_limits
from nlceq_hpc.model.assemble import check_values
from nlceq_hpc.model.calculus import evaluate, symbols, walk
from nlceq_hpc.model.definition import Formulas, Model, Place, stem
from nlceq_hpc.model.expressions import PARAMETER, SETTING, Expr, parameter
from nlceq_hpc.model.given_values import is_moment, merged, plain_table, with_moments
from nlceq_hpc.model.tracing import Record, Traced, is_given, recording, value_of

Reader = Callable[[Mapping[str, Any]], Model]
# The fields of a model that hold numbers outside expressions.
_NUMERIC = ("parameters", "variables", "states", "deviations", "correlations", "scenario", "dynare")


class MustReload(InputError):
    """The values may be sound, but only the model's own file can say what they mean."""


def recorded(read: Reader, parameters: Mapping[str, Any], frozen: str | None = None) -> Model:
    """Return what `read` makes of some parameters, with the formulas for any others.

    `frozen` says why no parameter can change, if `read` holds only for these.
    """
    given, record = plain_table(parameters), Record()
    with recording(None if frozen else record):
        model = read({name: value for name, value in given.items() if not is_moment(name)})
    model, traced = _separated(model)
    found = {place: number.formula for place, number in traced.items()}
    for name in model.parameters:
        place = ("parameters", name)
        if place not in found:
            record.fixed[name] = None
        elif found[place] is parameter(name):
            del found[place]
    formulas = Formulas(
        places=tuple(found),
        values=tuple(found.values()),
        guards=tuple(record.guards),
        built_in=tuple(record.built_in.items()),
        fixed=tuple(record.fixed),
        limits=tuple(record.limits),
        indices=record.indices,
    )
    model = with_moments(model, given)
    if frozen:
        return replace(model, given=given, formulas=Formulas(frozen=frozen))
    return replace(model, given=given, formulas=formulas, source=_Source(read, model))


class _Source(NamedTuple):
    read: Reader
    made: Model


def built_in(model: Model) -> Model:
    """Return a model that is being read with plain numbers, for a solver that cannot trace them."""
    model, traced = _separated(model)
    for number in traced.values():
        float(number)
    return model


def _separated(model: Model) -> tuple[Model, dict[Place, Traced]]:
    found: dict[Place, Traced] = {}
    fields = {name: _untraced(getattr(model, name), (name,), found) for name in _NUMERIC}
    return replace(model, **fields), found


def _untraced(item: Any, place: Place, found: dict[Place, Traced]) -> Any:
    """Return the item with plain numbers, and put the traced ones in `found`."""
    if isinstance(item, Traced):
        found[place] = item
        return value_of(item)
    members = _members(item)
    changes = {}
    for key, member in members.items():
        plain = member is None or type(member) in (float, str)
        if not plain and (new := _untraced(member, (*place, key), found)) is not member:
            changes[key] = new
    return _changed(item, changes) if changes else item


def _members(item: Any) -> Mapping[Any, Any]:
    if isinstance(item, tuple):
        return dict(enumerate(item))
    if dataclasses.is_dataclass(item):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    return item if isinstance(item, Mapping) else {}


def _changed(item: Any, changes: Mapping[Any, Any]) -> Any:
    if isinstance(item, tuple):
        return tuple(changes.get(key, member) for key, member in enumerate(item))
    return {**item, **changes} if isinstance(item, Mapping) else replace(item, **changes)


def _filled(item: Any, numbers: list[tuple[Place, float]]) -> Any:
    """Return the item with each number in its place."""
    if not numbers[0][0]:
        if not isinstance(item, float):
            raise TypeError("a formula for what is no number")
        return numbers[0][1]
    by_key: dict[str | int, list[tuple[Place, float]]] = {}
    for place, number in numbers:
        by_key.setdefault(place[0], []).append((place[1:], number))
    members = _members(item)
    return _changed(item, {key: _filled(members[key], part) for key, part in by_key.items()})


def with_values(model: Model, parameters: Mapping[str, Any]) -> Model:
    """Return the model as it would be read with these parameters, on top of those it was given.

    Derived parameters, guesses, shock sizes and chains follow. A name is a parameter, an entry such
    as `beta[2]`, an index set, `stderr e` or `corr e, u`. Where the new values change the model's
    structure, or one had been turned into a plain number, the model is declared again from memory.
    A model that was stored or sent to another process cannot be: it raises `MustReload`.
    """
    new, before = plain_table(parameters), model.given or {}
    given = merged(before, new)
    own = {name: value for name, value in new.items() if not is_moment(name)}
    try:
        changed = _by_formulas(model, own, given) if own else replace(model, given=given)
    except MustReload:
        if model.source is None or model.source.made.structure != model.structure:
            raise
        changed = recorded(model.source.read, given)
        return with_shock_scale(changed, model.shock_scale) if model.shock_scale else changed
    changed = with_moments(changed, given)
    check_values(changed)
    vars(changed)["structure"] = model.structure  # so that caches find it without comparing
    return changed


def with_shock_scale(model: Model, scale: float) -> Model:
    """Multiply the standard deviations, and any that `with_values` gives later."""
    note = f"model.shock_scale multiplies every standard deviation by {scale:g}"
    if model.chains or (model.scenario and model.scenario.shocks):
        note += "; Markov chains and dated shocks keep their values"
    deviations = tuple(scale * deviation for deviation in model.deviations)
    return replace(model, deviations=deviations, notes=(*model.notes, note), shock_scale=scale)


def _by_formulas(model: Model, new: Mapping[str, Any], given: Mapping[str, Any]) -> Model:
    formulas, before = model.formulas, model.given or {}
    if formulas is None:
        raise _refusal(new, "an earlier release stored it without its formulas")
    if formulas.frozen:
        if moved := [name for name, value in new.items() if before.get(name) != value]:
            raise _refusal(moved, formulas.frozen)
        return replace(model, given=given)
    entries = _entries(model, formulas, new)
    if fixed := [name for name in formulas.fixed if name in entries]:
        raise _refusal(fixed, "its value was not followed when the model was read")
    values = dict(model.parameters) | entries
    plan = _plan(formulas, frozenset(entries))
    inputs = {
        leaf: values.get(leaf.name, math.nan)
        if leaf.op == "parameter"
        else float(leaf.name in given or stem(leaf.name) in given)
        for leaf in plan.leaves
    }
    results = np.array(evaluate(plan.roots, inputs), dtype=float)
    guards, built_in, numbers = np.split(results, np.cumsum([plan.guards, len(plan.built_in)]))
    scale = model.shock_scale or 1.0
    placed = [
        (place, number * scale if place[0] == "deviations" else number)
        for place, number in zip(plan.places, numbers.tolist())
    ]
    values |= {str(place[1]): number for place, number in placed if place[0] == "parameters"}
    _check_limits(formulas, {n: x for n, x in values.items() if x != model.parameters[n]})
    if (broken := np.flatnonzero(~np.r_[guards > 0, built_in == plan.built_in])).size:
        root = plan.roots[broken[0]]
        names = [leaf.name for leaf in symbols([root], PARAMETER) if leaf.name in entries]
        raise _refusal(
            names,
            "it would change the model's structure, or leave a value undefined"
            if broken[0] < plan.guards
            else "the model has it built in as a plain number",
        )
    if added := [n for n in new if _is_added(model, n) and values.get(n, new[n]) != new[n]]:
        raise _refusal(added, "it follows the file's own parameters")
    changed = replace(model, parameters=values, given=given)
    try:
        rest = [(place, number) for place, number in placed if place[0] != "parameters"]
        return _filled(changed, rest) if rest else changed
    except (KeyError, TypeError) as error:
        raise InputError(f"the stored model is damaged: {error!r}") from None


def _entries(model: Model, formulas: Formulas, new: Mapping[str, Any]) -> dict[str, float]:
    """Give a number to each entry that is set anew. An entry's own outranks its array's."""
    entries: dict[str, float] = {}
    for name, value in sorted(new.items(), key=lambda item: "[" in item[0]):
        if name in formulas.indices:
            if isinstance(value, bool) or value != formulas.indices[name]:
                raise _refusal([name], "it is the size of an index set")
        elif name in model.parameters:
            if not _is_added(model, name):
                entries[name] = as_numbers(value, (), f'parameter "{name}"').item()
        elif labels := [label for label in model.parameters if label.startswith(f"{name}[")]:
            shape = tuple(map(int, labels[-1][len(name) + 1 : -1].split(",")))
            entries |= zip(labels, as_numbers(value, shape, f'parameter "{name}"').flat)
        elif model.source or (model.dynare and name in model.dynare.parameters):
            raise _refusal([name], "it had no value when the model was read")
        else:
            known = dict.fromkeys([*map(stem, model.parameters), *formulas.indices])
            raise InputError(f'unknown parameter "{name}"{suggestion(name, known)}')
    if wrong := [name for name, value in entries.items() if not math.isfinite(value)]:
        raise InputError(f'parameter "{wrong[0]}" must be finite, not {entries[wrong[0]]}')
    return entries


def _is_added(model: Model, name: str) -> bool:
    """A shock's mean, say, is listed among the parameters, but always follows the file's own."""
    return model.dynare is not None and name not in model.dynare.parameters


def _check_limits(formulas: Formulas, moved: Mapping[str, float]) -> None:
    limits = {name: pair for name, *pair in formulas.limits}
    for name, value in moved.items():
        if stem(name) in limits:
            check_limits(name, value, *limits[stem(name)])


def _refusal(names: Any, cause: str) -> MustReload:
    return MustReload(
        f"this model cannot take a new value of {listing(names)} as it stands: {cause}. "
        "Read it from its own file with that value"
    )


class _Plan(NamedTuple):
    """`roots` are the guards, then the formulas of `built_in`, then those of `places`."""

    roots: tuple[Expr, ...]
    guards: int
    built_in: list[float]
    places: list[Place]
    leaves: list[Expr]


@functools.lru_cache(maxsize=16)
def _plan(formulas: Formulas, names: frozenset[str]) -> _Plan:
    """Pick out what these parameters move. The rest keeps its value to the last digit."""
    moved = {*map(parameter, names), *map(is_given, names)}
    everything = [*formulas.guards, *(item for item, _ in formulas.built_in), *formulas.values]
    for item in walk(everything, PARAMETER):
        if not moved.isdisjoint(item.args):
            moved.add(item)
    guards = [item for item in formulas.guards if item in moved]
    built_in = {item: value for item, value in formulas.built_in if item in moved}
    values = {place: x for place, x in zip(formulas.places, formulas.values) if x in moved}
    roots = (*guards, *built_in, *values.values())
    leaves = symbols(roots, PARAMETER | SETTING)
    return _Plan(roots, len(guards), list(built_in.values()), list(values), leaves)


Model.with_values = with_values
