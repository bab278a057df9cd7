"""Expand the macro directives of a Dynare file."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.formats.text import MEBIBYTE, read_text
from nlceq_hpc.model.dynare.macros.syntax import MAX_NESTING, MacroParser, Term
from nlceq_hpc.model.dynare.macros.values import Environment, show
from nlceq_hpc.model.dynare.source import Place, Source

MAX_CHARACTERS = 16 * MEBIBYTE

_DIRECTIVE = re.compile(r"\s*@#\s*([A-Za-z]*)")
_CONTINUED = re.compile(r"\\\\\s*(//.*)?$")
_OPTIONS = re.compile(r"\s*//\s*--\+\s*options:(.*)\+--")
_CLOSERS = {"for": "endfor", "if": "endif", "ifdef": "endif", "ifndef": "endif"}
_BRANCHES = ("elseif", "else")
_OTHERS = ("define", "include", "includepath", "error", "echo", "echomacrovars", "line")


@dataclass
class _Node:
    """A directive, or with the word "text" a literal piece, or with "value" an `@{...}`."""

    word: str
    place: Place
    terms: tuple[Term, ...] = ()
    text: str = ""
    body: list["_Node"] = field(default_factory=list)
    branches: list["_Node"] = field(default_factory=list)


def expand(path: Path, defines: Mapping[str, object]) -> Source:
    """Expand a file, with `defines` set before its first line as Dynare's -D does."""
    expander = _Expander(path, defines)
    expander.run(_first_line(path, defines) + _parse(path), (path.resolve(),), 0)
    consulted = expander.environment.consulted
    for name in defines:
        if name not in consulted:
            hint = suggestion(name, consulted)
            raise InputError(f'{path}: the file never uses the macro variable "{name}"{hint}')
    return Source(path, expander.pieces, expander.environment.notes)


def _first_line(path: Path, defines: Mapping[str, object]) -> list[_Node]:
    """Follow `// --+ options: ... +--`. Other options only say how Dynare itself should run."""
    found, place, nodes = _OPTIONS.match(read_text(path)), Place(path, 1, 1), []
    for word in re.findall(r'(?:"[^"]*"|\[[^]]*\]|[^\s,])+', found[1]) if found else ():
        if word.startswith("-D") and word[2:].partition("=")[0] not in defines:
            nodes.append(_directive("define", MacroParser(word, 2, place), place))
        elif word.startswith("-I"):
            folder = '"' + word[2:].strip('"') + '"'
            nodes.append(_directive("includepath", MacroParser(folder, 0, place), place))
        elif word.startswith(("exclude_eqs", "include_eqs")):
            raise place.error(f"the option {word[:11]} is not supported; use model_remove")
    return nodes


def _parse(path: Path) -> list[_Node]:
    root = _Node("file", Place(path, 1, 1))
    opened = [root]
    for node in _scan(path):
        block = opened[-1]
        last = block.branches[-1] if block.branches else block
        if node.word in _CLOSERS.values() or node.word in _BRANCHES:
            closer = "endif" if node.word in _BRANCHES else node.word
            if _CLOSERS.get(block.word) != closer or (last.word == "else" and node.word != closer):
                raise node.place.error(f"this @#{node.word} matches no open directive")
            if node.word == closer:
                opened.pop()
            else:
                block.branches.append(node)
            continue
        last.body.append(node)
        if node.word in _CLOSERS:
            opened.append(node)
    if opened[-1] is not root:
        block = opened[-1]
        raise block.place.error(f"this @#{block.word} has no @#{_CLOSERS[block.word]}")
    return root.body


def _scan(path: Path) -> Iterator[_Node]:
    lines = enumerate(read_text(path).removesuffix("\n").split("\n"), start=1)
    for number, line in lines:
        origin = Place(path, number, 1)
        if directive := _DIRECTIVE.match(line):
            parts = [line]
            while continued := _CONTINUED.search(parts[-1]):
                parts[-1:] = parts[-1][: continued.start()], next(lines, (0, ""))[1]
            parser = MacroParser(" ".join(parts), directive.end(), origin)
            yield _directive(directive[1].lower(), parser, origin.moved(line.index("@")))
            continue
        position = 0
        while (start := line.find("@{", position)) >= 0:
            yield _Node("text", origin.moved(position), text=line[position:start])
            parser = MacroParser(line, start + 2, origin)
            yield _Node("value", origin.moved(start), (parser.expression(),))
            if parser.text != "}":
                raise parser.unexpected('"}"')
            position = parser.stop
        yield _Node("text", origin.moved(position), text=line[position:] + "\n")


