"""Follow a file's assignments in order, as Dynare would, to the numbers that they give."""

import math
from collections.abc import Mapping
from numbers import Real

from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.model.assemble import listing
from nlceq_hpc.model.dynare.grammar import ARITIES
from nlceq_hpc.model.dynare.syntax import (
    Assignment,
    Call,
    Command,
    Dated,
    ModFile,
    Moment,
    Name,
    Node,
    Shocks,
    Values,
)
from nlceq_hpc.model.dynare.translation import Translator
from nlceq_hpc.model.expressions import Expr, constant

MAX_DATED_VALUES = 1_000_000
SHOCK_KINDS = ("varexo", "varexo_det")
# A first guess that suits a share as well as a level.
_STAND_IN = 0.5

# A value that could not be found is kept as its error, which is raised only if it is needed.
Value = float | list[float] | InputError


class Calibration(Translator):
    """Parameters, starting values and shocks, as they stand at the file's first solution.

    `levels` holds the latest `initval` or `endval`, and `start` the levels before an `endval`.
    `initial` holds the values that a path starts from, unless they are a steady state.
    """

    def __init__(self, file: ModFile, overrides: Mapping[str, object]) -> None:
        super().__init__(file)
        self._overrides = _checked(overrides, file)
        self.values: dict[str, Value] = dict(self._overrides)
        self.levels: dict[str, float] = {}
        self.start: dict[str, float] | None = None
        self.initial: dict[str, float] | None = None
        self.history: dict[tuple[str, int], float] | None = None
        self.covariances: dict[tuple[str, str], float] = {}
        self.dated: dict[tuple[str, int], float] = {}
        self._unsolved: set[str] = set()
        self._begun = self._rested = self._guessing = False
        self._exact = False
        self._temporaries: dict[str, float] = {}
        for statement in file.script:
            if isinstance(statement, Assignment):
                self._assign(statement)
            elif isinstance(statement, Values):
                self._block(statement)
            elif isinstance(statement, Shocks):
                self._shocks(statement)
            elif statement.name == "steady":
                self._unsolved = set() if self.steady_model() else set(file.names("var"))
                self._begun = self._rested = True
                self.initial = None if self.start is None else self.initial
        self._start_estimation()

    def _start_estimation(self) -> None:
        """What only `estimated_params` gives a value takes the one that an estimation starts at."""
        taken = []
        for target, node in self.file.estimated:
            name, kind = target.name, self.file.kinds.get(target.name)
            if kind == "parameters" and name not in self.values:
                self._assign(Assignment(target, node))
                taken.append(target)
            elif kind == "varexo" and not self.deviation(name):
                self._moment(Moment("stderr", target, target, node))
                taken.append(target)
        if taken:
            names = listing(target.name for target in taken)
            self.file.doubt(
                taken[0].at, f"the starting values of estimated_params stand for {names}"
            )

    def parameter(self, node: Name) -> float:
        value = self.values.get(node.name)
        if isinstance(value, InputError):
            raise value
        if isinstance(value, float):
            return value
        helpers = self.values.keys() - self.file.kinds.keys()
        message = f'the parameter "{node.name}" has no value here'
        if hint := suggestion(node.name, helpers):
            message += f"; the file assigns the undeclared {hint.split()[-1][:-1]}"
        if (script := self.file.steady_script) and not hint:
            message += f"; {script.name} is not run, so set it in a steady_state_model block"
        raise self.error(node.at, message)

    def name(self, node: Name) -> Expr:
        kind, value = self.file.kinds.get(node.name), self.values.get(node.name)
        if node.name in self._temporaries:
            return constant(self._temporaries[node.name])
        if node.name in self._unsolved and not self._guessing:
            message = f'"{node.name}" stands for its steady state, which is not yet solved here'
            raise self.error(node.at, message + "; give a number, or a steady_state_model block")
        if kind == "var" or kind in SHOCK_KINDS:
            return constant(self.levels.get(node.name, 0.0))
        if isinstance(value, list):
            if not 1 <= node.shift <= len(value):
                raise self.error(node.at, f'"{node.name}" needs an index from 1 to {len(value)}')
            return constant(value[node.shift - 1])
        if kind == "parameters" or value is not None:
            return constant(self.parameter(node))
        return constant(math.pi) if node.name == "pi" else super().name(node)

    def operator(self, node: Call) -> Expr:
        if not self._guessing or node.function in ARITIES:
            return super().operator(node)
        message = f"{node.function}() is not run, so the steady state is found numerically"
        self.file.doubt(node.at, message)
        self._exact = False
        return constant(_STAND_IN)

    def number(self, node: Node, target: Name) -> float:
        value = self.translate(node).value
        if not math.isfinite(value):
            raise self.error(target.at, f'the value for "{target.name}" is {value}, not finite')
        return value

    def _assign(self, statement: Assignment) -> None:
        target, node = statement
        if self.file.kinds.get(target.name, "parameters") != "parameters":
            if target.at > self.file.declared_at[target.name]:
                message = f'"{target.name}" is no parameter, so it can be set only inside a block'
                raise self.error(target.at, message)
        elif target.name not in self._overrides:
            value: Value
            if node is None:
                value = self.error(target.at, f'"{target.name}" is set by MATLAB, which is not run')
            else:
                try:
                    value = node if isinstance(node, list) else self.number(node, target)
                except InputError as error:
                    value = error
            if self._changes_start(target.name, value):
                message = f'"{target.name}" changes after `steady`: a path starts from the new'
                self.file.doubt(target.at, message + " steady state, not the old")
            self.values[target.name] = value

    def _changes_start(self, name: str, value: Value) -> bool:
        changed = name in self.file.kinds and self.values.get(name, value) != value
        return changed and self._rested and self.file.periods is not None

    def _block(self, block: Values) -> None:
        if block.block == "histval":
            self.history = {}
        elif block.block == "initval":
            self.start, self.history, self._rested = None, None, False
        elif block.block == "endval" and self._begun:
            self.initial = self.initial if self.start is None else None
            self.start = dict(self.levels)
        for target, node in block.entries:
            kind = self.file.kinds.get(target.name)
            if kind == "parameters" and block.block == "homotopy_setup":
                self._assign(Assignment(target, node))
            elif kind != "var" and kind not in SHOCK_KINDS:
                hint = suggestion(target.name, self.file.names("var", *SHOCK_KINDS))
                raise self.error(target.at, f'"{target.name}" is not a variable{hint}')
            elif self.history is not None and block.block == "histval":
                if target.shift > 0:
                    raise self.error(target.at, "histval takes period 0 and earlier ones")
                self.history[target.name, target.shift] = self.number(node, target)
            else:
                self._guessing = kind == "var" and block.block != "initval"
                self.levels[target.name] = self.number(node, target)
                self._guessing = False
                if block.block == "initval":
                    self._unsolved.discard(target.name)
        if block.block in ("initval", "endval") and self.start is None:
            self._begun = True
            known = set(self.file.names("var", *SHOCK_KINDS)) - self._unsolved
            self.initial = {name: self.levels.get(name, 0.0) for name in known}

    def steady_model(self) -> bool:
        """Run `steady_state_model`, which may set parameters; say whether it gave exact values."""
        entries, kinds = self.file.steady_model, self.file.kinds
        self._exact = bool(entries)
        self._guessing = all(kinds.get(target.name) != "parameters" for target, _ in entries)
        for target, node in entries:
            kind, value = kinds.get(target.name), self.number(node, target)
            if kind in SHOCK_KINDS:
                raise self.error(target.at, f'"{target.name}" is exogenous; set it in initval')
            if kind == "var":
                self.levels[target.name] = value
                self._unsolved.discard(target.name)
            elif kind == "parameters":
                self.values[target.name] = self._overrides.get(target.name, value)
            else:
                self._temporaries[target.name] = value
        self._temporaries, self._guessing = {}, False
        return self._exact

    def _shocks(self, block: Shocks) -> None:
        if "surprise" in block.options:
            self.file.skipped.append(Command("shocks(surprise)", block.at))
            return
        if "overwrite" in block.options:
            self.covariances, self.dated = {}, {}
        # A correlation uses the variances of its own block, wherever they stand in it.
        for moment in sorted(block.moments, key=lambda moment: moment.kind == "corr"):
            self._moment(moment)
        if len(self.dated) + sum(len(item.periods) for item in block.dated) > MAX_DATED_VALUES:
            raise self.error(block.at, f"dated shocks pass the limit of {MAX_DATED_VALUES:,}")
        for dated in block.dated:
            name = dated.shock.name
            scale = self.levels.get(name, 0.0) if "mshocks" in block.options else 1.0
            for period, value in zip(dated.periods, self._dated(dated)):
                self.dated[name, period] = scale * value

    def _moment(self, moment: Moment) -> None:
        first, second = sorted((moment.first.name, moment.second.name))
        if "var" in (self.file.kinds[first], self.file.kinds[second]):
            self.file.doubt(moment.first.at, "a measurement error is no shock, and is left out")
            return
        value = self.number(moment.value, moment.first)
        if moment.kind == "stderr":
            value *= value
        elif moment.kind == "corr":
            if first == second or abs(value) > 1:
                message = "a correlation needs two different shocks, and a value from -1 to 1"
                raise self.error(moment.first.at, message)
            value *= self.deviation(first) * self.deviation(second)
        elif first == second and value < 0:
            raise self.error(moment.first.at, f'the variance of "{first}" is negative')
        self.covariances[first, second] = value

    def deviation(self, shock: str) -> float:
        return math.sqrt(self.covariances.get((shock, shock), 0.0))

    def _dated(self, dated: Dated) -> list[float]:
        shock, periods, node = dated
        if self.file.kinds[shock.name] not in SHOCK_KINDS:
            raise self.error(shock.at, f'"{shock.name}" is endogenous, and takes no dated values')
        vector = self.values.get(node.name) if isinstance(node, Name) and not node.shift else None
        if not isinstance(vector, list):
            return [self.number(node, shock)] * len(periods)
        if len(vector) != len(periods) or not all(map(math.isfinite, vector)):
            raise self.error(node.at, f"{len(periods)} finite value(s) are needed here")
        return vector


def _checked(overrides: Mapping[str, object], file: ModFile) -> dict[str, float]:
    path, checked = file.source.path, {}
    for name, value in overrides.items():
        if file.kinds.get(name) != "parameters":
            hint = suggestion(name, file.names("parameters"))
            raise InputError(f'{path}: unknown parameter "{name}"{hint}')
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f'{path}: parameter "{name}" must be a number, not {value!r:.60}')
        checked[name] = float(value)
    return checked
