"""Compile C source once, keep it in a cache keyed by its content, and load it."""

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nlceq_hpc.exceptions import NlceqError

_DIGEST = hashlib.sha256().digest_size
_loaded: dict[str, "Library"] = {}


class CompilerError(NlceqError):
    """No working C compiler was found."""


class Library:
    """A compiled C file. It pickles with its machine code, so other ranks need not compile."""

    compilations = 0

    def __init__(self, source: str, binary: bytes) -> None:
        self.source = source
        self.binary = binary
        self.functions = _open(binary)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self.source, _key(self.source), self.binary)


def library(source: str) -> Library:
    """Return `source` compiled, with the vector types and functions of `simd.h` in scope."""
    key = _key(source)
    if key not in _loaded:
        _loaded[key] = Library(source, _cached(key, source))
    return _loaded[key]


@functools.cache
def c_source(name: str) -> str:
    """Return the text of a C file, given by its path inside the package."""
    return (Path(__file__).parent.parent / name).read_text(encoding="utf-8")


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NLCEQ_CACHE") or Path(home) / "nlceq-hpc")


def compiler_command() -> list[str]:
    native = "-mcpu=native" if platform.machine() in ("arm64", "ppc64le") else "-march=native"
    flags = shlex.split(os.environ.get("NLCEQ_CFLAGS", native))
    common = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared", "-w"]
    return [*shlex.split(os.environ.get("CC") or "cc"), *common, *flags]


def _receive(source: str, key: str, binary: bytes) -> Library:
    # A different key means a different processor, which needs its own machine code.
    if key == _key(source) and key not in _loaded:
        _loaded[key] = Library(source, binary)
    return library(source)


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.processor()


def _key(source: str) -> str:
    return _digest(os.environ.get("NLCEQ_CFLAGS") or _processor(), source)


@functools.lru_cache(maxsize=32)
def _digest(target: str, source: str) -> str:
    parts = [platform.machine(), target, c_source("kernels/simd.h"), source]
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]


def _cached(key: str, source: str) -> bytes:
    path = cache_folder() / f"{key}.kernel"
    if binary := _read(path):
        return binary
    with _lock(path):
        if binary := _read(path):
            return binary
        binary = _compile(source)
        with contextlib.suppress(OSError):  # the cache only saves time
            path.write_bytes(hashlib.sha256(binary).digest() + binary)
    return binary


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


def _compile(source: str) -> bytes:
    command = compiler_command()
    with tempfile.TemporaryDirectory(prefix="nlceq-") as folder:
        code, output = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        code.write_text(c_source("kernels/simd.h") + source, encoding="utf-8")
        try:
            arguments = [*command, str(code), "-o", str(output), "-lm"]
            done = subprocess.run(arguments, capture_output=True, text=True)
        except OSError as error:
            raise CompilerError(
                f'cannot run the C compiler "{command[0]}": {error.strerror}. '
                "Install gcc or clang, or name one in the environment variable CC"
            ) from None
        if done.returncode:
            raise CompilerError(f"{shlex.join(command)} failed:\n{done.stderr[:2000]}")
        Library.compilations += 1
        return output.read_bytes()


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
