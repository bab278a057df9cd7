"""Evaluate macro expressions. Values are bool, float, str, tuple and list (an array)."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from nlceq_hpc.exceptions import suggestion
from nlceq_hpc.model.dynare.macros.syntax import Term
from nlceq_hpc.model.dynare.source import Place

MAX_STEPS = 2_000_000
MAX_DEPTH = 100

_TYPES = {bool: "boolean", float: "real", str: "string", tuple: "tuple", list: "array"}
_ORDERINGS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_ARITHMETIC: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
_FROM_MATH = "exp log10 sin cos tan asin acos atan sqrt cbrt floor ceil trunc erf erfc gamma lgamma"
_REAL_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in _FROM_MATH.split()},
    "log": lambda x: math.log(x),
    "ln": lambda x: math.log(x),
    "abs": abs,
    "max": max,
    "min": min,
    "mod": math.fmod,
    "sign": lambda x: (x > 0) - (x < 0),
    "round": lambda x: math.copysign(math.floor(abs(x)) + (abs(x) % 1 >= 0.5), x),
    "normpdf": lambda x, m=0, s=1: math.exp(-(((x - m) / s) ** 2) / 2) / s / math.sqrt(math.tau),
    "normcdf": lambda x, m=0, s=1: math.erfc((m - x) / s / math.sqrt(2)) / 2,
}


def show(value: Any) -> str:
    """Write a value as Dynare does, with 15 digits."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value + 0.0:.15g}"
    if isinstance(value, str):
        return value
    return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(map(show, value)))


def _key(value: Any) -> Any:
    """What is equal only for equal values: unlike Python, Dynare tells true from 1."""
    return type(value), tuple(map(_key, value)) if isinstance(value, list | tuple) else value


def _single(value: Any) -> Any:
    if isinstance(value, list | tuple):
        (only,) = value
        return _single(only)
    return value


def _truth(value: Any) -> bool:
    if isinstance(value, str):
        return value.lower() == "true" or (value.lower() != "false" and bool(float(value)))
    return bool(value)


_OTHER_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "length": lambda x: float(len(x)),
    "empty": lambda x: len(x) == 0,
    "isempty": lambda x: len(x) == 0,
    "sum": lambda x: functools.reduce(operator.add, x, 0.0),
    "(bool)": lambda x: _truth(_single(x)),
    "(real)": lambda x: float(_single(x)),
    "(string)": show,
    "(tuple)": lambda x: tuple(x) if isinstance(x, list | tuple) else (x,),
    "(array)": lambda x: list(x) if isinstance(x, list | tuple) else [x],
}


