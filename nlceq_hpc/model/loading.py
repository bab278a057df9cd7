"""Run a Python model, and turn what goes wrong in it into a message with file and line."""

import functools
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.formats.text import read_text
from nlceq_hpc.model.assemble import assemble
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.language import Builder
from nlceq_hpc.model.neighbours import Neighbours
from nlceq_hpc.model.new_values import recorded
from nlceq_hpc.model.quantity import TIMING, Quantity, parameter_values

Declaration = Callable[[Builder], object]
_FUNCTIONS = ("exp", "log", "sqrt", "maximum", "minimum", "where", "expect", "steady")


def build(declare: Declaration, parameters: Mapping[str, Any] | None = None) -> Model:
    """Return the model that `declare(m)` describes, with some parameters set anew."""
    return recorded(functools.partial(_declared, declare), {} if parameters is None else parameters)


def _declared(declare: Declaration, parameters: Mapping[str, Any]) -> Model:
    source = getattr(getattr(declare, "__code__", None), "co_filename", "the model")
    name = getattr(declare, "__name__", "model")
    builder = Builder(Path(source).stem if name == "model" else name, parameters)
    token = parameter_values.set(builder.values)
    try:
        with _located(source):
            declare(builder)
    finally:
        parameter_values.reset(token)
    try:
        return assemble(builder.declared())
    except InputError as error:
        raise InputError(f"{_shown(source)}: {error}") from None


def read_python(path: Path) -> Declaration:
    """Run a model file, which may import its neighbours, and return its function `model`."""
    text = read_text(path)
    # Dataclasses look their module up by its name.
    module = ModuleType("nlceq_model")
    module.__file__, namespace = str(path), vars(module)
    neighbours = Neighbours(path.resolve().parent, module)
    with neighbours.importable(), _located(str(path)):
        exec(compile(text, str(path), "exec"), namespace)
    if not callable(namespace.get("model")):
        raise InputError(f"{path}: the file must define a function `model(m)`")
    return _FromFile(namespace["model"], neighbours)


class _FromFile:
    """A file's function `model`, which may import the file's neighbours as it runs."""

    def __init__(self, declare: Declaration, neighbours: Neighbours) -> None:
        self._declare, self._neighbours = declare, neighbours

    def __call__(self, builder: Builder) -> object:
        with self._neighbours.importable():
            return self._declare(builder)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._declare, name)


def _shown(source: str) -> str:
    bundled = Path(source).parent == Path(__file__).parent.parent / "library"
    return f'model "{Path(source).stem}"' if bundled else source


@contextmanager
def _located(source: str) -> Iterator[None]:
    try:
        yield
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == source]
        place = _shown(source)
        place += f", line {lines[-1]}" if lines and place == source else ""
        raise InputError(f"{place}: {_cause(error)}") from error


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, AttributeError) and isinstance(error.obj, Builder | Quantity):
        known = [name for name in dir(type(error.obj)) if not name.startswith("_")]
        dated = error.name in ("prev", "previous", "lag", "last", "past", "lead")
        return text + (f". {TIMING}" if dated else suggestion(error.name or "", known))
    if isinstance(error, NameError) and error.name in _FUNCTIONS:
        return f"{text}; add `from nlceq_hpc import {error.name}`"
    return text
