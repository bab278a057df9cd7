"""`nlceq moments`."""

import argparse
import json
import re
import sys
from typing import TYPE_CHECKING, Any

from nlceq_hpc.cli import options
from nlceq_hpc.exceptions import InputError, NumericalError

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help=options.RESULT_HELP)
    add_premium(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print every figure as JSON")
    form.add_argument("--latex", action="store_true", help="print the tables as LaTeX")
    form.add_argument("--histogram", metavar="NAME", help="print a variable's histogram as CSV")
    parser.add_argument("--bins", type=options.at_least(1), default=40, help="of the histogram")
    suited = "default: suited to the model's memory"
    parser.add_argument("--histories", type=options.at_least(2), help=suited)
    parser.add_argument("--periods", type=options.at_least(2), help=suited)
    parser.add_argument("--burn", type=options.at_least(0), help=suited)
    add_stoch_simul(parser)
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


def add_stoch_simul(parser: argparse.ArgumentParser) -> None:
    def option(text: str) -> tuple[str, Any]:
        from nlceq_hpc.model.dynare.grammar.options import Option

        key, _, value = (part.strip() for part in text.partition("="))
        return key.lower(), {"true": True, "false": False}.get(value, Option(value, 0).value)

    parser.add_argument(
        "--show",
        default="",
        metavar="NAMES",
        help="the variables for the figures of Dynare's stoch_simul, separated by commas",
    )
    parser.add_argument(
        "--option",
        type=option,
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="an option of stoch_simul, such as hp_filter=1600; repeatable",
    )
    parser.add_argument("--seed", type=options.at_least(0), default=0)


def run(arguments: argparse.Namespace) -> int:
    if arguments.histogram and (arguments.show or arguments.option or arguments.premium):
        raise InputError("--histogram prints one table, and takes no --show, --option or --premium")
    if arguments.latex and (arguments.show or arguments.option):
        raise InputError("--latex prints the ergodic tables only, and takes no --show or --option")

    def main(work: "Work") -> None:
        from nlceq_hpc.analysis.long_run.ergodic import Ergodic
        from nlceq_hpc.analysis.long_run.settling import Columns
        from nlceq_hpc.analysis.stoch_simul.output import has_command
        from nlceq_hpc.display import long_run as display
        from nlceq_hpc.display.stoch_simul import as_record
        from nlceq_hpc.solution.solution import load

        solution, premia = load(arguments.result), arguments.premium
        columns, dynare = Columns(solution.policy), None
        for name in filter(None, (arguments.histogram, *(n for pair in premia for n in pair))):
            columns.place(name)
        show, chosen = names_in(arguments.show), dict(arguments.option)
        ergodic_only = arguments.histogram or arguments.latex
        if show or chosen or (has_command(solution.model) and not ergodic_only):
            dynare = solution.stoch_simul(show, options=chosen, seed=arguments.seed)
        sizes, found = (arguments.histories, arguments.periods, arguments.burn), None
        try:
            found = Ergodic(solution.policy, solution.domain, *sizes, arguments.seed, work)
        except NumericalError as error:
            if not dynare:  # whose filtered moments need no ergodic distribution
                raise
            work.note(f"note: {error}")
        if found and arguments.histogram:
            found.histogram(arguments.histogram, arguments.bins).to_csv(sys.stdout)
        elif found and arguments.latex:
            print(display.as_latex(found, premia))
        elif arguments.json:
            record = display.as_record(found, premia) if found else {}
            record |= {"stoch_simul": as_record(dynare)} if dynare else {}
            print(json.dumps(record, indent=2))
        else:
            texts = [display.as_text(found, premia)] if found else []
            print("\n\n".join([*texts, repr(dynare)] if dynare else texts))

    return options.led(main, arguments)
