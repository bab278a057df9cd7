"""Arguments that several commands share. Heavy imports wait until a command runs."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from nlceq_hpc.exceptions import InputError

if TYPE_CHECKING:
    from nlceq_hpc.jobs import Job
    from nlceq_hpc.parallel import Work

JOB_HELP = "a TOML file, a bundled job's name, or a model file (.py, .mod)"
RESULT_HELP = "a run's folder, or its solution.h5"


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a setting, as in grid.level=2; repeatable",
    )


def add_job_options(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    parser.add_argument(
        "-D",
        "--define",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="define a macro variable of a Dynare file",
    )
    parser.add_argument(
        "--solver", choices=("auto", "newton", "ipopt"), help="the node solver (default: auto)"
    )


def add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workers",
        type=at_least(1),
        default=1,
        metavar="N",
        help="local processes to use, when not under mpirun",
    )


def add_max_seconds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-seconds",
        type=positive,
        metavar="S",
        help="save, and exit 75, after this long; --resume goes on from there",
    )


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number, {least} or more, not {text}")
        return int(text)

    return whole_number


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be above zero, not {text}")
    return float(text)


def overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    """Read --set and its shorthands. A value is TOML, or else a bare word."""
    from nlceq_hpc.jobs import parse_toml

    defines = [
        f"model.defines.{d if '=' in d else d + '=1'}" for d in getattr(arguments, "define", [])
    ]
    found = {}
    for pair in (*arguments.set, *defines):
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not key or not equals:
            raise InputError(f'--set takes KEY=VALUE, not "{pair}"')
        try:
            found[key] = parse_toml(f"value = {text}")["value"]
        except ValueError:
            found[key] = _bare(text)
    if getattr(arguments, "solver", None):
        found["method.solver"] = arguments.solver
    if getattr(arguments, "tolerance", None):
        found["target.tolerance"] = arguments.tolerance
    return found


def _bare(text: str) -> Any:
    """Take what a shell leaves of `.5` or `["c","l"]`, which TOML would refuse."""
    if text.startswith("[") and text.endswith("]"):
        return [_bare(part.strip()) for part in text[1:-1].split(",")]
    try:
        return float(text) if text[-1:].isdigit() or text.endswith(".") else text
    except ValueError:
        return text


def job_of(arguments: argparse.Namespace) -> "Job":
    from nlceq_hpc.jobs import find_job

    return find_job(arguments.job, overrides(arguments))


def start_state(pairs: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, value in (pair.split("=") for pair in pairs)}
    except ValueError:
        raise InputError(f"--start takes STATE=NUMBER, not {' '.join(pairs)}") from None


def add_start(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--start",
        action="append",
        default=[],
        metavar="STATE=VALUE",
        help="start away from the steady state; repeatable",
    )
    parser.add_argument("--seed", type=at_least(0), default=0)


def led(main: Callable[["Work"], object], arguments: argparse.Namespace) -> int:
    """Run a command on rank 0, with the other ranks at its service."""
    from nlceq_hpc.model.expressions import building
    from nlceq_hpc.parallel import lead

    def command(work: "Work") -> None:
        with work.heartbeat():
            main(work)

    with building():
        lead(command, workers=getattr(arguments, "workers", 1), progress=True)
    return 0
