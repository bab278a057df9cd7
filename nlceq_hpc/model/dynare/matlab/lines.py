"""Judge the MATLAB lines of a Dynare file, without running them.

What is only data is kept: a formula given to a name, a `load`, and `set_param_value`.
"""

import re
from collections.abc import Iterator

from nlceq_hpc.model.dynare.grammar.syntax import (
    Assignment,
    Command,
    Formula,
    Load,
    ModFile,
    Moment,
    Name,
    Native,
    Shocks,
    Statement,
    Step,
    Unfollowed,
)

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

_MODEL_FIELDS = {"params", "Sigma_e", "Correlation_matrix", "det_shocks", "endo_histval"}
_LOAD = re.compile(
    r"(?:(\w+)\s*=\s*)?load(?:\s*\((\s*(?:(?:'[^']*'|\"[^\"]*\")[\s,]*)+)\)|\s+([^(=].*))"
)

SETS_SHOCKS = "oo_.exo_simul"
SETS_START = "oo_.endo_simul"

Piece = tuple[str, int]


class Matlab:
    """Follows MATLAB lines in order. `depth` counts the open `if`, `for` and the like.

    `solved` says that a solution has been asked for, and `finished` that no `if` can avoid it.
    """

    def __init__(self, file: ModFile) -> None:
        self.file = file
        self.depth = 0
        self.solved = self.finished = False

    def line(self, start: int) -> int:
        """Read the line that starts at `start`, and return the offset of its end."""
        statement: list[Piece] = []
        brackets, end, depth, code = 0, len(self.file.source.text), self.depth, []
        for match in _PIECE.finditer(self.file.source.text, start):
            text = match[0]
            if text == "\n":
                end = match.end()
                break
            code.append(" " if match["gap"] else text)
            brackets += (text in "([{") - (text in ")]}")
            if text in ";," and brackets <= 0:
                self._statement(statement)
                statement = []
            elif not match["gap"]:
                statement.append((text, match.start()))
        self._statement(statement)
        if not self.finished and (line := "".join(code).strip()):
            name = code[0]
            if self.file.kinds.get(name) == "parameters" and re.match(r"\w+ *=[^=]", line):
                line += f"; set_param_value('{name}', {name});"  # Dynare's own kind of assignment
            self.file.program.append(Step(Native(line, start), depth))
        return end

    def _statement(self, pieces: list[Piece]) -> None:
        if not pieces:
            return
        words, at = [text for text, _ in pieces], pieces[0][1]
        self.depth = max(self.depth + (words[0] in _OPENERS) - (words[0] in _CLOSERS), 0)
        self.depth -= words[0] in _OPENERS and len(words) > 1 and words[-1] in _CLOSERS
        for setter in _SETTERS.intersection(words):
            self._setter(pieces[words.index(setter) :], words[0] == setter and not self.depth)
        script = len(words) == 1 and words[0].isidentifier()
        known = (
            words[0] in _HARMLESS | _OPENERS | _CLOSERS | _PREFIXES or words[0] in self.file.kinds
        )
        opaque = not self.solved and (words[0] in _OPAQUE or (script and not known))
        if opaque:
            self.file.opaque = True
            self.file.doubt(at, f'MATLAB\'s "{words[0]}" is not run; whatever it sets is missing')
        if not (self.solved or self.depth) and (load := _LOAD.fullmatch(self._text(pieces))):
            items = re.findall(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""", load[2] or load[3])
            given = [word for item in items if not (word := "".join(item)).startswith("-")]
            if given:
                self.file.script.append(Load(given[0], tuple(given[1:]), load[1], at))
        elif "=" in words:
            left = words[: words.index("=")]
            # Inside brackets it names an option, as in beta.prior(mean=0.99).
            if left.count("(") == left.count(")"):
                self._assignment(pieces, len(left))

    def _text(self, pieces: list[Piece]) -> str:
        return self.file.source.text[pieces[0][1] : pieces[-1][1] + len(pieces[-1][0])]

    def _setter(self, pieces: list[Piece], certain: bool) -> None:
        """Follow `setter('name', formula)`."""
        words, at = [*(text for text, _ in pieces), "", "", ""], pieces[0][1]
        action, name = f"calls {words[0]}({words[2][:40]}...)", words[2][1:-1]
        kind = self.file.kinds.get(name) if words[2][:1] in "'\"" and words[3] == "," else None
        value = None
        if certain and len(pieces) > 5 and pieces[-1][0] == ")":
            value = Formula(f"value = {self._text(pieces[4:-1])}")
        if (words[0], kind) == ("set_param_value", "parameters"):
            self._changes(at, action, Assignment(Name(name, 0, at), value))
        elif (words[0], kind) == ("set_shock_stderr_value", "varexo") and value:
            shock, helper = Name(name, 0, at), Name(f"stderr {name}", 0, at)
            block = Shocks(set(), [Moment("stderr", shock, shock, helper)], [], at)
            self._changes(at, action, Assignment(helper, value), block)
        else:
            self._changes(at, action)

    def _assignment(self, pieces: list[Piece], equals: int) -> None:
        file, left = self.file, [text for text, _ in pieces[:equals]]
        for name, at in _targets(pieces[:equals]):
            plain = left[:2] in ([name], [name, "("]) and not self.depth
            value = Formula(self._text(pieces)) if plain else None
            assignment = Assignment(Name(name, 0, at), value, native=name in file.kinds)
            if name == "M_":
                if self.solved or len(left) < 3 or _MODEL_FIELDS.intersection(left):
                    self._changes(at, f"sets {''.join(left)[:60]}")
            elif file.kinds.get(name) == "parameters":
                self._changes(at, f'sets the parameter "{name}"', assignment)
            elif self.solved or name == "options_":
                continue
            elif name == "oo_":
                file.doubt(at, f"the MATLAB line that sets {''.join(left)[:60]} is not run")
                first = "".join(left[:3]) == SETS_START and re.search(r",1[:)]", "".join(left))
                if first or "".join(left[:3]) == SETS_SHOCKS:
                    file.script.append(Command("".join(left[:3]), at))
            else:
                file.script.append(assignment)

    def _changes(self, at: int, action: str, *statements: Statement) -> None:
        if self.solved:
            self.file.doubt(at, f"ignored, as it follows the first solution: a line that {action}")
        else:
            self.file.script += statements or [Unfollowed(f"this MATLAB line {action}", at)]


def _targets(pieces: list[Piece]) -> Iterator[Piece]:
    """Yield the names that the left side of an assignment sets: not fields, and not indices."""
    depth, previous = 0, ""
    for text, at in pieces:
        depth += (text in "({") - (text in ")}")
        keyword = text in _OPENERS or text in _PREFIXES
        if text.isidentifier() and depth == 0 and previous != "." and not keyword:
            yield text, at
        previous = text
