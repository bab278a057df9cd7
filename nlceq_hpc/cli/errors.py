"""`nlceq errors`."""

import argparse
import json
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help=options.RESULT_HELP)
    options.add_set(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, as in summary.json")
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.api.solve import remeasure
        from nlceq_hpc.display.summary import error_rows
        from nlceq_hpc.formats.tables import aligned
        from nlceq_hpc.run.verdict import verdict
        from nlceq_hpc.solution.solution import load

        solution = load(arguments.result)
        errors = remeasure(solution, options.overrides(arguments), work)
        text = f"{aligned(error_rows(errors))}\n\n{verdict(solution, errors)}"
        print(json.dumps(errors, indent=2) if arguments.json else text)

    return options.led(main, arguments)
