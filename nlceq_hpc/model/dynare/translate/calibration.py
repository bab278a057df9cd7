"""Follow a file's statements in order, as Dynare would, to the numbers that they give."""

import copy
from collections.abc import Callable, Mapping

from nlceq_hpc.exceptions import InputError, listing, suggestion
from nlceq_hpc.model.dynare.data.results import Results
from nlceq_hpc.model.dynare.grammar.expressions import ARITIES
from nlceq_hpc.model.dynare.grammar.syntax import (
    COMPUTING,
    SHOCK_KINDS,
    Assignment,
    Call,
    Command,
    Load,
    ModFile,
    Moment,
    Name,
    Node,
    Settled,
    Shocks,
    Statement,
    Unfollowed,
    Values,
)
from nlceq_hpc.model.dynare.matlab.lines import SETS_SHOCKS, SETS_START
from nlceq_hpc.model.dynare.translate.shocks import ShockBook
from nlceq_hpc.model.dynare.translate.workspace import NotRun, NoValue, Value, Workspace
from nlceq_hpc.model.expressions import Expr, constant

# A first guess that suits a share as well as a level.
STAND_IN = 0.5

Settle = Callable[["Calibration"], Mapping[str, float]]


class Calibration(Workspace):
    """Parameters, starting values and shocks, as they stand at the file's first solution.

    `levels` holds the latest `initval` or `endval`, and `start` the levels before an `endval`.
    `initial` holds the values that a path starts from, unless they are a steady state.
    `is_steady` says whether a `steady` follows the last levels, and `homotopy` where that started
    each name from. `settle` solves for a steady state. `results` replace the file's parameters.
    """

    def __init__(
        self,
        file: ModFile,
        overrides: Mapping[str, object],
        settle: Settle | None = None,
        results: Results | None = None,
    ) -> None:
        super().__init__(file, overrides)
        self.levels: dict[str, float] = {}
        self.start: dict[str, float] | None = None
        self.initial: dict[str, float | NoValue] | None = None
        self.history: dict[tuple[str, int], float | NoValue] | None = None
        self.shocks = ShockBook(self)
        self.homotopy: dict[str, float] = {}
        self.is_steady = False
        self.given: Settled | None = None
        self._settle, self._results = settle, results
        self._stored = results.parameters if results else {}
        self._own: dict[str, Value] = {}
        self.values = self._stored | self.values
        self._unsolved: set[str] = set()
        self._missing: dict[str, NoValue] = {}
        self._homotopy: Values | None = None
        # Copies of this object at the latest `steady`, and at the one that a path starts from.
        self._rest: Calibration | None = None
        self._origin: Calibration | None = None
        self._begun = self._guessing = self._exact = self._computed = False
        self._temporaries: dict[str, float | NoValue] = {}
        for statement in file.script:
            self._follow(statement)
        if self._homotopy:
            message = "as in Dynare, this block counts only for a `steady` with a homotopy_mode"
            file.remark(self._homotopy.at, message)
        if results:
            self._take(results)
        self._start_estimation()
        if not file.has_path and self.start is None and (file.steady_model or file.steady_script):
            self.initial = None  # initval then holds only what the steady state is computed from

    def _follow(self, statement: Statement) -> None:
        if isinstance(statement, Assignment):
            self._assign(statement)
        elif isinstance(statement, Values) and statement.block == "homotopy_setup":
            self._homotopy = statement
        elif isinstance(statement, Values):
            self._block(statement)
        elif isinstance(statement, Shocks):
            stored = self._results and self._results.covariance is not None
            self.shocks.add(statement._replace(moments=[]) if stored else statement)
        elif isinstance(statement, Load):
            self.load(statement)
        elif isinstance(statement, Settled):
            self.given = statement
        elif isinstance(statement, Unfollowed):
            self._pass(self.not_run(statement.at, f"{statement.action}, and MATLAB is not run"))
        else:
            self._command(statement)

    def _pass(self, error: NotRun) -> None:
        """Once the file has computed with a model, that model stands, whatever MATLAB does next."""
        if not (self._computed or self._results):
            raise error
        self.file.remarks.append(f"{error}; the model is taken without that change")

    def _command(self, command: Command) -> None:
        self._computed |= command.name in COMPUTING
        if command.name == "steady":
            mode = command.options.get("homotopy_mode")
            by_hand = "options_.homotopy_mode" in self.file.source.text
            if self._homotopy and (mode.value != 0 if mode else by_hand):
                self._follow_homotopy(self._homotopy)
            self._steady()
        elif command.name in (SETS_SHOCKS, SETS_START) and self.file.has_path:
            what = "shocks" if command.name == SETS_SHOCKS else "path's starting values"
            self.shocks.fault = self.not_run(command.at, f"MATLAB sets the {what}, and is not run")

    def _follow_homotopy(self, block: Values) -> None:
        known = {name: x for name, x in self.values.items() if isinstance(x, float)} | self.levels
        self.homotopy = {target.name: known.get(target.name, 0.0) for target, _ in block.entries}
        self.homotopy |= {target.name: self.number(node, target) for target, node in block.origins}
        self._homotopy = None
        self._block(block)

    def _take(self, results: Results) -> None:
        self.given = Settled(results.levels, results.path.name, 0)
        self.levels |= results.levels
        if self.start is not None:
            self.start = {
                n: x for n, x in results.levels.items() if n in self._unknown
            } | self.start
        if results.covariance is not None:
            self.shocks.take(results.covariance)
        changed = [
            name
            for name, own in self._own.items()
            if isinstance(own, float) and abs(own - self._stored[name]) > 1e-9 * abs(own)
        ]
        if changed:
            message = f"its values of {listing(changed)} differ from the file's, and are used"
            self.file.remarks.append(f"{results.path}: {message}")

    @property
    def _unknown(self) -> set[str]:
        return set(self.file.names("var"))

    def _start_estimation(self) -> None:
        """What only `estimated_params` gives a value takes the one that an estimation starts at."""
        taken = []
        for target, node in self.file.estimated:
            name, kind = target.name, self.file.kinds.get(target.name)
            if kind == "parameters" and name not in self.values:
                self._assign(Assignment(target, node))
                taken.append(target)
            elif kind == "varexo" and not self.shocks.deviation(name):
                self.shocks.moment(Moment("stderr", target, target, node))
                taken.append(target)
        if taken:
            names = listing(target.name for target in taken)
            self.file.doubt(
                taken[0].at, f"the starting values of estimated_params stand for {names}"
            )

    def _steady(self) -> None:
        self._unsolved = set() if self.steady_model() else self._unknown
        self._begun, self.is_steady, self._missing = True, True, {}
        self.given = None
        rest = self._rest = copy.copy(self)
        rest.values, rest.levels = dict(self.values), dict(self.levels)
        rest._missing, rest._unsolved = {}, set(self._unsolved)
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
            if isinstance(value := self._temporaries[node.name], NoValue):
                raise value
            return self.known(value)
        if node.name in self._missing:
            raise self._missing[node.name]
        if self._rest and node.name in self._unsolved and not self._guessing:
            return self.known(self._rest._solved(node.at, node.name)[node.name])
        if self.file.kinds.get(node.name) in ("var", *SHOCK_KINDS):
            return self.known(self.levels.get(node.name, 0.0))
        return super().name(node)

    def operator(self, node: Call) -> Expr:
        if not self._guessing or node.function in ARITIES or self.knows(node.function):
            return super().operator(node)
        message = f"{node.function}() is not run, so the steady state is found numerically"
        self.file.doubt(node.at, message)
        self._exact = False
        return constant(STAND_IN)

    def _assign(self, statement: Assignment) -> None:
        target, node, native = statement
        name, kind = target.name, self.file.kinds.get(target.name, "parameters")
        if native:
            self.shadows[name] = self.value(target, node)
            if kind == "parameters" and name in self.values:
                message = f'as in Dynare, this sets MATLAB\'s "{name}" and not the parameter'
                self.file.remark(target.at, f"{message}; start a line with `{name} = ...;`")
        elif kind not in ("parameters", "removed"):
            if target.at > self.file.declared_at[name]:
                message = f'"{name}" is no parameter, so it can be set only inside a block'
                raise self.error(target.at, message)
        elif name in self._stored:
            self._own[name] = self.value(target, node)
        elif name not in self.overrides:
            value, known = self.value(target, node), isinstance(self.values.get(name), float)
            if isinstance(value, NotRun) and self._computed and known and name in self.file.kinds:
                self._pass(value)
                return
            old = self.values.get(name)
            self.assign(name, value)
            self._keep_start(target, old)
        if not native:
            self.shadows.pop(name, None)

    def _keep_start(self, target: Name, old: Value | None) -> None:
        """A path starts from the steady state of the parameters that `steady` was run with."""
        value, origin = self.values[target.name], self._origin
        known = (
            isinstance(old, float) and isinstance(value, float) and target.name in self.file.kinds
        )
        if known and origin and self.file.has_path and old != value:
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
            elif kind == "removed":
                continue
            elif kind != "var" and kind not in SHOCK_KINDS:
                hint = suggestion(target.name, names)
                raise self.error(target.at, f'"{target.name}" is not a variable{hint}')
            elif self.history is not None and block.block == "histval":
                if target.shift > 0:
                    raise self.error(target.at, "histval takes period 0 and earlier ones")
                self.history[target.name, target.shift] = self._if_known(node, target)
            elif kind == "var":
                self._level(target, node, block.block == "initval")
            elif isinstance(value := self._if_known(node, target), float):
                self.levels[target.name] = value
            elif self.start is not None:
                self.shocks.fault = value
            elif not self._results:
                raise value
        if block.block in ("initval", "endval") and self.start is None:
            self._begun = True
            known = set(names) - self._unsolved
            self.initial = {name: self.levels.get(name, 0.0) for name in known} | self._missing

    def _if_known(self, node: Node, target: Name) -> float | NoValue:
        try:
            return self.number(node, target)
        except NoValue as error:
            return error

    def _level(self, target: Name, node: Node, starts_path: bool) -> None:
        """A variable's value is only a guess, unless a path starts from it."""
        self._guessing = not starts_path
        value = self._if_known(node, target)
        self._guessing = False
        if isinstance(value, NoValue):
            self._missing[target.name] = value
            self.file.doubts.append(f"{value}; starting values that need it are left out")
            return
        self._missing.pop(target.name, None)
        self.levels[target.name] = value
        if starts_path:
            self._unsolved.discard(target.name)

    def steady_model(self) -> bool:
        """Run `steady_state_model`, which may set parameters; say whether it gave exact values."""
        if self.given:
            self.levels |= self.given.levels
            self._unsolved, self._missing = set(), {}
            return True
        entries, kinds = self.file.steady_model, self.file.kinds
        if self._results:
            return False
        self._exact = bool(entries)
        self._guessing = all(kinds.get(target.name) != "parameters" for target, _ in entries)
        for target, node in entries:
            kind, value = kinds.get(target.name), self._if_known(node, target)
            if kind in SHOCK_KINDS:
                raise self.error(target.at, f'"{target.name}" is exogenous; set it in initval')
            if kind == "parameters":
                if target.name not in self.overrides:
                    self.assign(target.name, value)
            elif kind != "var":
                self._temporaries[target.name] = value
            elif isinstance(value, float):
                self.levels[target.name] = value
                self._unsolved.discard(target.name)
                self._missing.pop(target.name, None)
            elif self._exact:
                raise value
        self._temporaries, self._guessing = {}, False
        return self._exact
