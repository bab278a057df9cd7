"""Judge the MATLAB lines of a Dynare file, without running them.

A formula given to a helper name is kept, since parameters may use it.
"""

import re
from collections.abc import Iterator

from nlceq_hpc.model.dynare.grammar.syntax import Assignment, Command, Formula, ModFile, Name

# A quote straight after a value is a transpose, and opens no string.
_PIECE = re.compile(
    r"""(?P<gap>\.\.\.[^\n]*\n|(?:%|//)[^\n]*|/\*(?s:.*?)(?:\*/|\Z)|[^\S\n]+)
    |(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*"|\w+|[<>=~!]=|(?s:.)""",
    re.VERBOSE,
)
_OPENERS = {"if", "for", "parfor", "while", "switch", "try", "function"}
_CLOSERS = {"end", "end_try_catch", *(f"end{word}" for word in _OPENERS)}
_PREFIXES = {"else", "try", "catch", "otherwise"}
_HARMLESS = {"clc", "clear", "clf", "close", "tic", "toc", "figure", "pause", "drawnow"}
_HARMLESS |= {"dynare_version", "collect_latex_files"}
_OPAQUE = {"load", "run", "eval", "evalc", "evalin", "assignin", "source"}
_SETTERS = {"set_param_value", "set_all_parameters", "set_shock_stderr_value"}

SETS_SHOCKS = "oo_.exo_simul"

Piece = tuple[str, int]


class Matlab:
    """Follows MATLAB lines in order. `depth` counts the open `if`, `for` and the like."""

    def __init__(self, file: ModFile) -> None:
        self.file = file
        self.depth = 0
        self.solved = False

    def line(self, start: int) -> int:
        """Read the line that starts at `start`, and return the offset of its end."""
        statement: list[Piece] = []
        brackets, end = 0, len(self.file.source.text)
        for match in _PIECE.finditer(self.file.source.text, start):
            text = match[0]
            if text == "\n":
                end = match.end()
                break
            brackets += (text in "([{") - (text in ")]}")
            if text in ";," and brackets <= 0:
                self._statement(statement)
                statement = []
            elif not match["gap"]:
                statement.append((text, match.start()))
        self._statement(statement)
        return end

    def _statement(self, pieces: list[Piece]) -> None:
        if not pieces:
            return
        words, at = [text for text, _ in pieces], pieces[0][1]
        self.depth = max(self.depth + (words[0] in _OPENERS) - (words[0] in _CLOSERS), 0)
        self.depth -= words[0] in _OPENERS and len(words) > 1 and words[-1] in _CLOSERS
        for setter in _SETTERS.intersection(words):
            following = [*words[words.index(setter) :], "", ""][2]
            self._changes(at, f"calls {setter}({following[:40]}...)")
        script = len(words) == 1 and words[0].isidentifier()
        known = (
            words[0] in _HARMLESS | _OPENERS | _CLOSERS | _PREFIXES or words[0] in self.file.kinds
        )
        if not self.solved and (words[0] in _OPAQUE or (script and not known)):
            self.file.opaque = True
            self.file.doubt(at, f'MATLAB\'s "{words[0]}" is not run; whatever it sets is missing')
        if "=" in words:
            left = words[: words.index("=")]
            # Inside brackets it names an option, as in beta.prior(mean=0.99).
            if left.count("(") == left.count(")"):
                self._assignment(pieces, len(left))

    def _assignment(self, pieces: list[Piece], equals: int) -> None:
        left = [text for text, _ in pieces[:equals]]
        for name, at in _targets(pieces[:equals]):
            if name == "M_":
                self._changes(at, f"sets {''.join(left)[:60]}")
            elif self.file.kinds.get(name) == "parameters":
                self._changes(at, f'sets the parameter "{name}"')
            elif self.solved or name == "options_":
                continue
            elif name == "oo_":
                self.file.doubt(at, f"the MATLAB line that sets {''.join(left)[:60]} is not run")
                if left[2:3] == ["exo_simul"]:
                    self.file.script.append(Command(SETS_SHOCKS, at))
            elif name not in self.file.kinds:
                plain = left[:2] in ([name], [name, "("]) and not self.depth
                stop = pieces[-1][1] + len(pieces[-1][0])
                value = Formula(self.file.source.text[at:stop]) if plain else None
                self.file.script.append(Assignment(Name(name, 0, at), value))

    def _changes(self, at: int, action: str) -> None:
        if not self.solved:
            raise self.file.source.error(
                at,
                f"this MATLAB line {action}, and MATLAB is not run; "
                "write it as a Dynare statement, such as `name = value;` on a line of its own",
            )
        self.file.doubt(at, f"ignored, as it follows the first solution: a line that {action}")


def _targets(pieces: list[Piece]) -> Iterator[Piece]:
    """Yield the names that the left side of an assignment sets: not fields, and not indices."""
    depth, previous = 0, ""
    for text, at in pieces:
        depth += (text in "({") - (text in ")}")
        keyword = text in _OPENERS or text in _PREFIXES
        if text.isidentifier() and depth == 0 and previous != "." and not keyword:
            yield text, at
        previous = text
