"""`nlceq report`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options
from nlceq_hpc.cli.moments import add_premium, names_in
from nlceq_hpc.exceptions import InputError

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="the folder of a run or of a comparison")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/report.html")
    parser.add_argument(
        "--show",
        default="",
        metavar="NAMES",
        help="the variables, states and shocks to draw, separated by commas",
    )
    add_premium(parser)
    parser.add_argument("--figures", type=Path, metavar="DIR", help="save each figure there too")
    parser.add_argument("--format", choices=("pdf", "png"), help="of saved figures (default: pdf)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.format and not arguments.figures:
        raise InputError("--format is for saved figures: give --figures DIR too")

    def main(work: "Work") -> None:
        from nlceq_hpc.api.compare import write_report

        path = write_report(
            arguments.result,
            arguments.out,
            show=names_in(arguments.show),
            premia=arguments.premium,
            figures=arguments.figures,
            format=arguments.format or "pdf",
        )
        print(path)

    return options.led(main, arguments)
