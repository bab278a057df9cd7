"""Compile C source once, keep it in a cache, and load it only if its arithmetic is right."""

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nlceq_hpc.exceptions import NlceqWarning
from nlceq_hpc.kernels import toolchain
from nlceq_hpc.kernels.self_test import first_fault
from nlceq_hpc.kernels.toolchain import CompilerError

_DIGEST = hashlib.sha256().digest_size
# Both are keyed by the compiler's name too, since a process may change it.
_loaded: dict[tuple[str, str], "Library"] = {}
_failed: set[tuple[str, str]] = set()


class Library:
    """A compiled C file. It pickles with its machine code, so other ranks need not compile."""

    compilations = 0

    def __init__(self, source: str, binary: bytes) -> None:
        self.source = source
        self.binary = binary
        self.functions = _open(binary)
        if fault := first_fault(self.functions):
            raise CompilerError(
                f'the C compiler "{toolchain.compiler_name()}" makes wrong code: {fault}. Turn '
                "off its fast floating point, or name gcc or clang in the environment variable CC"
            )

    def call(self, name: str, *arguments: Any) -> None:
        """Call a function with the addresses of arrays, whole numbers, and None for no address."""
        words = [
            ctypes.c_void_p(item.ctypes.data if isinstance(item, np.ndarray) else item)
            for item in arguments
        ]
        self.call_exactly(name, *words)

    def call_exactly(self, name: str, *words: Any) -> None:
        """Call with arguments in the types of `ctypes`. A function returns 1 if memory runs out."""
        if getattr(self.functions, name)(*words):
            raise MemoryError("no memory is left for compiled code")

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self.source, _key(self.source), self.binary)


def library(source: str) -> Library:
    """Return `source` compiled, with the types and functions of `simd.h` in scope."""
    key = _key(source), toolchain.compiler_name()
    if key not in _loaded:
        _loaded[key] = _cached(key[0], source)
    return _loaded[key]


def optional_library(source: str) -> Library | None:
    """The same for code that NumPy can stand in for: None, with a warning, if it cannot be had."""
    key = _key(source), toolchain.compiler_name()
    if key in _loaded or key not in _failed:
        try:
            return library(source)
        except CompilerError as error:
            if not any(name == key[1] for _, name in _failed):
                text = f"{str(error).splitlines()[0]}. Meanwhile NumPy evaluates, more slowly"
                warnings.warn(text, NlceqWarning, stacklevel=2)
            _failed.add(key)
    return None


@functools.cache
def c_source(name: str) -> str:
    """Return the text of a C file, given by its path inside the package."""
    return (Path(__file__).parent.parent / name).read_text(encoding="utf-8")


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NLCEQ_CACHE") or Path(home) / "nlceq-hpc")


def _receive(source: str, key: str, binary: bytes) -> Library:
    # A different key means a different processor, which needs its own machine code.
    if key == _key(source) and (key, toolchain.compiler_name()) not in _loaded:
        _loaded[key, toolchain.compiler_name()] = Library(source, binary)
    return library(source)


def _whole(source: str) -> str:
    head = f"#define OBJECT_HEAD {object.__basicsize__}\n"
    return head + c_source("kernels/simd.h") + c_source("kernels/self_test.c") + source


def _key(source: str) -> str:
    return _source_key(toolchain.target(), source)


@functools.lru_cache(maxsize=32)
def _source_key(target: str, source: str) -> str:
    return _digest(target, _whole(source))


def _digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:24]


def _cached(key: str, source: str) -> Library:
    try:
        maker = _digest(toolchain.compiler_version(), *toolchain.compiler_command())
    except CompilerError:
        # A machine with no compiler may use what any compiler made for it elsewhere.
        with contextlib.suppress(OSError):
            for path in sorted(cache_folder().glob(f"{key}-*.kernel")):
                if binary := _read(path):
                    return Library(source, binary)
        raise
    path = cache_folder() / f"{key}-{maker}.kernel"
    if binary := _read(path):
        return Library(source, binary)
    with _lock(path):
        if binary := _read(path):
            return Library(source, binary)
        made = Library(source, toolchain.compiled(_whole(source)))
        Library.compilations += 1
        with contextlib.suppress(OSError):  # the cache only saves time
            path.write_bytes(hashlib.sha256(made.binary).digest() + made.binary)
    return made


def _read(path: Path) -> bytes | None:
    """Return a cached binary, unless it is missing or was written only in part."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    binary = data[_DIGEST:]
    return binary if hashlib.sha256(binary).digest() == data[:_DIGEST] else None


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            fcntl.flock(stack.enter_context(open(path, "ab")), fcntl.LOCK_EX)
        yield


def _open(binary: bytes) -> ctypes.CDLL:
    """Load from a private copy, so that thousands of ranks do not share one file."""
    problem = None
    # Some sites mount the temporary folder without the right to execute.
    for folder in (None, cache_folder(), Path.cwd()):
        prefix = f"nlceq-{hashlib.sha256(binary).hexdigest()[:16]}-"
        try:
            with tempfile.NamedTemporaryFile(prefix=prefix, suffix=".so", dir=folder) as file:
                file.write(binary)
                file.flush()
                return ctypes.CDLL(file.name)
        except OSError as error:
            problem = problem or error
    raise CompilerError(f"cannot load compiled code: {problem}. Set TMPDIR to a writable folder")
