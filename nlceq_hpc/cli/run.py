"""`nlceq run`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options
from nlceq_hpc.exceptions import InputError, ToleranceMissed

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", default="rbc200", metavar="JOB", help=options.JOB_HELP)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: results/JOB")
    options.add_job_options(parser)
    options.add_workers(parser)
    parser.add_argument(
        "--tolerance",
        type=options.positive,
        help="refine the solution until its largest error is below this (default: 1e-4, unless the "
        "job fixes its grid). The run ends with its best round after a budget of 100 s, or of 600 s "
        "if a tolerance is given; --set target.seconds=S changes the budget",
    )
    parser.add_argument(
        "--strict",
        action="store_true",
        help=f"exit {ToleranceMissed.exit_code} if the tolerance is missed; the result is stored",
    )
    parser.add_argument("--resume", action="store_true", help="continue from DIR's checkpoint")
    parser.add_argument("--overwrite", action="store_true", help="replace what DIR holds")
    options.add_max_seconds(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="only rehearse, and project memory, time and ranks"
    )


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        if arguments.dry_run:
            _rehearse(arguments)
            return
        with work.stoppable(arguments.max_seconds, arguments.resume):
            from nlceq_hpc.api.solve import solve_job
            from nlceq_hpc.problem.defaults import treatment

            job = options.job_of(arguments)
            if arguments.strict and not treatment(job.settings).target.tolerance:
                raise InputError(
                    "--strict needs a tolerance, and this job has none: give --tolerance"
                )
            out = arguments.out or Path("results", job.name)
            solution = solve_job(
                job, work, out, arguments.resume, arguments.overwrite, arguments.max_seconds
            )
        print(solution, flush=True)
        work.note(f"the solution and its summary are in {out}")
        if arguments.strict and not (target := solution.summary["target"])["met"]:
            raise ToleranceMissed(f"the tolerance of {target['tolerance']:g} was not met")

    return options.led(main, arguments)


def _rehearse(arguments: argparse.Namespace) -> None:
    from nlceq_hpc.formats.tables import aligned
    from nlceq_hpc.run.dry_run import estimate

    job = options.job_of(arguments)
    print(aligned(estimate(job.model, job.settings, arguments.max_seconds)))
