"""The syntax tree of a Dynare file. Every `at` is an offset into the expanded text."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from nlceq_hpc.model.dynare.grammar.options import Option
from nlceq_hpc.model.dynare.source import Source


class Number(NamedTuple):
    value: float
    at: int


class Name(NamedTuple):
    name: str
    shift: int
    at: int


class Call(NamedTuple):
    """A function, or one of the operators "^", "negate" and the comparisons."""

    function: str
    arguments: tuple["Node", ...]
    at: int


class Chain(NamedTuple):
    """A sum or a product, kept flat so that a long one is not deep."""

    operators: tuple[str, ...]
    operands: tuple["Node", ...]
    at: int


Node = Number | Name | Call | Chain


class Bounds(NamedTuple):
    """The variable that an equation is complementary to."""

    variable: Name
    lower: Node | None
    upper: Node | None


class Equation(NamedTuple):
    left: Node
    right: Node
    tags: dict[str, str]
    bounds: Bounds | None
    at: int


class Constraint(NamedTuple):
    """When an OccBin regime is entered, and when it is left."""

    bind: Node
    relax: Node | None


class Formula(NamedTuple):
    """A whole MATLAB assignment."""

    text: str


class Assignment(NamedTuple):
    """`value` is None for MATLAB that cannot be followed."""

    target: Name
    value: Node | Formula | None


class Values(NamedTuple):
    """An `initval`, `endval`, `histval` or `homotopy_setup` block."""

    block: str
    entries: list[tuple[Name, Node]]
    at: int


class Moment(NamedTuple):
    """A "stderr", "var" (variance or covariance) or "corr" entry of a `shocks` block."""

    kind: str
    first: Name
    second: Name
    value: Node


class Dated(NamedTuple):
    shock: Name
    periods: range
    value: Node


class Shocks(NamedTuple):
    options: set[str]
    moments: list[Moment]
    dated: list[Dated]
    at: int


class Command(NamedTuple):
    """`names` are the variables listed after the options."""

    name: str
    at: int
    options: Mapping[str, Option] = MappingProxyType({})
    names: tuple[str, ...] = ()


Statement = Assignment | Values | Shocks | Command


@dataclass
class ModFile:
    """A parsed file. `script` holds what Dynare runs in order, up to its first solution."""

    source: Source
    kinds: dict[str, str] = field(default_factory=dict)
    declared_at: dict[str, int] = field(default_factory=dict)
    long_names: dict[str, str] = field(default_factory=dict)
    tex_names: dict[str, str] = field(default_factory=dict)
    predetermined: set[str] = field(default_factory=set)
    # Growth factors of trends, and deflators of variables: (expression, whether additive).
    growth: dict[str, tuple[Node, bool]] = field(default_factory=dict)
    deflators: dict[str, tuple[Node, bool]] = field(default_factory=dict)
    locals: dict[str, Node] = field(default_factory=dict)
    equations: list[Equation] = field(default_factory=list)
    periods: int | None = None
    # Whether it asks for a perfect-foresight path, and whether it loads or runs other code.
    has_path: bool = False
    opaque: bool = False
    constraints: dict[str, Constraint] = field(default_factory=dict)
    steady_model: list[tuple[Name, Node]] = field(default_factory=list)
    estimated: list[tuple[Name, Node]] = field(default_factory=list)
    script: list[Statement] = field(default_factory=list)
    skipped: list[Command] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def steady_script(self) -> Path | None:
        """The MATLAB file that Dynare would take the steady state from."""
        script = self.source.path.with_name(f"{self.source.path.stem}_steadystate.m")
        return script if os.path.isfile(script) else None

    def names(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def command(self, *names: str) -> Command | None:
        """Return the first of these commands, if it comes no later than the first solution."""
        return next((s for s in self.script if isinstance(s, Command) and s.name in names), None)

    def declare(self, name: str, kind: str, at: int) -> None:
        if self.kinds.setdefault(name, kind) != kind:
            where = self.source.line(self.declared_at[name])
            message = f'"{name}" is already declared by `{self.kinds[name]}` on {where}'
            raise self.source.error(at, message)
        self.declared_at.setdefault(name, at)

    def doubt(self, at: int, message: str) -> None:
        self.doubts.append(f"{self.source.place(at)}: {message}")
