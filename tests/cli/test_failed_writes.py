"""Output that cannot be written ends in a message and an exit code, and loses no finished work."""

import io
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from nlceq_hpc.cli.main import main

STORED = Path(__file__).parents[1] / "data" / "release_2" / "solutions" / "first_order"
QUICK = ["--set", "grid.degree=2", "--set", "errors.points=10", "--set", "horizon.periods=30"]
FULL = "nlceq: error: cannot write to standard output: No space left on device\n"

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")


@pytest.mark.parametrize(
    "words",
    [
        ["simulate", STORED],
        ["irf", STORED, "--periods", 1],
        ["path", "growth"],
        ["check", "growth"],
        ["run", "growth", *QUICK],
        ["list"],
        ["run", "--help"],
        ["--version"],
    ],
    ids=lambda words: words[0],
)
def test_a_full_disk_under_standard_output_is_named(nlceq, monkeypatch, words):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        done = nlceq(*words)
    assert done.status == 1 and done.err.endswith(FULL)
    assert Path("results/growth/solution.h5").exists() == (words[:2] == ["run", "growth"])


@pytest.mark.parametrize(
    ("ending", "cause"), [(">/dev/full", "No space left on device"), (">&-", "it is closed")]
)
def test_python_adds_nothing_as_it_exits(ending, cause):
    command = ["sh", "-c", f'"$0" -m nlceq_hpc --version {ending}', sys.executable]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, f"{FULL.rpartition(': ')[0]}: {cause}\n")


def test_a_run_outlives_the_reader_of_its_progress(nlceq, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", pipe)
        assert nlceq("run", "growth", *QUICK, "--out", "run").status == 0
    assert Path("run/solution.h5").exists()


def test_a_terminal_without_dashes_gets_hyphens(monkeypatch):
    monkeypatch.setattr("nlceq_hpc.cli.listing.run", lambda _: print("é –") or 0)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "latin-1"))
    assert main(["list"]) == 0 and stream.buffer.getvalue() == b"\xe9 -\n"


def test_a_pipe_is_written_to_and_not_replaced(nlceq):
    os.mkfifo("pipe")
    with ThreadPoolExecutor(1) as pool:
        read = pool.submit(Path("pipe").read_bytes)
        assert nlceq("export", STORED, "--out", "pipe", "--overwrite").status == 0
        assert read.result(30).startswith(b"MATLAB")
    assert stat.S_ISFIFO(os.stat("pipe").st_mode)


@pytest.mark.parametrize(
    "words", [["export", STORED, "--out"], ["run", "growth", "--out"], ["init"]]
)
def test_a_name_too_long_is_bad_input(nlceq, words):
    done = nlceq(*words, "x" * 300)
    assert done.status == 2 and "name too long" in done.err