def _directive(word: str, parser: MacroParser, place: Place) -> _Node:
    known = (*_CLOSERS, *_CLOSERS.values(), *_BRANCHES, *_OTHERS)
    if word not in known:
        raise place.error(f'unknown macro directive "@#{word}"{suggestion(word, known)}')
    terms: tuple[Term, ...] = ()
    if word in ("echomacrovars", "line"):
        return _Node(word, place)
    if word == "for":
        terms = parser.loop()
    elif word in ("ifdef", "ifndef"):
        defined = Term("call", "defined", (parser.name(),), place)
        terms = (defined if word == "ifdef" else Term("operator", "!", (defined,), place),)
    elif word == "else":
        terms = (Term("name", "true", (), place),)
    elif word == "define":
        target = parser.expression()
        if target.kind not in ("name", "call") or any(p.kind != "name" for p in target.parts):
            raise target.place.error("@#define needs a name, or a function of names")
        terms = (
            target,
            parser.expression() if parser.accept("=") else Term("name", "true", (), place),
        )
    elif word not in _CLOSERS.values():
        terms = (parser.expression(),)
    parser.finish()
    return _Node(word, place, terms)


def _given(value: object, name: str, path: Path) -> Any:
    if isinstance(value, bool | str):
        return value
    if isinstance(value, int | float) and abs(value) < 1e300:
        return float(value)
    if isinstance(value, list | tuple):
        return [_given(item, name, path) for item in value]
    raise InputError(f'{path}: the macro variable "{name}" must be a number, boolean, text or list')


class _Expander:
    def __init__(self, path: Path, defines: Mapping[str, object]) -> None:
        self.environment = Environment()
        self.environment.variables = {name: _given(defines[name], name, path) for name in defines}
        self.pieces: list[tuple[str, Place, bool]] = []
        self._defines = defines
        self._folders = [path.parent]
        self._files: dict[tuple[Path, str], tuple[Path, list[_Node]]] = {}
        self._characters = 0

    def run(self, nodes: list[_Node], files: tuple[Path, ...], depth: int) -> None:
        """Expand `nodes`; `files` is the chain of includes that led here."""
        environment = self.environment
        for node in nodes:
            if depth > MAX_NESTING:
                raise node.place.error(f"macro directives nest past the limit of {MAX_NESTING}")
            environment.spend(1, node.place)
            if node.word == "text":
                self._write(node.text, node)
            elif node.word == "value":
                self._write(self._text(node), node)
            elif node.word == "for":
                for _ in environment.iterate(*node.terms):
                    self.run(node.body, files, depth + 1)
            elif node.word in _CLOSERS:
                for branch in (node, *node.branches):
                    if environment.holds(branch.terms[0]):
                        self.run(branch.body, files, depth + 1)
                        break
            elif node.word == "define":
                self._define(*node.terms)
            elif node.word == "include":
                file, body = self._load(node)
                if file in files:
                    chain = " -> ".join(link.name for link in (*files, file))
                    raise node.place.error(f"the includes form a cycle: {chain}")
                self.run(body, (*files, file), depth + 1)
            elif node.word == "includepath":
                self._folders.append(self._folders[0] / self._text(node))
            elif node.word == "error":
                raise node.place.error(f"the file stops with @#error: {self._text(node)}")

    def _text(self, node: _Node) -> str:
        return show(self.environment.evaluate(node.terms[0]))

    def _write(self, text: str, node: _Node) -> None:
        self._characters += len(text)
        if self._characters > MAX_CHARACTERS:
            limit = MAX_CHARACTERS // MEBIBYTE
            raise node.place.error(f"the expanded text passes the limit of {limit} MiB")
        if text:
            self.pieces.append((text, node.place, node.word == "text"))

    def _define(self, target: Term, body: Term) -> None:
        environment, name = self.environment, target.text
        if target.kind == "call":
            environment.functions[name] = [part.text for part in target.parts], body
            return
        environment.variables[name] = environment.evaluate(body)
        if name in self._defines and name not in environment.consulted:
            raise target.place.error(
                f'this line overwrites the value given for "{name}"; '
                f"put it between @#ifndef {name} and @#endif"
            )

    def _load(self, node: _Node) -> tuple[Path, list[_Node]]:
        name = self._text(node).replace("\\", "/")
        key = node.place.file, name
        if key not in self._files:
            candidates = (folder / name for folder in (*self._folders, node.place.file.parent))
            file = next(filter(os.path.isfile, candidates), None)
            if file is None:
                raise node.place.error(f'cannot find the included file "{name[:200]}"')
            self._files[key] = file.resolve(), _parse(file)
        return self._files[key]
