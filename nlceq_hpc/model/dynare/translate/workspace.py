"""The values of a file's parameters and MATLAB helpers, as its assignments are followed."""

import math
import re
from collections.abc import Mapping
from numbers import Real

import numpy as np

from nlceq_hpc.exceptions import InputError, suggestion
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
from nlceq_hpc.model.expressions import Expr, constant

# A value that could not be found is kept as its error, which is raised only if it is needed.
Value = float | Matrix | InputError
_NAMES = {"M_.endo_names": "var", "M_.exo_names": "varexo", "M_.param_names": "parameters"}
_VECTORS = {"oo_.steady_state": "var", "oo_.exo_steady_state": "varexo", "M_.params": "parameters"}
_GETTERS = {"get_param_by_name": "parameters", "get_mean": "var"}


class NoValue(InputError):
    """A value is missing, which matters only if something needs it."""


class NotRun(NoValue):
    """The file may be right, but a value in it needs MATLAB."""


class Workspace(Translator):
    """A subclass gives variables their values, in `name`."""

    def __init__(self, file: ModFile, overrides: Mapping[str, object]) -> None:
        super().__init__(file)
        self.overrides = _checked(overrides, file)
        self.values: dict[str, Value] = dict(self.overrides)
        # MATLAB's variables that bear a declared name. Only MATLAB's lines see them.
        self.shadows: dict[str, Value] = {}

    def not_run(self, at: int, message: str) -> NotRun:
        return NotRun(str(self.error(at, message)))

    def load(self, statement: Load) -> None:
        file, at = self.file, statement.at
        path = file.source.path.parent / statement.file.replace("\\", "/")
        if not path.suffix and (not path.is_file() or path.with_suffix(".mat").is_file()):
            path = path.with_suffix(".mat")
        try:
            contents = read_data(path, statement.names)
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

    def number(self, node: Node, target: Name) -> float:
        value = self.translate(node).value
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
                number = self.translate(node).value
                return number if math.isinf(number) else self.number(node, target)
            value = assigned(node.text, lambda name, given: self._look_up(name, given, target.at))
            return float(value.item()) if value.size == 1 else value
        except InputError as error:
            return error
        except FAULTS:
            return self.not_run(target.at, message)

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
            return constant(self.parameter(node))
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
        return value if isinstance(value, np.ndarray) else matrix(self.translate(node).value)

    def _called(self, function: str, arguments: list[Matrix], at: int) -> Expr:
        try:
            with np.errstate(all="ignore"):
                return constant(float(matrix(self._look_up(function, arguments, at)).item()))
        except FAULTS:
            raise self.not_run(at, f"{function}(...) gives no single number here") from None

    def _look_up(self, name: str, arguments: list[Matrix] | None, at: int) -> Matrix:
        if name in self.shadows:
            if isinstance(shadow := self.shadows[name], InputError):
                raise shadow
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
