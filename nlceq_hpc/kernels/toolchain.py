"""Find the C compiler, and run it with strict arithmetic whatever flags the user gives."""

import contextlib
import functools
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

from nlceq_hpc.exceptions import NlceqError

_FIRST = ("-O2", "-fPIC", "-shared", "-w")
# A later flag does not undo these in every compiler, and with some of them GCC links in code that
# makes the whole process flush tiny numbers to zero. So they are left out.
_RELAXED = (
    *("-ffast-math", "-funsafe-math-optimizations", "-fassociative-math", "-freciprocal-math"),
    *("-ffinite-math-only", "-fno-signed-zeros", "-fno-honor-nans", "-fno-honor-infinities"),
    *("-fapprox-func", "-fsingle-precision-constant", "-mdaz-ftz", "-ftz", "-fast"),
)
_MODELS = ("-ffp-model=", "-fp-model=")


class CompilerError(NlceqError):
    """No working C compiler was found."""


def compiler_name() -> str:
    return os.environ.get("CC", "").strip() or "cc"


def user_flags() -> str:
    native = "-mcpu=native" if platform.machine() in ("arm64", "ppc64le") else "-march=native"
    return os.environ.get("NLCEQ_CFLAGS", native)


def target() -> str:
    """Describe the machine code that is wanted. Ranks that agree on it can share that code."""
    flags = user_flags()
    own = "native" in flags or "host" in flags.lower()
    return "\0".join([platform.machine(), flags, _processor() if own else ""])


def compiler_version() -> str:
    """Return what the compiler says about itself. Raise CompilerError if there is none."""
    return _version(tuple(_words("CC", compiler_name())), os.environ.get("PATH"))


def compiler_command() -> list[str]:
    program, *flags = _words("CC", compiler_name())
    flags += [*_FIRST, *_words("NLCEQ_CFLAGS", user_flags())]
    kept = [
        "-O3" if flag == "-Ofast" else flag
        for flag in flags
        if flag not in _RELAXED and not flag.startswith(_MODELS)
    ]
    # Intel's compilers are fast by default, and have a flag of their own to turn that off.
    precise = ["-fp-model=precise"] if "Intel" in compiler_version() else []
    return [program, *kept, "-fno-fast-math", *precise, "-ffp-contract=fast", "-fno-math-errno"]


def compiled(source: str) -> bytes:
    """Return the shared library that `source` compiles to."""
    command = compiler_command()
    with tempfile.TemporaryDirectory(prefix="nlceq-") as folder:
        code, output = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        code.write_text(source, encoding="utf-8")
        done = _run([*command, str(code), "-o", str(output), "-lm"])
        if done.returncode or not output.exists():
            raise CompilerError(f"{shlex.join(command)} failed:\n{done.stderr[:2000]}")
        return output.read_bytes()


def _words(variable: str, text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise CompilerError(
            f"the environment variable {variable} cannot be read: {error}"
        ) from None


@functools.cache
def _version(program: tuple[str, ...], _path: str | None) -> str:
    done = _run([*program, "--version"])
    return done.stdout + done.stderr


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise CompilerError(
            f'cannot run the C compiler "{command[0]}": {error.strerror}. '
            "Install gcc or clang, or name one in the environment variable CC"
        ) from None


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.processor()
