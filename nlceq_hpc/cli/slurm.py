"""Print a SLURM batch script for a job."""

import argparse
import re
import shlex
import sys
from pathlib import Path

from nlceq_hpc.cli import mpi_probe, options, sweep
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.runtime.bundle import bundled_folder

# For each template: the default number of ranks, and of minutes.
TEMPLATES = {
    "one-machine": (16, 60),
    "many-machines": (2048, 60),
    "requeue": (128, 240),
    "many-points": (256, 240),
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
    sweep.add_points(parser)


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
    settings = _array_settings(arguments)
    name, command = _checked_job(arguments, settings), ["run", arguments.job]
    if arguments.template == "many-points":
        name, command = f"{name}-sweep", ["sweep", arguments.job, *_point_words(arguments, ranks)]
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
        "run": shlex.join([sys.executable, "-m", "nlceq_hpc", *command, *changes]),
        "srun": _SRUN,
        "mpi": "" if arguments.template in ("one-machine", "sweep") else _mpi_line(),
        "count": str(len(settings)),
        "settings": "\n    ".join(map(shlex.quote, settings)),
    }


def _array_settings(arguments: argparse.Namespace) -> list[str]:
    """Return a setting for each task of the sweep template, and refuse points given to others."""
    if arguments.template == "many-points":
        return []
    if len(arguments.vary) != (arguments.template == "sweep"):
        raise InputError(
            "the sweep template takes --vary KEY=A,B,C once; many-points takes several, "
            "and the others none"
        )
    if arguments.points or arguments.group > 1:
        raise InputError("only the many-points template takes --points and --group")
    from nlceq_hpc.sweeps.points import job_key

    listed = map(sweep.listed_values, arguments.vary)
    return [f"{job_key(key)}={value}" for key, values in listed for value in values]


def _point_words(arguments: argparse.Namespace, ranks: int) -> list[str]:
    from nlceq_hpc.model.expressions import building
    from nlceq_hpc.parallel.leader import check_group
    from nlceq_hpc.sweeps.point_task import Moments
    from nlceq_hpc.sweeps.sweep import checked_model

    check_group(arguments.group, ranks)
    with building():
        checked_model(options.job_of(arguments), sweep.points_of(arguments), Moments())
    words = [f"--vary={vary}" for vary in arguments.vary] + [f"--group={arguments.group}"]
    return words + [f"--points={arguments.points}"] * bool(arguments.points)


def _checked_job(arguments: argparse.Namespace, settings: list[str]) -> str:
    """Return the job's name. A mistake is better found now than after hours in the queue."""
    from nlceq_hpc.model.expressions import building

    for extra in [[setting] for setting in settings] or [[]]:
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
    line = f'export SLURM_MPI_TYPE="${{SLURM_MPI_TYPE:-{kind}}}"'
    return f"{line}\n{_intel_line()}" if "Intel" in library else line


def _intel_line() -> str:
    """Intel MPI talks to srun only through SLURM's own library, which it must be told of."""
    if found := mpi_probe.slurm_pmi_library():
        return f"export I_MPI_PMI_LIBRARY=${{I_MPI_PMI_LIBRARY:-{shlex.quote(str(found))}}}"
    print("note: Intel MPI needs I_MPI_PMI_LIBRARY, and no libpmi2.so was found", file=sys.stderr)
    return ': "${I_MPI_PMI_LIBRARY:?Intel MPI needs the path of the libpmi2.so of SLURM}"'
