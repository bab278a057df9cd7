"""`nlceq moments`."""

import argparse
import json
import re
import sys
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help=options.RESULT_HELP)
    add_premium(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print every figure as JSON")
    form.add_argument("--histogram", metavar="NAME", help="print a variable's histogram as CSV")
    parser.add_argument("--bins", type=options.at_least(1), default=40, help="of the histogram")
    suited = "default: suited to the model's memory"
    parser.add_argument("--histories", type=options.at_least(2), help=suited)
    parser.add_argument("--periods", type=options.at_least(2), help=suited)
    parser.add_argument("--burn", type=options.at_least(0), help=suited)
    parser.add_argument("--seed", type=options.at_least(0), default=0)
    options.add_workers(parser)


def names_in(text: str) -> list[str]:
    """Split at commas. One inside brackets is part of a name, as in x[1,2]."""
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text) if name.strip()]


def add_premium(parser: argparse.ArgumentParser) -> None:
    def pair(text: str) -> tuple[str, ...]:
        if len(names := names_in(text)) != 2:
            raise argparse.ArgumentTypeError(f"takes two names with a comma between, not {text}")
        return tuple(names)

    parser.add_argument(
        "--premium",
        type=pair,
        action="append",
        default=[],
        metavar="RISKY,SAFE",
        help="give the mean of one return less another's; repeatable",
    )


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.solution.long_run import display
        from nlceq_hpc.solution.long_run.ergodic import Ergodic
        from nlceq_hpc.solution.long_run.settling import Columns
        from nlceq_hpc.solution.solution import load

        solution, premia = load(arguments.result), arguments.premium
        columns = Columns(solution.policy)
        for name in filter(None, (arguments.histogram, *(n for pair in premia for n in pair))):
            columns.place(name)
        sizes = arguments.histories, arguments.periods, arguments.burn
        found = Ergodic(solution.policy, solution.domain, *sizes, arguments.seed, work)
        if arguments.histogram:
            found.histogram(arguments.histogram, arguments.bins).to_csv(sys.stdout)
        elif arguments.json:
            print(json.dumps(display.as_record(found, premia), indent=2))
        else:
            print(display.as_text(found, premia))

    return options.led(main, arguments)
