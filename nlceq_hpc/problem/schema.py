"""Check plain data against a dataclass's annotations, once, where it enters."""

import dataclasses
import functools
import json
import numbers
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, TypeVar

from nlceq_hpc.exceptions import InputError, suggestion

T = TypeVar("T")
_WORDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


@dataclasses.dataclass(frozen=True)
class Between:
    least: float
    most: float


def validated(kind: type[T], data: Mapping[str, Any]) -> T:
    return typing.cast(T, _checked(kind, data, "", list(_keys(kind, ""))))


def plain(settings: Any) -> dict[str, Any]:
    """The inverse of `validated`, leaving out what is None."""
    return dataclasses.asdict(
        settings, dict_factory=lambda items: {k: v for k, v in items if v is not None}
    )


@functools.cache
def _members(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind, include_extras=True)


def _keys(kind: Any, prefix: str) -> Iterator[str]:
    for name, member in _members(kind).items():
        yield prefix + name
        if dataclasses.is_dataclass(member):
            yield from _keys(member, f"{prefix}{name}.")


def _checked(kind: Any, value: Any, key: str, known: list[str]) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return value
    if origin is Annotated:
        value, bounds = _checked(arguments[0], value, key, known), arguments[1]
        if not bounds.least <= value <= bounds.most:
            least = "above 0" if 0 < bounds.least < 1e-100 else f"at least {bounds.least:,}"
            most = f"at most {bounds.most:,}" if bounds.most < 1e100 else "finite"
            raise InputError(f'"{key}" is {value}; it must be {least} and {most}')
        return value
    if origin in (typing.Union, types.UnionType):
        if value is None and type(None) in arguments:
            return None
        lists = [member for member in arguments if typing.get_origin(member) is list]
        listed = lists and isinstance(value, list | tuple)
        return _checked(lists[0] if listed else arguments[0], value, key, known)
    if origin is Literal:
        if not isinstance(value, str) or value not in arguments:
            hint = suggestion(value, arguments) if isinstance(value, str) else ""
            raise _wrong(key, f"one of {', '.join(arguments)}", value, hint)
        return value
    if origin is list:
        if not isinstance(value, list | tuple):
            raise _wrong(key, "a list", value)
        return [_checked(arguments[0], member, key, known) for member in value]
    if origin is dict or dataclasses.is_dataclass(kind):
        return _table(kind, value, key, known)
    accepted = {int: numbers.Integral, float: numbers.Real}.get(kind, kind)
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
        raise _wrong(key, _WORDS[kind], value)
    return kind(value)


def _table(kind: Any, value: Any, key: str, known: list[str]) -> Any:
    if not isinstance(value, Mapping):
        raise _wrong(key, "a table of settings", value)
    prefix = f"{key}." if key else ""
    if typing.get_origin(kind) is dict:
        member = typing.get_args(kind)[1]
        return {name: _checked(member, item, prefix + name, known) for name, item in value.items()}
    members = _members(kind)
    for name, item in value.items():
        if name not in members:
            whole = prefix + name
            whole += f".{next(iter(item))}" if isinstance(item, Mapping) and item else ""
            elsewhere = [other for other in known if other.endswith(f".{name}")]
            hint = f'; did you mean "{elsewhere[0]}"?' if elsewhere else suggestion(whole, known)
            raise InputError(f'unknown key "{whole}"{hint}')
    return kind(**{n: _checked(members[n], item, prefix + n, known) for n, item in value.items()})


def _wrong(key: str, wanted: str, value: Any, hint: str = "") -> InputError:
    return InputError(f'"{key}" must be {wanted}, not {json.dumps(value, default=str):.60}{hint}')
