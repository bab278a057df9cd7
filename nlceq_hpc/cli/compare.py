"""`nlceq compare`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help=f"{options.JOB_HELP}; or a run's folder")
    parser.add_argument("others", nargs="*", default=[], metavar="DIR", help="other runs' folders")
    parser.add_argument(
        "--methods",
        metavar="LIST",
        help="some of nlceq, time-iteration, first-order, second-order, third-order, "
        "piecewise-linear, value-iteration and projection, separated by commas",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default for a job: results/JOB-comparison"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace what DIR holds")
    parser.add_argument("--format", choices=("text", "csv", "markdown", "latex"), default="text")
    options.add_job_options(parser)
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.api.compare import compare_methods, compare_stored

        out, first = arguments.out, Path(arguments.job)
        if arguments.others or first.suffix == ".h5" or (first / "solution.h5").is_file():
            sources, overrides = [arguments.job, *arguments.others], options.overrides(arguments)
            found = compare_stored(
                sources, overrides, arguments.methods, work, out, arguments.overwrite
            )
        else:
            job = options.job_of(arguments)
            out = out or Path("results", f"{job.name}-comparison")
            found = compare_methods(job, arguments.methods, work, out, arguments.overwrite)
        text = repr(found) if arguments.format == "text" else found.table(arguments.format)
        print(text.rstrip("\n"), flush=True)
        if out:
            work.note(f"the solutions and tables are in {out}; `nlceq report {out}` draws them")

    return options.led(main, arguments)
