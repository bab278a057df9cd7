"""Install the peers, and run a runner in its own environment, on one core."""

import contextlib
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

BENCHMARKS = Path(__file__).resolve().parents[1]
PACKAGES = {"casadi": ["casadi"], "econpizza": ["econpizza"], "dolo": ["dolo"]}
PEERS = (*PACKAGES, "dynare", "tasmanian")
_PATIENCE = (
    10  # seconds on the wall for each of the processor's, when other work shares the machine
)
_ONE_THREAD = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"),
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "JAX_PLATFORMS": "cpu",
}


class NoResult(Exception):
    """A tool gave no answer. The message goes in its row."""


class Missing(NoResult):
    """The tool is not installed, or was stopped at its time limit: nothing is wrong with it."""


@functools.cache
def interpreter(tool):
    if tool == "dynare" and not shutil.which("octave"):
        raise Missing(
            "not installed: `apt install dynare octave libopenblas0`, or `brew install dynare`"
        )
    if tool not in PACKAGES:
        return sys.executable
    folder, wanted = BENCHMARKS / ".peers" / tool, " ".join(PACKAGES[tool])
    python, stamp = folder / "bin" / "python", folder / "installed.txt"
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"installing {wanted} in {folder}", file=sys.stderr)
        for command in (
            [sys.executable, "-m", "venv", folder],
            [python, "-m", "pip", "install", "--quiet", *PACKAGES[tool]],
        ):
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise Missing(f"could not be installed: {_last_line(done.stderr)}")
        stamp.write_text(wanted)
    return python


def run(kind, tool, request, limit):
    """Return what peer_runners/KIND_TOOL.py reports, given `limit` s of processor time."""
    command = [interpreter(tool), BENCHMARKS / "peer_runners" / f"{kind}_{tool}.py"]
    with tempfile.TemporaryDirectory(prefix="nlceq-peer-") as folder:
        Path(folder, "request.json").write_text(json.dumps(request, default=np.ndarray.tolist))
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | _ONE_THREAD | {"NLCEQ_CACHE": folder},  # so that we compile too
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            process_group=0,
            preexec_fn=_use_one_core,
        )
        try:
            messages = _wait(process, limit)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.communicate()
        if process.returncode:
            print(messages[-2000:], file=sys.stderr)
            raise NoResult(f"failed: {_last_line(messages)}")
        return json.loads(Path(folder, "result.json").read_text())


def _wait(process, limit):
    """Return what the process wrote. RLIMIT_CPU would coarsen its clock to the kernel's ticks."""
    began = time.monotonic()
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=1)[1]
        spent = waited = time.monotonic() - began
        with contextlib.suppress(OSError):
            ticks = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:15]
            spent = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
        if spent > limit or waited > _PATIENCE * limit:
            raise Missing(f"no answer in {limit} s, set-up included")


def _use_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _last_line(text):
    return (text.strip().splitlines() or ["no message"])[-1][:200]
