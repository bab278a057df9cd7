"""`nlceq path`."""

import argparse
import sys
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help=options.JOB_HELP)
    parser.add_argument(
        "--states",
        metavar="FILE",
        help="a CSV file, a state to a row (default: the steady state, or the model's scenario)",
    )
    parser.add_argument("--all-periods", action="store_true", help="print the whole paths")
    parser.add_argument(
        "--shocks",
        metavar="FILE",
        help="a CSV file of foreseen shocks, a row for each period from 0, or with a `period` column",
    )
    options.add_job_options(parser)
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.cli.read_csv import read_shocks, read_states
        from nlceq_hpc.run.solve_paths import path_table

        job = options.job_of(arguments)
        model = job.model()
        states = arguments.states and read_states(arguments.states, model)
        shocks = arguments.shocks and read_shocks(arguments.shocks, model)
        path_table(model, job.settings, states, shocks, arguments.all_periods, work).to_csv(
            sys.stdout
        )

    return options.led(main, arguments)
