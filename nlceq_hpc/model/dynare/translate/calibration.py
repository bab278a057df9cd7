"""Follow a file's statements in order, as Dynare would, to the numbers that they give."""

import copy
import math
from collections.abc import Callable, Mapping

import numpy as np

from nlceq_hpc.exceptions import InputError, listing, suggestion
from nlceq_hpc.model.dynare.grammar.expressions import ARITIES
from nlceq_hpc.model.dynare.grammar.syntax import (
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
from nlceq_hpc.model.dynare.matlab.lines import SETS_SHOCKS
from nlceq_hpc.model.dynare.translate.workspace import NotRun, Value, Workspace
from nlceq_hpc.model.expressions import Expr, constant

MAX_DATED_VALUES = 1_000_000
SHOCK_KINDS = ("varexo", "varexo_det")
# A first guess that suits a share as well as a level.
STAND_IN = 0.5

Settle = Callable[["Calibration"], Mapping[str, float]]


class Calibration(Workspace):
    """Parameters, starting values and shocks, as they stand at the file's first solution.

    `levels` holds the latest `initval` or `endval`, and `start` the levels before an `endval`.
    `initial` holds the values that a path starts from, unless they are a steady state.
    `fault` says why the dated shocks are not known, and `is_steady` whether a `steady` follows
    the last levels. `settle` solves for a steady state.
    """

    def __init__(
        self, file: ModFile, overrides: Mapping[str, object], settle: Settle | None = None
    ) -> None:
        super().__init__(file, overrides)
        self.levels: dict[str, float] = {}
        self.start: dict[str, float] | None = None
        self.initial: dict[str, float | NotRun] | None = None
        self.history: dict[tuple[str, int], float | NotRun] | None = None
        self.covariances: dict[tuple[str, str], float] = {}
        self.dated: dict[tuple[str, int], float] = {}
        self.fault: NotRun | None = None
        self.is_steady = False
        self._settle = settle
        # The dates of `mshocks`, which multiply the levels that a path ends at.
        self._relative: set[tuple[str, int]] = set()
        self._unsolved: set[str] = set()
        self._missing: dict[str, NotRun] = {}
        # Copies of this object at the latest `steady`, and at the one that a path starts from.
        self._rest: Calibration | None = None
        self._origin: Calibration | None = None
        self._begun = self._guessing = self._exact = False
        self._temporaries: dict[str, float] = {}
        for statement in file.script:
            if isinstance(statement, Assignment):
                self._assign(statement)
            elif isinstance(statement, Values):
                self._block(statement)
            elif isinstance(statement, Shocks):
                self._shocks(statement)
            elif statement.name == "steady":
                self._steady()
            elif statement.name == SETS_SHOCKS and file.has_path:
                self.fault = self.not_run(statement.at, "MATLAB sets the shocks, and is not run")
        self._start_estimation()
        for name, period in self._relative:
            self.dated[name, period] *= self.levels.get(name, 0.0)
        if self.start is None and (file.steady_model or file.steady_script):
            self.initial = None  # with no endval, Dynare fills the whole path from that block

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

    def _steady(self) -> None:
        self._unsolved = set() if self.steady_model() else set(self.file.names("var"))
        self._begun, self.is_steady, self._missing = True, True, {}
        rest = self._rest = copy.copy(self)
        rest.values, rest.levels = dict(self.values), dict(self.levels)
        rest.dated, rest._missing, rest._unsolved = {}, {}, set(self._unsolved)
        rest.start = rest.initial = rest.history = rest._rest = rest._origin = None
        if self.start is None:
            self.initial, self._origin = None, rest

    def _solved(self, at: int, name: str) -> dict[str, float]:
        """Return the levels of a copy made at a `steady`, solving for them when first needed."""
        if self._unsolved:
            message = f'"{name}" stands for its steady state, which '
            if self._settle is None:
                raise self.not_run(at, message + "is not yet solved here")
            try:
                self.levels.update(self._settle(self))
            except InputError as error:
                raise self.not_run(at, f"{message}was not found: {error}") from None
            self._unsolved = set()
        return self.levels

    def name(self, node: Name) -> Expr:
        if node.name in self._temporaries:
            return constant(self._temporaries[node.name])
        if node.name in self._missing:
            raise self._missing[node.name]
        if self._rest and node.name in self._unsolved and not self._guessing:
            return constant(self._rest._solved(node.at, node.name)[node.name])
        if self.file.kinds.get(node.name) in ("var", *SHOCK_KINDS):
            return constant(self.levels.get(node.name, 0.0))
        return super().name(node)

    def operator(self, node: Call) -> Expr:
        if not self._guessing or node.function in ARITIES or self.knows(node.function):
            return super().operator(node)
        message = f"{node.function}() is not run, so the steady state is found numerically"
        self.file.doubt(node.at, message)
        self._exact = False
        return constant(STAND_IN)

    def _assign(self, statement: Assignment) -> None:
        target, node = statement
        if self.file.kinds.get(target.name, "parameters") != "parameters":
            if target.at > self.file.declared_at[target.name]:
                message = f'"{target.name}" is no parameter, so it can be set only inside a block'
                raise self.error(target.at, message)
        elif target.name not in self.overrides:
            value = self.value(target, node)
            self._keep_start(target, value)
            self.values[target.name] = value

    def _keep_start(self, target: Name, value: Value) -> None:
        """A path starts from the steady state of the parameters that `steady` was run with."""
        old, origin = self.values.get(target.name), self._origin
        changed = isinstance(old, float) and isinstance(value, float) and old != value
        if changed and origin and self.file.has_path and target.name in self.file.kinds:
            names = self.file.names("var", *SHOCK_KINDS)
            try:
                levels = origin._solved(target.at, names[0])
                self.initial = {name: levels.get(name, 0.0) for name in names}
            except NotRun as error:
                self.initial = dict.fromkeys(names, error)

    def _block(self, block: Values) -> None:
        names = self.file.names("var", *SHOCK_KINDS)
        self.is_steady &= block.block == "histval"
        if block.block == "histval":
            self.history = {}
        elif block.block == "initval":
            self.start = self.history = self._origin = None
        elif block.block == "endval" and self._begun:
            if self.start is not None:
                self.initial, self._origin = None, self._rest
            self.start = dict(self.levels)
        elif block.block == "endval" and self.file.has_path:
            self._begun, self.start, self.initial = True, {}, dict.fromkeys(names, 0.0)
            self.file.doubt(block.at, "with no initval, a path starts from zero, as in Dynare")
        for target, node in block.entries:
            kind = self.file.kinds.get(target.name)
            if kind == "parameters" and block.block == "homotopy_setup":
                self._assign(Assignment(target, node))
            elif kind != "var" and kind not in SHOCK_KINDS:
                hint = suggestion(target.name, names)
                raise self.error(target.at, f'"{target.name}" is not a variable{hint}')
            elif self.history is not None and block.block == "histval":
                if target.shift > 0:
                    raise self.error(target.at, "histval takes period 0 and earlier ones")
                self.history[target.name, target.shift] = self._if_known(node, target)
            elif kind == "var":
                self._level(target, node, block.block == "initval")
            else:
                self.levels[target.name] = self.number(node, target)
        if block.block in ("initval", "endval") and self.start is None:
            self._begun = True
            known = set(names) - self._unsolved
            self.initial = {name: self.levels.get(name, 0.0) for name in known} | self._missing

    def _if_known(self, node: Node, target: Name) -> float | NotRun:
        try:
            return self.number(node, target)
        except NotRun as error:
            return error

    def _level(self, target: Name, node: Node, starts_path: bool) -> None:
        """A variable's value is only a guess, unless a path starts from it."""
        self._guessing = not starts_path
        value = self._if_known(node, target)
        self._guessing = False
        if isinstance(value, NotRun):
            self._missing[target.name] = value
            self.file.doubts.append(f"{value}; starting values that need it are left out")
            return
        self._missing.pop(target.name, None)
        self.levels[target.name] = value
        if starts_path:
            self._unsolved.discard(target.name)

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
                self._missing.pop(target.name, None)
            elif kind == "parameters":
                self.values[target.name] = self.overrides.get(target.name, value)
            else:
                self._temporaries[target.name] = value
        self._temporaries, self._guessing = {}, False
        return self._exact

    def _shocks(self, block: Shocks) -> None:
        if "surprise" in block.options:
            self.file.skipped.append(Command("shocks(surprise)", block.at))
            return
        if "overwrite" in block.options:
            self.covariances, self.dated, self.fault, self._relative = {}, {}, None, set()
        # A correlation uses the variances of its own block, wherever they stand in it.
        for moment in sorted(block.moments, key=lambda moment: moment.kind == "corr"):
            self._moment(moment)
        if len(self.dated) + sum(len(item.periods) for item in block.dated) > MAX_DATED_VALUES:
            raise self.error(block.at, f"dated shocks pass the limit of {MAX_DATED_VALUES:,}")
        for dated in block.dated:
            try:
                for period, value in zip(dated.periods, self._dated(dated)):
                    key = dated.shock.name, period
                    if "mshocks" not in block.options:
                        self._relative.discard(key)
                    elif key in self.dated:
                        value *= self.dated[key]
                    else:
                        self._relative.add(key)
                    self.dated[key] = value
            except NotRun as error:
                self.fault = error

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
        vector = self.whole(node)
        if vector.size == 1:
            return [self.number(node, shock)] * len(periods)
        if vector.size != len(periods) or not np.isfinite(vector).all():
            raise self.error(node.at, f"{len(periods)} finite value(s) are needed here")
        return list(map(float, vector.ravel("F")))
