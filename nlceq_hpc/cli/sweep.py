"""`nlceq sweep`."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nlceq_hpc.cli import options
from nlceq_hpc.exceptions import InputError, NumericalError

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work
    from nlceq_hpc.sweeps.points import Points

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"


def add_points(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=A,B,C",
        help="values of a parameter or a setting, or FIRST:LAST:COUNT; repeat for every combination",
    )
    parser.add_argument(
        "--points", metavar="FILE", help="a CSV file: a column a key, a row a point"
    )
    parser.add_argument(
        "--group",
        type=options.at_least(1),
        default=1,
        metavar="N",
        help="MPI ranks that solve each point together (default: 1)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help=options.JOB_HELP)
    add_points(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: results/JOB-sweep")
    options.add_job_options(parser)
    options.add_workers(parser)
    parser.add_argument("--tolerance", type=options.positive, help="as for `run`, at each point")
    parser.add_argument(
        "--resume", action="store_true", help="solve only the points that DIR lacks"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the sweep that DIR holds")
    options.add_max_seconds(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="solve three points, and project the rest"
    )
    parser.add_argument(
        "--moments",
        action="append",
        default=[],
        metavar="NAME",
        help="a variable to give moments for; repeatable (default: the first 30)",
    )
    for flag, least, default, meaning in (
        ("--periods", 1, 200, "periods in each simulated history"),
        ("--histories", 1, 50, "simulated histories"),
        ("--burn", 0, 200, "periods dropped before each history"),
        ("--seed", 0, 0, "of the shocks, which are the same at every point"),
    ):
        text = f"{meaning} (default: {default})"
        parser.add_argument(flag, type=options.at_least(least), default=default, help=text)


def run(arguments: argparse.Namespace) -> int:
    from nlceq_hpc.formats.tables import aligned
    from nlceq_hpc.model.expressions import building
    from nlceq_hpc.parallel import lead
    from nlceq_hpc.sweeps import sweep
    from nlceq_hpc.sweeps.dry_run import estimate
    from nlceq_hpc.sweeps.point_task import Moments

    def main(work: "Work") -> None:
        job, points = options.job_of(arguments), points_of(arguments)
        moments = Moments(
            arguments.moments,
            arguments.periods,
            arguments.histories,
            arguments.burn,
            arguments.seed,
        )
        if arguments.dry_run:
            print(aligned(estimate(job, points, moments)))
            return
        if work.size > 2 * len(points) and arguments.group == 1:
            work.note("note: most ranks will have no point; --group N gives each point N MPI ranks")
        out = arguments.out or Path("results", f"{job.name}-sweep")
        how = {"resume": arguments.resume, "overwrite": arguments.overwrite}
        record = sweep.run_sweep(
            job, points, moments, out, work, **how, seconds=arguments.max_seconds
        )
        count, failed, table = record["points"], len(record["failed"]), out / sweep.TABLE_NAME
        if failed == count:
            raise NumericalError(f"every point failed; the notes in {table} say why")
        failures = f"; the notes in the table say why {failed:,} failed" if failed else ""
        print(f"Solved {count - failed:,} of {count:,} points{failures}.")
        print(f"The table is {table}, and the plot is {out / sweep.PLOT_NAME}.", flush=True)

    with building():
        lead(main, workers=arguments.workers, progress=True, group=arguments.group)
    return 0


def points_of(arguments: argparse.Namespace) -> "Points":
    from nlceq_hpc.cli.read_csv import read_points
    from nlceq_hpc.sweeps.points import Points, check_count, combinations

    parts = []
    if arguments.points:
        keys, numbers = read_points(arguments.points, options.job_of(arguments))
        check_count(len(numbers))
        parts.append(Points(keys, [list(map(_whole, row)) for row in numbers.tolist()]))
    for vary in arguments.vary:
        key, texts = listed_values(vary)
        parts.append(Points([key], [[_value(text)] for text in texts]))
    if not parts:
        raise InputError("a sweep needs --vary KEY=A,B,C or --points FILE")
    return combinations(parts)


def listed_values(vary: str) -> tuple[str, list[str]]:
    """Split KEY=A,B,C at the commas outside brackets and quotes, and spell out any range."""
    from nlceq_hpc.sweeps.points import check_count

    key, _, listed = vary.partition("=")
    texts, depth = [""], 0
    for piece in re.findall(r"\"[^\"]*\"|'[^']*'|.", listed, re.DOTALL):
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == "," and not depth:
            texts.append("")
        else:
            texts[-1] += piece
    if depth or not key.strip() or not all(text.strip() for text in texts):
        raise InputError(f'--vary must look like gamma=0.25,0.5 or grid.level=1,2, not "{vary}"')
    values: list[str] = []
    for text in texts:
        if not re.fullmatch(rf"{_NUMBER}(:{_NUMBER})+", text):
            values.append(text.strip())
            continue
        found = re.fullmatch(rf"{_NUMBER}:{_NUMBER}:\s*(\d{{1,18}})\s*", text)
        if not found or int(found[3]) < 2:
            raise InputError(
                f'a range is FIRST:LAST:COUNT, with a count of 2 or more, not "{text}"'
            )
        first, last, count = float(found[1]), float(found[2]), int(found[3])
        check_count(len(values) + count)
        # Fifteen digits, so that 0.1:0.5:5 holds 0.3 and not 0.30000000000000004.
        steps = count - 1
        values += [f"{(first * (steps - k) + last * k) / steps:.15g}" for k in range(count)]
    return key.strip(), values


def _value(text: str) -> Any:
    return options.overrides(argparse.Namespace(set=[f"value={text}"]))["value"]


def _whole(number: float) -> float:
    """A CSV file does not tell 2 from 2.0, and a count must be the first."""
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
