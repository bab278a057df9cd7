"""Print a SLURM batch script for a job."""

import argparse
import re
import shlex
import sys
from pathlib import Path

from nlceq_hpc.bundle import bundled_folder
from nlceq_hpc.cli import mpi_probe, options
from nlceq_hpc.exceptions import InputError

# For each template: the default number of ranks, and of minutes.
TEMPLATES = {
    "one-machine": (16, 60),
    "many-machines": (2048, 60),
    "requeue": (128, 240),
    "sweep": (4, 60),
    "scaling": (128, 120),
}
_WARNING_SECONDS = 120
# --wait ends the step if a rank dies. --kill-on-bad-exit would too, but it would also turn
# the exit code 75 of a clean stop into that of a killed task.
_SRUN = 'srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=60'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("template", choices=TEMPLATES, help="the kind of batch script")
    parser.add_argument("job", metavar="JOB", help=options.JOB_HELP)
    options.add_job_options(parser)
    parser.add_argument("--out", metavar="DIR", help="the results' folder (default: results/JOB)")
    parser.add_argument("--ranks", type=int, metavar="N", help="cores for each run")
    parser.add_argument("--time", help="the time limit, as minutes or [DAYS-]HOURS:MM:SS")
    parser.add_argument("--vary", metavar="KEY=A,B,C", help="the settings of a sweep")


def run(arguments: argparse.Namespace) -> int:
    template = bundled_folder("slurm") / f"{arguments.template}.sbatch"
    fields = _fields(arguments)
    # One pass, so that braces in the user's own text are left alone.
    print(re.sub(r"{{(\w+)}}", lambda field: fields[field[1]], template.read_text()), end="")
    return 0


def _fields(arguments: argparse.Namespace) -> dict[str, str]:
    """Return the templates' fields, each safe to put in a shell script."""
    ranks, minutes = TEMPLATES[arguments.template]
    ranks = ranks if arguments.ranks is None else arguments.ranks
    if ranks < 1:
        raise InputError(f"--ranks must be at least 1, not {ranks}")
    time = arguments.time or str(minutes)
    warning = min(_WARNING_SECONDS, _seconds(time) // 4)
    if (arguments.template == "sweep") != bool(arguments.vary):
        raise InputError("the sweep template, and no other, takes --vary KEY=A,B,C")
    settings = _settings(arguments.vary) if arguments.vary else []
    name = _checked_job(arguments, settings)
    changes = [word for change in arguments.set for word in ("--set", change)]
    changes += [word for macro in arguments.define for word in ("--define", macro)]
    changes += ["--solver", arguments.solver] if arguments.solver else []
    rank_counts = sorted({max(1, ranks >> halvings) for halvings in range(8)})
    return {
        "name": re.sub(r"[^\w.-]", "_", name, flags=re.ASCII),
        "ranks": str(ranks),
        "rank_counts": " ".join(map(str, rank_counts)),
        "time": time,
        "warning": str(warning),
        "directory": shlex.quote(str(Path.cwd())),
        "out": shlex.quote(str(Path(arguments.out or f"results/{name}").absolute())),
        "python": shlex.quote(sys.executable),
        "run": shlex.join([sys.executable, "-m", "nlceq_hpc", "run", arguments.job, *changes]),
        "srun": _SRUN,
        "mpi": "" if arguments.template in ("one-machine", "sweep") else _mpi_line(),
        "count": str(len(settings)),
        "settings": "\n    ".join(map(shlex.quote, settings)),
    }


def _checked_job(arguments: argparse.Namespace, sweep: list[str]) -> str:
    """Return the job's name. A mistake is better found now than after hours in the queue."""
    from nlceq_hpc.model.expressions import building

    for extra in [[setting] for setting in sweep] or [[]]:
        changed = argparse.Namespace(**vars(arguments) | {"set": [*arguments.set, *extra]})
        with building():
            job = options.job_of(changed)
            job.model()
    return job.name


def _seconds(time: str) -> int:
    match = re.fullmatch(r"(\d+)|(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", time, re.ASCII)
    parts = match.groups("0") if match else ()
    seconds = sum(int(part) * unit for part, unit in zip(parts, (60, 86400, 3600, 60, 1)))
    if seconds < 60:
        raise InputError(
            f'--time must be a minute or more, as minutes or [DAYS-]HOURS:MM:SS, not "{time}"'
        )
    return seconds


def _settings(vary: str) -> list[str]:
    """Split KEY=A,B,C into settings, at the commas outside brackets and quotes."""
    key, _, listed = vary.partition("=")
    values, depth = [""], 0
    for piece in re.findall(r"\"[^\"]*\"|'[^']*'|.", listed, re.DOTALL):
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == "," and not depth:
            values.append("")
        else:
            values[-1] += piece
    if depth or not key.strip() or not all(value.strip() for value in values):
        raise InputError(f'--vary must look like model.parameters.gamma=0.25,0.5, not "{vary}"')
    return [f"{key.strip()}={value.strip()}" for value in values]


def _mpi_line() -> str:
    """Return the line that tells srun how to start this installation's MPI library."""
    try:
        library = mpi_probe.library_version()
    except mpi_probe.ProbeError:
        print("note: no MPI library loads here; see `nlceq doctor`", file=sys.stderr)
        return "# Load your MPI module here, and set SLURM_MPI_TYPE if your site needs it."
    if "CRAY" in library.upper():
        return "# Cray MPICH works with the site's default for srun --mpi."
    kind = "pmix" if "Open MPI" in library else "pmi2"
    return f'export SLURM_MPI_TYPE="${{SLURM_MPI_TYPE:-{kind}}}"'
