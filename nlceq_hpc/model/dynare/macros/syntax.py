"""The grammar of macro expressions: what follows a directive, or stands inside `@{...}`."""

import re
from typing import NamedTuple

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.dynare.source import Place

MAX_NESTING = 50

_TOKEN = re.compile(
    r"""\s*(?:(?P<end>//.*|$)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
    |(?P<name>[A-Za-z_][A-Za-z_0-9]*)
    |(?P<string>"[^"]*")
    |(?P<sign>[<>=!]=|&&|\|\||.))""",
    re.VERBOSE,
)
_LEVELS = ("||", "&&", "== !=", "< > <= >=", "in", ":", "|", "&", "+ -", "* /", "", "^")
_BINDING = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_UNARY = _LEVELS.index("")
_CASTS = ("bool", "real", "string", "tuple", "array")


class Term(NamedTuple):
    """A node of a macro expression. `text` is its literal, name or operator."""

    kind: str
    text: str
    parts: tuple["Term", ...]
    place: Place


class MacroParser:
    """Reads expressions from one line, starting at `position`."""

    def __init__(self, line: str, position: int, origin: Place) -> None:
        self._line, self._origin, self._depth = line, origin, 0
        self.kind = self.text = ""
        self.start = self.stop = position
        self.advance()

    @property
    def place(self) -> Place:
        return self._origin.moved(self.start)

    def advance(self) -> str:
        passed = self.text
        match = _TOKEN.match(self._line, self.stop)
        assert match and match.lastgroup
        self.kind = match.lastgroup
        self.text = match[self.kind]
        self.start, self.stop = match.span(self.kind)
        return passed

    def accept(self, text: str) -> bool:
        found = self.text == text
        if found:
            self.advance()
        return found

    def unexpected(self, wanted: str) -> InputError:
        found = "the end of the line" if self.kind == "end" else f'"{self.text[:40]}"'
        return self.place.error(f"expected {wanted} in the macro expression, found {found}")

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(f'"{text}"')

    def finish(self) -> None:
        # Dynare refuses a closing semicolon or a % comment, but their meaning is plain.
        self.accept(";")
        if self.kind != "end" and self.text != "%":
            raise self.unexpected("the end of the line")

    def name(self) -> Term:
        if self.kind != "name":
            raise self.unexpected("a name")
        place = self.place
        return Term("name", self.advance(), (), place)

    def loop(self) -> tuple[Term, ...]:
        """Read `PATTERN in ARRAY [when CONDITION]`, and return those three."""
        pattern = self._primary()
        self.expect("in")
        return self._filtered(pattern, self.expression())

    def _filtered(self, pattern: Term, array: Term) -> tuple[Term, ...]:
        names = pattern.parts if pattern.kind == "tuple" else (pattern,)
        if any(name.kind != "name" for name in names):
            raise pattern.place.error("a loop needs a name, or a tuple of names, before `in`")
        always = Term("name", "true", (), self.place)
        return pattern, array, self.expression() if self.accept("when") else always

    def expression(self, level: int = 0) -> Term:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.place.error(f"the macro expression nests past the limit of {MAX_NESTING}")
        left = self._operand()
        while _BINDING.get(self.text, -1) >= level:
            place, sign = self.place, self.advance()
            parts = [left, self.expression(_BINDING[sign] + 1)]
            if sign == ":" and self.accept(":"):
                parts.append(self.expression(_BINDING[sign] + 1))
            left = Term("operator", sign, tuple(parts), place)
        self._depth -= 1
        return left

    def _operand(self) -> Term:
        place = self.place
        if self.text in ("-", "+", "!"):
            return Term("operator", self.advance(), (self.expression(_UNARY),), place)
        term = self._primary()
        if term.kind == "cast":
            return Term("call", f"({term.text})", (self.expression(_UNARY),), place)
        while self.accept("["):
            indices = self._items([], "]")
            index = indices[0] if len(indices) == 1 else Term("array", "", indices, place)
            term = Term("operator", "[]", (term, index), place)
        return term

    def _primary(self) -> Term:
        place, kind = self.place, self.kind
        if kind in ("number", "string"):
            return Term(kind, self.advance(), (), place)
        if kind == "name":
            name = self.name()
            return (
                Term("call", name.text, self._items([], ")"), place) if self.accept("(") else name
            )
        if self.accept("("):
            if self.accept(")"):
                return Term("tuple", "", (), place)
            first = self.expression()
            if not self.accept(")"):
                return Term("tuple", "", self._items([first], ")"), place)
            is_cast = first.kind == "name" and first.text in _CASTS
            return first._replace(kind="cast") if is_cast else first
        if self.accept("["):
            return self._array(place)
        raise self.unexpected("a value")

    def _array(self, place: Place) -> Term:
        if self.accept("]"):
            return Term("array", "", (), place)
        first = self.expression()
        if self.accept("for"):
            parts = (first, *self.loop())
        elif self.text == "when" and (first.kind, first.text) == ("operator", "in"):
            parts = (first.parts[0], *self._filtered(*first.parts))
        else:
            return Term("array", "", self._items([first], "]"), place)
        self.expect("]")
        return Term("comprehension", "", parts, place)

    def _items(self, items: list[Term], closing: str) -> tuple[Term, ...]:
        while not self.accept(closing):
            if items and not self.accept(","):
                raise self.unexpected(f'"," or "{closing}"')
            if self.text != closing:
                items.append(self.expression())
        return tuple(items)
