"""The syntax tree of a Dynare file. Every `at` is an offset into the expanded text."""

import copy
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar, cast

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.dynare.grammar.options import Option
from nlceq_hpc.model.dynare.source import Source

T = TypeVar("T")

DISCOUNT = "optimal_policy_discount_factor"
SHOCK_KINDS = ("varexo", "varexo_det")
# The first of these fixes the model: what follows it is another experiment.
SOLVERS = frozenset(
    """stoch_simul simul perfect_foresight_solver extended_path occbin_solver estimation osr
    perfect_foresight_with_expectation_errors_solver method_of_moments calib_smoother
    ramsey_policy""".split()  # noqa: SIM905
)
COMPUTING = SOLVERS | {"steady", "check", "identification", "dynare_sensitivity", "sensitivity"}
SETUPS = ("simul", "perfect_foresight_setup", "perfect_foresight_with_expectation_errors_setup")
TIMED = ("periods", *SETUPS)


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


def descendants(roots: Iterable[Node]) -> Iterator[Node]:
    pending = list(roots)
    while pending:
        yield (node := pending.pop())
        if isinstance(node, Call | Chain):
            pending += node[1]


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
    """`value` is None for MATLAB that cannot be followed.

    A `native` one sets MATLAB's variable, and not the parameter or variable of the same name.
    """

    target: Name
    value: Node | Formula | None
    native: bool = False

    @property
    def at(self) -> int:
        return self.target.at


class Load(NamedTuple):
    """MATLAB's `load`: of some `names` or of all, and `into` a structure or the workspace."""

    file: str
    names: tuple[str, ...]
    into: str | None
    at: int


class Unfollowed(NamedTuple):
    """A change to the model that only MATLAB can make."""

    action: str
    at: int


class Native(NamedTuple):
    """A line of MATLAB, without Dynare's comments."""

    text: str
    at: int


class Settled(NamedTuple):
    """A steady state that was computed elsewhere: by `origin`."""

    levels: Mapping[str, float]
    origin: str
    at: int


class Values(NamedTuple):
    """An `initval`, `endval`, `histval` or `homotopy_setup` block."""

    block: str
    entries: list[tuple[Name, Node]]
    at: int
    # Where a homotopy starts, for the names that say so.
    origins: tuple[tuple[Name, Node], ...] = ()


class Moment(NamedTuple):
    """A "stderr", "var" (variance or covariance) or "corr" entry of a `shocks` block."""

    kind: str
    first: Name
    second: Name
    value: Node


class Dated(NamedTuple):
    """`how` is "values", "add" or "multiply". No `periods` mean all that are left."""

    shock: Name
    periods: range | None
    value: Node
    how: str = "values"


class Shocks(NamedTuple):
    """A `shocks` or `mshocks` block, or an `endval` that is `learnt` after period 1."""

    options: set[str]
    moments: list[Moment]
    dated: list[Dated]
    at: int
    learnt: int = 1


class Command(NamedTuple):
    """`names` are the variables listed after the options."""

    name: str
    at: int
    options: Mapping[str, Option] = MappingProxyType({})
    names: tuple[str, ...] = ()


Statement = Assignment | Values | Shocks | Command | Load | Unfollowed | Settled


class Step(NamedTuple):
    """What Dynare would hand to MATLAB, inside `depth` of MATLAB's `if`, `for` and the like."""

    statement: Statement | Native
    depth: int


@dataclass
class ModFile:
    """A parsed file.

    `script` holds what can be followed without MATLAB, in order, up to the first solution, and
    `program` holds all that Octave would have to run. `skipped` and `doubts` are worded as in the
    first release, since its checkpoints compare them; `used` and `withdrawn` name those that are
    no longer shown, and `remarks` are the notes that came later.
    """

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
    objective: Node | None = None
    ramsey: Command | None = None
    planner_bounds: list[Bounds] = field(default_factory=list)
    # Whether it runs code that may set any name.
    opaque: bool = False
    # Whether its MATLAB has been run, by Octave or by the user's own Dynare.
    elsewhere: bool = False
    constraints: dict[str, Constraint] = field(default_factory=dict)
    steady_model: list[tuple[Name, Node]] = field(default_factory=list)
    estimated: list[tuple[Name, Node]] = field(default_factory=list)
    script: list[Statement] = field(default_factory=list)
    skipped: list[Command] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    program: list[Step] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    withdrawn: set[str] = field(default_factory=set)
    remarks: list[str] = field(default_factory=list)
    # What was read from the disk, shared by all copies.
    _read: dict[tuple[object, ...], Any] = field(default_factory=dict)

    def copy(self) -> "ModFile":
        """Return one that takes its own notes."""
        fields: dict[str, Any] = {name: copy.copy(value) for name, value in vars(self).items()}
        fields.update(source=self.source, _read=self._read)
        return ModFile(**fields)

    def remembered(self, read: Callable[..., T], *arguments: Hashable) -> T:
        """Call `read` only once, so that new parameter values meet the same data."""
        key = (read, *arguments)
        if key not in self._read:
            try:
                self._read[key] = read(*arguments)
            except InputError as error:
                self._read[key] = error
        if isinstance(found := self._read[key], InputError):
            raise found
        return cast(T, found)

    @property
    def commands(self) -> list[Command]:
        return [statement for statement in self.script if isinstance(statement, Command)]

    @property
    def has_path(self) -> bool:
        """Whether it asks for a perfect-foresight path."""
        names = [command.name for command in self.commands]
        return any(name == "simul" or name.startswith("perfect_foresight") for name in names)

    @property
    def periods(self) -> int | None:
        given = [c.options.get("periods") for c in self.commands if c.name in TIMED]
        return next((int(option.text) for option in reversed(given) if option), None)

    @property
    def steady_script(self) -> Path | None:
        """The MATLAB file that Dynare would take the steady state from, if it is yet to run."""
        script = self.source.path.with_name(f"{self.source.path.stem}_steadystate.m")
        return script if self.remembered(os.path.isfile, script) and not self.elsewhere else None

    def names(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def command(self, *names: str) -> Command | None:
        """Return the first of these commands, if it comes no later than the first solution."""
        return next((command for command in self.commands if command.name in names), None)

    def declare(self, name: str, kind: str, at: int) -> None:
        if self.kinds.setdefault(name, kind) != kind:
            where = self.source.line(self.declared_at[name])
            message = f'"{name}" is already declared by `{self.kinds[name]}` on {where}'
            raise self.source.error(at, message)
        self.declared_at.setdefault(name, at)

    def doubt(self, at: int, message: str) -> None:
        self.doubts.append(f"{self.source.place(at)}: {message}")

    def remark(self, at: int, message: str) -> None:
        self.remarks.append(f"{self.source.place(at)}: {message}")
