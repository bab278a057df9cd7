"""`nlceq simulate`."""

import argparse
import csv
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options
from nlceq_hpc.exceptions import InputError

if TYPE_CHECKING:
    from nlceq_hpc.approximation import Box
    from nlceq_hpc.arrays import Floats
    from nlceq_hpc.parallel import Work
    from nlceq_hpc.policies.base import Policy

SOURCE_HELP = f"{options.RESULT_HELP}; or a job, to solve a fresh path each period with no grid"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="DIR|JOB", help=SOURCE_HELP)
    parser.add_argument("--periods", type=options.at_least(1), default=1000)
    parser.add_argument("--histories", type=options.at_least(1), default=1)
    parser.add_argument("--burn", type=options.at_least(0), default=0, help="periods to drop first")
    parser.add_argument(
        "--moments", action="store_true", help="print moments and binding shares, not the paths"
    )
    options.add_start(parser)
    options.add_job_options(parser)
    options.add_workers(parser)


def policy_of(arguments: argparse.Namespace, work: "Work") -> tuple["Policy", "Box | None"]:
    """Return a stored solution's policy and domain, or a job's policy of fresh paths."""
    from nlceq_hpc.policies.base import PathPolicy
    from nlceq_hpc.run.solve_paths import gridless_solver
    from nlceq_hpc.solution.solution import load

    source = Path(arguments.job)
    if source.is_dir() or source.suffix == ".h5":
        if options.overrides(arguments):
            raise InputError("settings cannot change a stored solution; run its job again")
        solution = load(source)
        return solution.policy, solution.domain
    job = options.job_of(arguments)
    model = job.model()
    for note in model.notes:
        work.note(f"note: {note}")
    work.note("solving a fresh deterministic path each period")
    return PathPolicy(model, gridless_solver(model, job.settings, work)), None


def start_of(arguments: argparse.Namespace, policy: "Policy", work: "Work") -> "Floats":
    """Return the starting state, with a note if it is not the one that a user would expect."""
    from nlceq_hpc.model.definition import describe_state
    from nlceq_hpc.solution.solution import starting_state

    start = starting_state(policy, options.start_state(arguments.start))
    steady = policy.steady.states(policy.model)
    if policy.visited is not None and (policy.steady.failure or (start != steady).any()):
        work.note(f"starting at {describe_state(policy.model, start[0], steady)}")
    return start


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.analysis.simulation import Histories, Simulation
        from nlceq_hpc.analysis.table import inert

        policy, domain = policy_of(arguments, work)
        start = start_of(arguments, policy, work)
        task = Histories(policy, start, arguments.periods, arguments.burn, arguments.seed)
        simulation = Simulation(policy, *task.run(arguments.histories, work), domain)
        for name, share in list(simulation.binding.items())[:10]:
            work.note(f'"{name}" binds in {share:.2%} of periods')
        if not arguments.moments:
            simulation.paths.to_csv(sys.stdout)
            return
        moments = simulation.moments
        shares = {f"binds: {name}": {"mean": share} for name, share in simulation.binding.items()}
        writer = csv.DictWriter(
            sys.stdout, ["variable", *next(iter(moments.values()))], lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(
            {"variable": inert(name), **row} for name, row in (moments | shares).items()
        )

    return options.led(main, arguments)
