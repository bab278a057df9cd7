"""A compiler's fast floating point must be turned off, or else caught."""

import ctypes
import math
import shutil
import subprocess
import sys

import numpy as np
import pytest

from nlceq_hpc.kernels.compiler import CompilerError, Library, library

SOURCE = "double exponential(double x) { return vexp(all(x))[0]; }"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NLCEQ_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def exponential(x, source=SOURCE):
    function = library(source).functions.exponential
    function.restype = ctypes.c_double
    return function(ctypes.c_double(x))


def wrapper(folder, line):
    path = folder / "wrapped-cc"
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)
    return str(path)


@pytest.mark.parametrize("compiler", ["cc", "clang", "icx"])
@pytest.mark.parametrize(
    "flags", ["-Ofast", "-ffast-math", "-ffinite-math-only -fassociative-math"]
)
def test_fast_flags_are_overruled(compiler, flags, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("NLCEQ_CFLAGS", flags)
    assert exponential(0.3) == pytest.approx(math.exp(0.3), rel=1e-15)
    assert np.float64(1e-308) / 1e10 > 0, "the process now flushes tiny numbers to zero"


def test_a_compiler_that_is_fast_by_default_is_made_strict(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", wrapper(tmp_path, 'exec cc -ffast-math "$@"'))
    assert exponential(0.3) == pytest.approx(math.exp(0.3), rel=1e-15)


@pytest.mark.parametrize(
    ("flags", "fault"),
    [("-ffast-math", "exp(0.3) is 1, not 1.3498"), ("-ffinite-math-only", "nan")],
)
def test_a_compiler_that_stays_fast_is_refused(flags, fault, cache, tmp_path, monkeypatch):
    """In processes of their own, since such code may change how the processor rounds."""
    monkeypatch.setenv("CC", wrapper(tmp_path, f'exec cc "$@" {flags}'))
    code = f"from nlceq_hpc.kernels.compiler import library; library({SOURCE!r})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "makes wrong code" in done.stderr and fault in done.stderr
    assert not any(path.stat().st_size for path in cache.iterdir())


def test_the_cache_tells_versions_and_flags_apart(cache, tmp_path, monkeypatch):
    def compilations(version, flags):
        (folder := tmp_path / str(len(list(tmp_path.iterdir())))).mkdir()
        wrapper(folder, f'[ "$1" = --version ] && echo {version} || exec {real} "$@"')
        with monkeypatch.context() as patch:
            patch.setenv("PATH", str(folder), prepend=":")
            patch.setenv("CC", "wrapped-cc")
            patch.setenv("NLCEQ_CFLAGS", flags)
            patch.setattr("nlceq_hpc.kernels.compiler._loaded", {})
            before = Library.compilations
            library(SOURCE)
            return Library.compilations - before

    real = shutil.which("cc")
    cases = [("1.0", "-O1"), ("1.0", "-O1"), ("2.0", "-O1"), ("2.0", "-O2")]
    assert [compilations(*case) for case in cases] == [1, 0, 1, 1]


def test_a_machine_with_no_compiler_uses_a_cache_filled_elsewhere(monkeypatch):
    source = SOURCE + " /* only here */"
    library(source)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert exponential(0.3, source) == pytest.approx(math.exp(0.3), rel=1e-15)
    with pytest.raises(CompilerError, match="no-such-compiler"):
        library(SOURCE + " /* never compiled */")
