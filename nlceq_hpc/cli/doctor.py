"""Check the installation, and say how to mend what is wrong."""

import argparse
import importlib.util
import os
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass

from nlceq_hpc.cli import mpi_probe
from nlceq_hpc.cli.mpi_probe import ProbeError
from nlceq_hpc.parallel import is_leader, usable_cores
from nlceq_hpc.parallel.launch import announced_launch, world
from nlceq_hpc.parallel.threads import THREAD_VARIABLES

# Each trial runs in its own process, since a broken compiled library may crash on import.
_COMPILER_TRIAL = """
import os, tempfile
from nlceq_hpc.kernels import compiler, toolchain
with tempfile.TemporaryDirectory() as os.environ["NLCEQ_CACHE"]:
    assert compiler.library("int twice(int x) { return 2 * x; }").functions.twice(21) == 42
version = toolchain.compiler_version().partition("\\n")[0] or toolchain.compiler_name()
print(version, "compiles code whose arithmetic agrees with NumPy's")
"""
_TASMANIAN_TRIAL = """
from nlceq_hpc.approximation.grids.tasmanian import load_tasmanian
tasmanian = load_tasmanian()
assert tasmanian.makeGlobalGrid(2, 0, 2, "level", "clenshaw-curtis").getNumPoints() == 13
print("version", tasmanian.__version__, "builds a Smolyak grid")
"""
_IPOPT_TRIAL = """
import cyipopt
class Parabola:
    objective = staticmethod(lambda x: (x[0] - 3) ** 2)
    gradient = staticmethod(lambda x: 2 * (x - 3))
problem = cyipopt.Problem(n=1, m=0, problem_obj=Parabola())
problem.add_option("print_level", 0)
problem.add_option("sb", "yes")
assert abs(problem.solve([0.0])[0][0] - 3) < 1e-6
print("version", ".".join(map(str, cyipopt.IPOPT_VERSION)), "solves a small problem")
"""


@dataclass(frozen=True)
class Finding:
    """`status` is "ok", "note" for what limits but does not break a run, or "FAILED"."""

    status: str
    text: str
    remedy: str = ""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def run(arguments: argparse.Namespace) -> int:
    world()  # under a launcher that does not match the library, this raises
    if not is_leader():
        return 0
    checks: dict[str, Callable[[], Finding]] = {
        "C compiler": _compiler,
        "Kernel cache": _cache,
        "Tasmanian": _tasmanian,
        "IPOPT": _ipopt,
        "Octave": _octave,
        "MPI": _mpi,
        "Threads": _threads,
    }
    failures = 0
    for name, check in checks.items():
        finding = check()
        failures += finding.status == "FAILED"
        print(f"{finding.status:<7}{name:<14}{finding.text}", flush=True)
        if finding.remedy:
            print(f"{'':<21}To mend: {finding.remedy}", flush=True)
    print(f"{failures} of {len(checks)} checks failed." if failures else "Ready to run.")
    return 1 if failures else 0


def _trial(code: str, remedy: str) -> Finding:
    try:
        return Finding("ok", mpi_probe.output_of([sys.executable, "-c", code]).splitlines()[-1])
    except ProbeError as error:
        return Finding("FAILED", str(error), remedy)


def _compiler() -> Finding:
    return _trial(_COMPILER_TRIAL, "install gcc or clang (or load its module), or name one in CC")


def _tasmanian() -> Finding:
    remedy = "pip install --force-reinstall --no-cache-dir --no-deps Tasmanian (it needs g++)"
    return _trial(_TASMANIAN_TRIAL, remedy)


def _ipopt() -> Finding:
    from nlceq_hpc.paths.ipopt.installation import HOW_TO_INSTALL

    if importlib.util.find_spec("cyipopt") is None:
        text = "not installed, so a node that Newton's method cannot solve has no second try"
        return Finding("note", text, HOW_TO_INSTALL)
    remedy = f"load the IPOPT that your cyipopt was built against, or {HOW_TO_INSTALL}"
    return _trial(_IPOPT_TRIAL, remedy)


def _octave() -> Finding:
    from nlceq_hpc.model.dynare.octave.process import INSTALL, find_octave

    limit = 'so model.matlab = "octave" cannot run the MATLAB of a Dynare file'
    if (octave := find_octave()) is None:
        return Finding("note", f"not installed, {limit}", INSTALL)
    try:
        version = mpi_probe.output_of([octave, "--norc", "--quiet", "--eval", "disp(version)"])
    except ProbeError as error:
        return Finding("note", f"{octave} fails ({error}), {limit}", INSTALL)
    return Finding("ok", f"version {version.strip()} runs a line of code")


def _cache() -> Finding:
    from nlceq_hpc.kernels.compiler import cache_folder

    folder = cache_folder().absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if nearest.is_dir() and os.access(nearest, os.W_OK):
        return Finding("ok", str(folder))
    text = f"{folder} cannot be written, so every run compiles again"
    return Finding("note", text, "set NLCEQ_CACHE to a writable folder")


def _mpi() -> Finding:
    install = 'load your site\'s MPI module, or pip install "nlceq-hpc[mpich]"'
    if (ranks := world()) and (launch := announced_launch()):
        return Finding("ok", f"{launch.launcher} started {ranks.size} ranks that see each other")
    try:
        library = " ".join(mpi_probe.library_version().splitlines()[0].split(",")[0].split())
    except ProbeError as error:
        return Finding("note", f"no library ({error}); --workers needs none", install)
    mpirun = mpi_probe.find_mpirun()
    if mpirun is None:
        remedy = "under SLURM, check with `srun -n 2 nlceq doctor`; otherwise " + install
        return Finding("note", f"{library}, but no mpirun", remedy)
    problem = _launch_problem(mpirun)
    if problem is None:
        return Finding("ok", f"{library}; {mpirun} starts 2 ranks that see each other")
    own = mpi_probe.own_mpirun()
    if own and own != mpirun and _launch_problem(own) is None:
        remedy = f"use {shlex.quote(own)}, which works; activating the environment selects it"
        return Finding("note", f"{library}; {problem}", remedy)
    remedy = "put that library's mpirun first on PATH, or choose the library with MPI4PY_LIBMPI"
    return Finding("FAILED", f"{library}; {problem}", remedy)


def _launch_problem(mpirun: str) -> str | None:
    try:
        seen = mpi_probe.ranks_seen([mpirun])
    except ProbeError as error:
        return f"{mpirun} fails: {error}"
    return None if seen == [2, 2] else f"{mpirun} starts tasks that each believe they are alone"


def _threads() -> Finding:
    cores = usable_cores()
    asked = [f"{name}={os.environ[name]}" for name in THREAD_VARIABLES if name in os.environ]
    text = f"{cores} of {os.cpu_count()} cores usable; a run holds BLAS to each rank's share"
    text += f" ({', '.join(asked)})" if asked else ""
    promised = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if promised.isdigit() and int(promised) > cores:
        remedy = f"pass --cpus-per-task={promised} to srun as well as to sbatch"
        return Finding("note", f"{text}, but SLURM allots {promised} to a task", remedy)
    return Finding("ok", text)
