"""`nlceq run`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options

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
        help="raise horizon, grid and risk treatment until the largest error is below this",
    )
    parser.add_argument("--resume", action="store_true", help="continue from DIR's checkpoint")
    parser.add_argument("--overwrite", action="store_true", help="replace what DIR holds")
    options.add_max_seconds(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="only rehearse, and project memory, time and ranks"
    )


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.api.solve import solve_job
        from nlceq_hpc.formats.tables import aligned
        from nlceq_hpc.run.dry_run import estimate

        job = options.job_of(arguments)
        if arguments.dry_run:
            print(aligned(estimate(job.model, job.settings, arguments.max_seconds)))
            return
        out = arguments.out or Path("results", job.name)
        print(
            solve_job(job, work, out, arguments.resume, arguments.overwrite, arguments.max_seconds),
            flush=True,
        )
        work.note(f"the solution and its summary are in {out}")

    return options.led(main, arguments)
