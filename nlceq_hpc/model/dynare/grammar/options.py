"""The options in brackets after a Dynare keyword."""

import re
from typing import NamedTuple

from nlceq_hpc.model.dynare.grammar.tokens import Tokens

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(r"(\d{1,5}):(\d{1,5})")

Plain = bool | float | str | list[float | str]


class Option(NamedTuple):
    """The text after the equals sign, which starts at `at`. A flag has none."""

    text: str
    at: int

    @property
    def value(self) -> Plain:
        """A flag is True, and a range or anything in brackets is a list."""
        if not self.text:
            return True
        if self.text[0] not in "([" and not _RANGE.fullmatch(self.text):
            return _single(self.text)
        items: list[float | str] = []
        for word in re.findall(r"""'[^']*'|[^\s,;()\[\]]+""", re.sub(r"\s*:\s*", ":", self.text)):
            span = _RANGE.fullmatch(word)
            items += map(float, range(int(span[1]), int(span[2]) + 1)) if span else [_single(word)]
        return items


def _single(word: str) -> float | str:
    return float(word) if re.fullmatch(_NUMBER, word) else word.strip("'\"")


def read_options(tokens: Tokens) -> dict[str, Option]:
    """Pass `(flag, key = value, ...)` if it is next. Keys are in lower case."""
    options: dict[str, Option] = {}
    if not tokens.accept("("):
        return options
    while not tokens.accept(")"):
        at, key = tokens.at, tokens.text.lower()
        if tokens.kind == "name":
            tokens.advance()
            at = tokens.at if tokens.accept("=") else at
        start = stop = tokens.at
        depth = 0
        while depth > 0 or tokens.text not in (",", ")"):
            if tokens.kind == "end" or (tokens.text == ";" and depth <= 0):
                raise tokens.unexpected('")"')
            depth += (tokens.text in ("(", "[")) - (tokens.text in (")", "]"))
            stop = tokens.stop
            tokens.advance()
        options[key] = Option(tokens.source.text[start:stop], start if stop > start else at)
        tokens.accept(",")
    return options
