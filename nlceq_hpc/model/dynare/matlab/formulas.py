"""Compute a MATLAB assignment that needs only arithmetic and a few functions."""

import re
from collections.abc import Callable

import numpy as np

from nlceq_hpc.model.dynare.grammar.expressions import MAX_NESTING
from nlceq_hpc.model.dynare.matlab import values as values
from nlceq_hpc.model.dynare.matlab.values import Matrix

# In 2.^x the point belongs to the operator. A quote straight after a value is a transpose.
_TOKEN = re.compile(
    r"""(?P<gap>(?:\s|\.\.\.[^\n]*\n)*+)
    (?:(?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
    |(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
    |(?P<text>(?<![\w)\].'])'[^'\n]*'|"[^"\n]*")
    |(?P<sign>\.[*/^']|[<>=~]=|.)
    |(?P<end>))""",
    re.VERBOSE,
)
_LEVELS = (("<", ">", "<=", ">=", "==", "~="), (":",), ("+", "-"), ("*", "/", ".*", "./"))

# Given a name and its arguments or indices, if any, return the value.
Lookup = Callable[[str, list[Matrix] | None], Matrix]


def assigned(statement: str, lookup: Lookup) -> Matrix:
    """Return what `x = ...` or `x(...) = ...` leaves in x, or raise one of `FAULTS`."""
    reader = _Reader(statement, lookup)
    name = reader.advance()
    with np.errstate(all="ignore"):
        indices = reader.arguments() if reader.text == "(" else None
        reader.expect("=")
        value = reader.expression()
        reader.expect("")
        return value if indices is None else values.replaced(lookup(name, None), indices, value)


class _Reader:
    def __init__(self, statement: str, lookup: Lookup) -> None:
        self._statement, self._lookup = statement, lookup
        self._brackets: list[str] = []
        self._stop, self._spaced = 0, False
        self.kind = self.text = ""
        self.advance()

    def advance(self) -> str:
        passed, match = self.text, _TOKEN.match(self._statement, self._stop)
        assert match and match.lastgroup
        self.kind, self.text = match.lastgroup, match[match.lastgroup]
        self._stop, self._spaced = match.end(), bool(match["gap"])
        return passed

    def expect(self, text: str) -> None:
        if self.advance() != text:
            raise ValueError(f'"{text}" is missing')

    @property
    def _starts_item(self) -> bool:
        """In square brackets a space parts items, as in [a -b] and [a (b)], but not [a - b]."""
        if self._brackets[-1:] != ["["] or not self._spaced:
            return False
        attached = not self._statement[self._stop : self._stop + 1].isspace()
        return self.text == "(" or (self.text in ("+", "-") and attached)

    def expression(self, level: int = 0) -> Matrix:
        if level == len(_LEVELS):
            return self._signed(self._power)
        parts = [self.expression(level + 1)]
        while self.text in _LEVELS[level] and not self._starts_item:
            sign, right = self.advance(), self.expression(level + 1)
            parts = [*parts, right] if sign == ":" else [values.binary(sign, parts[0], right)]
            if len(parts) > 3:
                raise ValueError("a range of ranges")
        return values.span(*parts) if len(parts) > 1 else parts[0]

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        negative = False
        while self.text in ("+", "-"):
            negative ^= self.advance() == "-"
        return -1.0 * operand() if negative else operand()

    def _power(self) -> Matrix:
        value = self._primary()
        while self.text in ("^", ".^", "'", ".'"):
            sign = self.advance()
            value = value.T if "'" in sign else values.binary(sign, value, self._exponent())
        return value

    def _exponent(self) -> Matrix:
        signed, value = self.text in ("+", "-"), self._signed(self._primary)
        if signed and self.text in ("^", ".^"):
            raise ValueError("MATLAB and Octave group a^-b^c differently")
        return value

    def _primary(self) -> Matrix:
        if self.text == "(":
            (value,) = self.arguments()
            return value
        if self.text == "[":
            return self._matrix()
        kind, text = self.kind, self.advance()
        if kind == "name":
            called = self.text == "(" and not self._starts_item
            return values.matrix(self._lookup(text, self.arguments() if called else None))
        if kind == "text":
            return text[1:-1]
        return values.matrix(float(text.lower().replace("d", "e")))

    def _open(self) -> None:
        self._brackets.append(self.advance())
        if len(self._brackets) > MAX_NESTING:
            raise ValueError("too many brackets")

    def _close(self, bracket: str) -> None:
        self._brackets.pop()
        self.expect(bracket)

    def arguments(self) -> list[Matrix]:
        self._open()
        items = [self.expression()]
        while self.text == ",":
            self.advance()
            items.append(self.expression())
        self._close(")")
        return items

    def _matrix(self) -> Matrix:
        self._open()
        rows: list[list[Matrix]] = [[]]
        while self.text != "]":
            if self.text not in (",", ";"):
                rows[-1].append(self.expression())
            elif self.advance() == ";":
                rows.append([])
        self._close("]")
        return values.joined(rows)