class Environment:
    """The macro variables and functions, with a budget that stops a runaway expansion."""

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        self.functions: dict[str, tuple[list[str], Term]] = {}
        self.consulted: set[str] = set()
        self.notes: list[str] = []
        self._steps = self._depth = 0

    def spend(self, steps: float, place: Place) -> None:
        if not self._steps + steps <= MAX_STEPS:
            raise place.error(f"macro expansion passes the limit of {MAX_STEPS:,} steps")
        self._steps += int(steps)

    def is_defined(self, name: str) -> bool:
        self.consulted.add(name)
        return name in self.variables or name in self.functions

    def holds(self, term: Term) -> bool:
        value = self.evaluate(term)
        if not isinstance(value, bool | float):
            raise term.place.error(f"a condition cannot be of type {_TYPES[type(value)]}")
        return bool(value)

    def iterate(self, pattern: Term, array: Term, condition: Term) -> Iterator[None]:
        """Bind the pattern to each element that meets the condition."""
        values = self.evaluate(array)
        if not isinstance(values, list):
            raise array.place.error(f"a loop needs an array, not a {_TYPES[type(values)]}")
        for value in values:
            if pattern.kind == "name":
                self.variables[pattern.text] = value
            elif isinstance(value, tuple) and len(value) == len(pattern.parts):
                self.variables.update(zip((name.text for name in pattern.parts), value))
            else:
                raise pattern.place.error(f"the loop needs tuples of {len(pattern.parts)} values")
            if self.holds(condition):
                yield

    def evaluate(self, term: Term) -> Any:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise term.place.error(f"the macro expression nests past the limit of {MAX_DEPTH}")
        value = self._evaluate(term)
        self._depth -= 1
        if isinstance(value, float | bool) or term.kind == "name":
            self.spend(1, term.place)
        else:
            self._weigh(value, term.place)
        return value

    def _weigh(self, value: Any, place: Place) -> None:
        """Charge for a value by its size, so that none can double without end."""
        level = [value]
        for _ in range(MAX_DEPTH):
            inner = [item for item in level if isinstance(item, list | tuple)]
            letters = sum(len(item) for item in level if isinstance(item, str))
            self.spend(1 + len(inner) + (sum(map(len, inner)) + letters) // 16, place)
            if not inner:
                return
            level = list(itertools.chain.from_iterable(inner))
        raise place.error(f"the array nests past the limit of {MAX_DEPTH}")

    def _evaluate(self, term: Term) -> Any:
        kind, text, parts, place = term
        if kind == "number":
            return float(text.lower().replace("d", "e"))
        if kind == "string":
            return text[1:-1]
        if kind == "name":
            if text in ("true", "false"):
                return text == "true"
            if text not in self.variables:
                hint = suggestion(text, self.variables)
                raise place.error(f'unknown macro variable "{text}"{hint}')
            self.consulted.add(text)
            return self.variables[text]
        if kind == "comprehension":
            return [self.evaluate(parts[0]) for _ in self.iterate(*parts[1:])]
        if text in ("&&", "||", "!"):
            conditions = (self.holds(part) for part in parts)
            return all(conditions) if text == "&&" else any(conditions) == (text == "||")
        if text == "defined" and [part.kind for part in parts] == ["name"]:
            return self.is_defined(parts[0].text)
        values = [self.evaluate(part) for part in parts]
        if kind in ("array", "tuple"):
            return values if kind == "array" else tuple(values)
        for value in values[text in ("[]", "length") :]:
            if not isinstance(value, float):
                self._weigh(value, place)
        try:
            return (self._call if kind == "call" else self._operate)(text, values, place)
        except (TypeError, ValueError, ArithmeticError):
            shown = " and ".join(f"the {_TYPES[type(item)]} {show(item)[:40]}" for item in values)
            raise place.error(f'cannot apply "{text}" to {shown or "nothing"}') from None

    def _call(self, name: str, values: list[Any], place: Place) -> Any:
        if name in self.functions:
            arguments, body = self.functions[name]
            outer = self.variables
            self.spend(len(outer) // 16, place)
            self.variables = outer | dict(zip(arguments, values, strict=True))
            result = self.evaluate(body)
            self.variables = outer
            return result
        if name in _REAL_FUNCTIONS:
            if not all(isinstance(value, float) for value in values):
                raise TypeError
            return float(_REAL_FUNCTIONS[name](*values))
        if name in _OTHER_FUNCTIONS:
            return _OTHER_FUNCTIONS[name](*values)
        if name.startswith("is") and name[2:] in _TYPES.values():
            (value,) = values
            return _TYPES[type(value)] == name[2:]
        hint = suggestion(name, [*self.functions, *_REAL_FUNCTIONS, *_OTHER_FUNCTIONS])
        raise place.error(f'unknown macro function "{name}"{hint}')

    def _operate(self, sign: str, values: list[Any], place: Place) -> Any:
        left, right = values[0], values[-1]
        types = {type(value) for value in values}
        if sign in ("==", "!="):
            return (_key(left) == _key(right)) == (sign == "==")
        if sign in _ORDERINGS and types in ({float}, {str}):
            return _ORDERINGS[sign](left, right)
        if sign == "in" and isinstance(right, list | tuple):
            return _key(left) in map(_key, right)
        if sign == "[]":
            return _subscript(left, right, place)
        if types == {float} and sign == ":":
            return self._range(left, values[1] if len(values) == 3 else 1.0, right, place)
        if types == {float} and sign in _ARITHMETIC:
            return _ARITHMETIC[sign](left if len(values) == 2 else 0.0, right)
        if len(values) == 2 and sign == "+" and types in ({str}, {list}):
            return left + right
        if len(values) == 2 and isinstance(left, list):
            return self._combine(sign, left, right, place)
        raise TypeError

    def _range(self, first: float, step: float, last: float, place: Place) -> list[float]:
        """Dynare adds up the step, so rounding may carry it past the end."""
        count = max((last - first) / step + 1 + 1e-12, 0)
        self.spend(count, place)
        sums = itertools.accumulate([first, *[step] * int(count)])
        found = [x for x in sums if (x <= last if step > 0 else x >= last)]
        if len(found) < int(count):
            self.notes.append(
                f"{place}: as in Dynare, rounding leaves {show(last)} out of this range"
            )
        return found

    def _combine(self, sign: str, left: list[Any], right: Any, place: Place) -> list[Any]:
        if sign == "^" and isinstance(right, float) and right >= 1 and right.is_integer():
            self.spend(right, place)
            result = left
            for _ in range(int(right) - 1):
                result = self._combine("*", result, left, place)
                self._weigh(result, place)
            return result
        if not isinstance(right, list):
            raise TypeError
        if sign == "*":
            self.spend(len(left) * len(right), place)
            flat = _OTHER_FUNCTIONS["(tuple)"]
            return [flat(first) + flat(second) for first in left for second in right]
        self.spend(len(left) + len(right), place)
        if sign == "|":
            members = set(map(_key, left))
            return left + [
                x for key, x in {_key(x): x for x in right}.items() if key not in members
            ]
        if sign in ("-", "&"):
            # As in Dynare, an intersection has the order and the repeats of its right side.
            kept, other = (left, right) if sign == "-" else (right, left)
            members = set(map(_key, other))
            return [item for item in kept if (_key(item) in members) == (sign == "&")]
        raise TypeError


def _subscript(whole: Any, index: Any, place: Place) -> Any:
    picked = []
    for position in index if isinstance(index, list) else [index]:
        if not isinstance(position, float) or not position.is_integer():
            raise TypeError
        if not 1 <= position <= len(whole):
            raise place.error(f"the index {show(position)} is outside 1 to {len(whole)}")
        picked.append(whole[int(position) - 1])
    if isinstance(whole, str):
        return "".join(picked)
    return picked if isinstance(index, list) else picked[0]
