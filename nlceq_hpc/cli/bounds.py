"""`nlceq bounds`."""

import argparse
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from nlceq_hpc.cli import options
from nlceq_hpc.exceptions import InputError, NumericalError

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help=options.RESULT_HELP)
    parser.add_argument(
        "--sample",
        choices=("simulation", "tensor", "sobol"),
        default="simulation",
        help="the test points (default: simulation)",
    )
    parser.add_argument(
        "--box",
        choices=("simulation", "test"),
        default="simulation",
        help="put tensor or Sobol points around a simulation (the default), or in the test domain",
    )
    parser.add_argument("--linearised", action="store_true", help="linearise the equations")
    parser.add_argument(
        "--weight",
        action="append",
        default=[],
        metavar="VARIABLE=NUMBER",
        help="weigh a variable's squared error; repeatable",
    )
    parser.add_argument(
        "--backward",
        action="append",
        default=[],
        metavar="PARAMETER",
        help="find the values of a parameter that make each equation hold; repeatable",
    )
    options.add_set(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.jobs import with_overrides
        from nlceq_hpc.run.bound_errors import bound_solution, bounds_verdict
        from nlceq_hpc.solution.solution import load

        summary = bound_solution(
            load(arguments.result),
            with_overrides({}, options.overrides(arguments)),
            work,
            arguments.sample,
            arguments.box,
            not arguments.linearised,
            _weights(arguments.weight),
            arguments.backward,
        ).summary()
        if summary["failed"] == summary["points"]:
            raise NumericalError(bounds_verdict(summary))
        text = f"{_tables(summary)}\n\n{bounds_verdict(summary)}"
        print(json.dumps(summary, indent=2) if arguments.json else text)

    return options.led(main, arguments)


def _weights(pairs: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, value in (pair.split("=") for pair in pairs)}
    except ValueError:
        raise InputError(f"--weight takes VARIABLE=NUMBER, not {' '.join(pairs)}") from None


def _tables(summary: Mapping[str, Any]) -> str:
    from nlceq_hpc.display.summary import figure
    from nlceq_hpc.formats.tables import aligned

    entries = [*summary["variables"].items()]
    entries += [(f"{name} tomorrow", entry) for name, entry in summary["tomorrow"].items()]
    entries.append(("norm", summary["norm"]))
    rows = [[name, figure(entry["max"]), figure(entry["mean"])] for name, entry in entries]
    text = aligned([["least change", "max", "mean"], *rows])
    if implied := summary.get("backward"):
        rows = [
            [
                f"{x:.6g}" if isinstance(x, float) else "" if x is None else str(x)
                for x in e.values()
            ]
            for e in implied
        ]
        text += f"\n\n{aligned([list(implied[0]), *rows])}"
    return text
