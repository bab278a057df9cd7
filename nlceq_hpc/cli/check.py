"""`nlceq check`."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help=options.JOB_HELP)
    options.add_job_options(parser)


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.run.check_model import diagnose

        job = options.job_of(arguments)
        model = job.model()
        # The notes come first, since they may explain why the rest fails.
        for note in model.notes:
            work.note(f"note: {note}")
        for section in diagnose(replace(model, notes=()), job.settings, work):
            print(section, end="\n\n", flush=True)

    return options.led(main, arguments)
