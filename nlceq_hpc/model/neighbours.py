"""Let a model file import the modules beside it, as they are now, and keep them to itself.

Python keeps one module of each name for the whole process, and trusts bytecode that is as old, to
the second, as its source. Either would hand a model another calibration than its own.
"""

import contextlib
import importlib
import os
import site
import sys
import sysconfig
import threading
import weakref
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TextIO

from nlceq_hpc.runtime.turns import in_turn

# The source of each neighbour that the user's program imported itself, when it was first met.
_first_met: weakref.WeakKeyDictionary[ModuleType, bytes] = weakref.WeakKeyDictionary()


class Neighbours:
    """The modules of one reading of a model file. It is also the finder that imports them.

    The standard library and installed packages come first; then folders that the file adds to
    `sys.path`; then its own folder; then the rest of `sys.path`.
    """

    def __init__(self, folder: Path, main: ModuleType) -> None:
        self._folder, self._modules = str(folder), {main.__name__: main}
        self._own, self._added = {main.__name__}, list[str]()
        self._usual: list[str] = []
        self._thread: int | None = None
        self._shadowed = self._same_names()

    def _same_names(self) -> set[str]:
        """Name the modules that the process holds, and that a neighbour should stand in for."""
        with in_turn():
            importlib.invalidate_caches()
            try:
                names = {name.removesuffix(".py") for name in os.listdir(self._folder)}
            except OSError:
                return set()
            held = {name: sys.modules.get(name) for name in names - {"__main__", "nlceq_hpc"}}
            return {name for name, module in held.items() if module and self._hides(name, module)}

    def _hides(self, name: str, module: ModuleType) -> bool:
        theirs = getattr(module, "__spec__", None)
        own = theirs and self._preferred(PathFinder.find_spec(name, [self._folder]), theirs)
        if not own or not theirs:
            return False
        if _locations(own) != _locations(theirs):
            return True
        # The program's own import of this very file stands, with any changes that it made to it.
        parts = [m for key, m in list(sys.modules.items()) if key.partition(".")[0] == name and m]
        sources = {part: _source(part) for part in parts}
        return sources != {
            part: _first_met.setdefault(part, text) for part, text in sources.items()
        }

    @contextlib.contextmanager
    def importable(self) -> Iterator[None]:
        """Run the file's code within this. What it prints goes to standard error: it is no data."""
        with in_turn(), contextlib.redirect_stdout(_Diverted(sys.stdout)):
            hidden = _take(self._shadowed | self._own)
            sys.modules.update(self._modules)
            self._usual, self._thread = list(sys.path), threading.get_ident()
            sys.path[:0] = self._added
            sys.meta_path.insert(0, self)
            try:
                yield
            finally:
                sys.meta_path.remove(self)
                self._added, self._thread = self._new_folders(), None
                sys.path[:] = self._usual
                self._modules = _take(self._own)
                sys.modules.update(hidden)

    def _new_folders(self) -> list[str]:
        return [entry for entry in sys.path if entry not in self._usual]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if threading.get_ident() != self._thread:
            return None
        if path is not None:
            found = PathFinder.find_spec(name, path) if _top(name) in self._own else None
        elif found := PathFinder.find_spec(name, [*self._new_folders(), self._folder]):
            others = [x for x in sys.meta_path if not isinstance(x, Neighbours)]
            usual = next(filter(None, (finder.find_spec(name, None) for finder in others)), None)
            found = self._preferred(found, usual)
        if found is None:
            return None
        self._own.add(_top(name))
        if found.submodule_search_locations is not None:  # or else it would follow sys.path
            found.submodule_search_locations = list(found.submodule_search_locations)
        if isinstance(found.loader, SourceFileLoader):
            found.loader = _FromSource(found.loader.name, found.loader.path)
        return found

    @staticmethod
    def _preferred(own: ModuleSpec | None, other: ModuleSpec | None) -> ModuleSpec | None:
        """As in Python, a bare folder gives way to any real module of its name."""
        if own and other and (_is_installed(other) or (other.origin and not own.origin)):
            return None
        return own


class _FromSource(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _Diverted:
    """Standard error for the thread that made it, and `usual` for every other."""

    def __init__(self, usual: TextIO) -> None:
        self._usual, self._thread = usual, threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr if threading.get_ident() == self._thread else self._usual, name)


def _top(name: str) -> str:
    return name.partition(".")[0]


def _take(packages: set[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if _top(name) in packages}


def _source(module: ModuleType) -> bytes:
    try:
        return Path(module.__file__ or "").read_bytes()
    except (OSError, AttributeError):
        return b""


def _locations(spec: ModuleSpec) -> list[Path]:
    places = [spec.origin] if spec.origin else spec.submodule_search_locations or ()
    return [Path(place).resolve() for place in places]


def _is_installed(spec: ModuleSpec) -> bool:
    if spec.origin in ("built-in", "frozen"):
        return True
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(
        place.is_relative_to(Path(root).resolve()) or "site-packages" in place.parts
        for place in _locations(spec)
        for root in roots
    )
