"""The values of a file's parameters and MATLAB helpers, as its assignments are followed."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path

import numpy as np

from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.model import tracing
from nlceq_hpc.model.dynare.data.matfiles import read_data
from nlceq_hpc.model.dynare.grammar.syntax import Call, Formula, Load, ModFile, Name, Node
from nlceq_hpc.model.dynare.matlab.formulas import assigned
from nlceq_hpc.model.dynare.matlab.values import (
    CONSTANTS,
    FAULTS,
    FUNCTIONS,
    MAX_ENTRIES,
    Matrix,
    matrix,
    picked,
)
from nlceq_hpc.model.dynare.translate.expressions import Translator
from nlceq_hpc.model.expressions import ZERO, Expr, apply, constant

# A value that could not be found is kept as its error, which is raised only if it is needed.
Value = float | Matrix | InputError
_NAMES = {"M_.endo_names": "var", "M_.exo_names": "varexo", "M_.param_names": "parameters"}
_VECTORS = {"oo_.steady_state": "var", "oo_.exo_steady_state": "varexo", "M_.params": "parameters"}
# Parameters that are added to a file's own, and always follow those. A solution lists them too.
_ADDED = re.compile(r"\w+\.(mean|steady)|_[a-z]\w*\d")
_GETTERS = {"get_param_by_name": "parameters", "get_mean": "var"}


class NoValue(InputError):
    """A value is missing, which matters only if something needs it."""


class NotRun(NoValue):
    """The file may be right, but a value in it needs MATLAB."""


class Workspace(Translator):
    """A subclass gives variables their values, in `name`."""

    def __init__(self, file: ModFile, overrides: Mapping[str, object]) -> None:
        super().__init__(file)
        self.overrides = {n: tracing.given(n, x) for n, x in _checked(overrides, file).items()}
        self._as_formula = False
        self.values: dict[str, Value] = dict(self.overrides)
        # MATLAB's variables that bear a declared name. Only MATLAB's lines see them.
        self.shadows: dict[str, Value] = {}

    def not_run(self, at: int, message: str) -> NotRun:
        return NotRun(str(self.error(at, message)))

    def load(self, statement: Load) -> None:
        file, at = self.file, statement.at
        path = file.remembered(_data_file, file.source.path.parent, statement.file)
        try:
            contents = file.remembered(read_data, path, statement.names)
        except InputError as error:
            file.remark(at, str(error))
            if statement.into:
                self.values[statement.into] = self.not_run(at, str(error))
            return
        file.withdrawn.update(d for d in file.doubts if d.startswith(f"{file.source.place(at)}: "))
        for key, value in contents.items():
            name = ".".join(filter(None, (statement.into, key))) or re.sub(r"\W", "_", path.stem)
            if isinstance(value, np.ndarray) and value.size <= MAX_ENTRIES:
                known = self.shadows if name in file.kinds else self.values
                known[name] = float(value.item()) if value.size == 1 else value

    def computed(self, node: Node) -> float:
        """Return an expression's value, traced to the parameters."""
        with self._writing(formula=True):
            formula = self.translate(node)
        if formula.op == "const":
            return formula.value
        with self._writing(formula=False), tracing.unrecorded():
            value = self.translate(node).value
        return tracing.traced(value, formula)

    @contextlib.contextmanager
    def _writing(self, formula: bool) -> Iterator[None]:
        before, self._as_formula = self._as_formula, formula
        try:
            yield
        finally:
            self._as_formula = before

    def known(self, value: float) -> Expr:
        """What a name with this value is translated to."""
        return tracing.formula_of(value) if self._as_formula else constant(value)

    def assign(self, name: str, value: Value) -> None:
        """Set a helper, or a parameter that the job leaves to the file."""
        if self.file.kinds.get(name) == "parameters":
            if isinstance(value, float) and math.isfinite(value):
                value = tracing.unless_given(name, value)
            else:
                tracing.record().fixed[name] = None
        self.values[name] = value

    def number(self, node: Node, target: Name) -> float:
        value = self.computed(node)
        if not math.isfinite(value):
            message = f'the value for "{target.name}" is {value}, not finite'
            raise NoValue(str(self.error(target.at, message)))
        return value

    def value(self, target: Name, node: Node | Formula | None) -> Value:
        """Return what an assignment gives its target, or else why that is not known."""
        message = f'"{target.name}" is set by MATLAB, which is not run'
        try:
            if node is None:
                return self.not_run(target.at, message)
            if not isinstance(node, Formula):
                # An infinite parameter may still divide another.
                number = self.computed(node)
                return self.number(node, target) if math.isnan(number) else number
            formula = self._formula(node)
            with tracing.unrecorded() if formula else contextlib.nullcontext():
                value = assigned(node.text, lambda n, given: self._look_up(n, given, target.at))
            return (
                tracing.traced(float(value.item()), formula or ZERO) if value.size == 1 else value
            )
        except InputError as error:
            return error
        except FAULTS:
            return self.not_run(target.at, message)

    def _formula(self, node: Formula) -> Expr | None:
        """Write MATLAB's arithmetic on single numbers as an expression, if it is no more."""

        def look_up(name: str, arguments: list[Matrix] | None) -> Expr:
            value = self.shadows.get(name, self.values.get(name))
            if isinstance(value, float) and not arguments:
                return tracing.formula_of(value)
            unknown = value is None and name not in self.file.kinds
            if unknown and name in ("exp", "log", "sqrt") and arguments:
                (x,) = arguments
                return apply(name, x if isinstance(x, Expr) else constant(x.item()))
            raise ValueError(name)

        with contextlib.suppress(*FAULTS):
            if isinstance(formula := assigned(node.text, look_up), Expr):
                return formula
        return None

    def parameter(self, node: Name) -> float:
        value = self.values.get(node.name)
        if isinstance(value, float):
            return value
        tracing.record().fixed[node.name] = None  # a job that set it would get further
        if isinstance(value, InputError):
            raise value
        helpers = self.values.keys() - self.file.kinds.keys()
        message = f'the parameter "{node.name}" has no value here'
        if hint := suggestion(node.name, helpers):
            message += f"; the file assigns the undeclared {hint.split()[-1][:-1]}"
        if node.name in self.shadows:
            message += "; a MATLAB line sets only MATLAB's variable of that name, as in Dynare"
        elif script := self.file.steady_script:
            raise self.not_run(node.at, f"{message}; {script.name} may set it")
        elif self.file.opaque:
            raise self.not_run(node.at, f"{message}; MATLAB code may set it")
        raise NoValue(str(self.error(node.at, message)))

    def name(self, node: Name) -> Expr:
        value, declared = self.values.get(node.name), node.name in self.file.kinds
        if isinstance(value, np.ndarray):
            if not 1 <= node.shift <= value.size:
                raise self.error(node.at, f'"{node.name}" needs an index from 1 to {value.size}')
            return constant(float(value.ravel("F")[node.shift - 1]))
        if self.file.kinds.get(node.name) == "parameters" or value is not None:
            return self.known(self.parameter(node))
        if node.name in CONSTANTS:
            return constant(CONSTANTS[node.name])
        if node.shift and not declared and self.knows(node.name):
            return self._called(node.name, [matrix(float(node.shift))], node.at)
        hidden = self.file.opaque or node.name.partition(".")[0] in self.values
        if hidden and not declared and node.name.lower() not in ("inf", "nan"):
            raise self.not_run(node.at, f'unknown name "{node.name}"; MATLAB code may set it')
        return super().name(node)

    def knows(self, function: str) -> bool:
        return function in self.values or function in FUNCTIONS or function in _VECTORS

    def operator(self, node: Call) -> Expr:
        if not self.knows(node.function):
            try:
                return super().operator(node)
            except InputError as error:
                raise NotRun(str(error)) from None
        return self._called(node.function, list(map(self.whole, node.arguments)), node.at)

    def whole(self, node: Node) -> Matrix:
        """Return a value that may be a helper's whole vector."""
        value = self.values.get(node.name) if isinstance(node, Name) and not node.shift else None
        with self._writing(formula=False):
            return value if isinstance(value, np.ndarray) else matrix(self.translate(node).value)

    def _called(self, function: str, arguments: list[Matrix], at: int) -> Expr:
        try:
            with np.errstate(all="ignore"), self._writing(formula=False):
                return constant(float(matrix(self._look_up(function, arguments, at)).item()))
        except FAULTS:
            raise self.not_run(at, f"{function}(...) gives no single number here") from None

    def _look_up(self, name: str, arguments: list[Matrix] | None, at: int) -> Matrix:
        if name in self.shadows:
            if isinstance(shadow := self.shadows[name], InputError):
                raise shadow
            shadow = float(shadow) if isinstance(shadow, float) else shadow
            return picked(matrix(shadow), arguments) if arguments else matrix(shadow)
        if name in _NAMES and not arguments:
            return self.file.names(_NAMES[name])
        if name in _GETTERS and arguments:
            (wanted,) = arguments
            if self.file.kinds.get(wanted) != _GETTERS[name]:
                raise ValueError(wanted)
            return self.name(Name(wanted, 0, at)).value
        if name in _VECTORS:
            # Only the entries that are picked need a value.
            names = self.file.names(_VECTORS[name])
            places = np.arange(len(names))[:, None]
            places = picked(places, arguments) if arguments else places
            found = [self.name(Name(names[place], 0, at)).value for place in places.flat]
            return np.reshape(found, places.shape)
        if name in self.values or name in self.file.kinds or name in CONSTANTS:
            value = self.whole(Name(name, 0, at))
            return picked(value, arguments) if arguments else value
        if name not in FUNCTIONS or not arguments:
            raise ValueError(name)
        return FUNCTIONS[name](*arguments)


def _data_file(folder: Path, name: str) -> Path:
    path = folder / name.replace("\\", "/")
    if not path.suffix and (not path.is_file() or path.with_suffix(".mat").is_file()):
        return path.with_suffix(".mat")
    return path


def _checked(overrides: Mapping[str, object], file: ModFile) -> dict[str, float]:
    path, checked = file.source.path, {}
    for name, value in overrides.items():
        if _ADDED.fullmatch(name) and name not in file.kinds:
            continue
        if file.kinds.get(name) != "parameters":
            hint = suggestion(name, file.names("parameters"))
            raise InputError(f'{path}: unknown parameter "{name}"{hint}')
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f'{path}: parameter "{name}" must be a number, not {value!r:.60}')
        checked[name] = float(value)
    return checked
