"""Split expanded text into tokens, on demand: MATLAB lines between statements have none."""

import re

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.dynare.source import Source

_GAP = re.compile(r"(?:\s+|(?://|%)[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
    |(?P<perpendicular>⟂|⊥|_\|_)
    |(?P<name>[A-Za-z_][A-Za-z_0-9]*)
    |(?P<string>'[^']*'|"[^"\n]*")
    |(?P<tex>\$[^$]*\$)
    |(?P<sign>[<>=!]=|/\*|.)
    |(?P<end>)""",
    re.VERBOSE,
)


class Tokens:
    """A cursor on `source.text[start:limit]`: the current token is `kind` and `text`."""

    def __init__(self, source: Source, start: int = 0, limit: int | None = None) -> None:
        self.source = source
        self._limit = len(source.text) if limit is None else limit
        self.kind = self.text = ""
        self.at = self.stop = start
        self.advance()

    def advance(self) -> str:
        """Move on, and return the token that was passed."""
        passed, text = self.text, self.source.text
        gap = _GAP.match(text, self.stop, self._limit)
        match = gap and _TOKEN.match(text, gap.end(), self._limit)
        assert match and match.lastgroup
        self.kind, self.text = match.lastgroup, match[0]
        if self.kind == "end":
            self.at, self.stop = self.stop, match.end()
        else:
            self.at, self.stop = match.span()
        if self.text == "/*":
            raise self.error("this comment is never closed")
        return passed

    def seek(self, offset: int) -> None:
        self.stop = offset
        self.advance()

    def accept(self, text: str) -> bool:
        """Pass the token if it is `text`. Dynare's keywords ignore case."""
        found = self.text.lower() == text
        if found:
            self.advance()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(f'"{text}"')

    def take(self, kind: str, wanted: str) -> str:
        if self.kind != kind:
            raise self.unexpected(wanted)
        return self.advance()

    def integer(self) -> int:
        sign = 1
        while self.text in ("+", "-"):
            sign *= -1 if self.advance() == "-" else 1
        if self.kind != "number" or not self.text.isdigit():
            raise self.unexpected("a whole number of periods")
        # Whoever asks has a lower limit to name, and Python refuses thousands of digits.
        return sign * int(self.advance().lstrip("0")[:18] or 0)

    def block_ends(self) -> bool:
        """Pass `end;` if it is next, and any empty statements before it."""
        while self.accept(";"):
            pass
        if self.kind == "end":
            raise self.unexpected('"end;"')
        if ended := self.accept("end"):
            self.expect(";")
        return ended

    def error(self, message: str) -> InputError:
        return self.source.error(self.at, message)

    def unexpected(self, wanted: str) -> InputError:
        found = "the end of the text" if self.kind == "end" else f'"{self.text[:40]}"'
        if self.kind == "sign" and not self.text.isascii():
            found += f" (U+{ord(self.text):04X})"
        return self.error(f"syntax error: expected {wanted}, found {found}")
