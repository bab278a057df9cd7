"""`nlceq irf`."""

import argparse
import sys
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options
from nlceq_hpc.cli.simulate import SOURCE_HELP, policy_of, start_of
from nlceq_hpc.exceptions import InputError

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="DIR|JOB", help=SOURCE_HELP)
    parser.add_argument("--shock", help="a shock or a Markov chain (default: the model's only one)")
    parser.add_argument(
        "--size",
        type=float,
        help="standard deviations (default: 1), or the value that a chain jumps to (default: 1 if "
        "it takes that value, or else its next one)",
    )
    parser.add_argument("--periods", type=options.at_least(1), default=40)
    parser.add_argument(
        "--histories",
        type=options.at_least(0),
        default=0,
        help="average over this many draws of later shocks",
    )
    parser.add_argument(
        "--from",
        dest="origin",
        choices=("ergodic-mean", "stochastic-steady-state", "ergodic-distribution"),
        help="start in the long run, and not at the deterministic steady state",
    )
    options.add_start(parser)
    options.add_job_options(parser)
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.origin and arguments.start:
        raise InputError("give --from or --start, not both")

    def main(work: "Work") -> None:
        from nlceq_hpc.analysis.long_run import responses
        from nlceq_hpc.exceptions import listing

        policy, domain = policy_of(arguments, work)
        known = responses.impulse_names(policy.model)
        if arguments.shock is None and len(known) != 1:
            raise InputError(f"give --shock; the model has {listing(known) or 'none'}")
        histories, seed = arguments.histories, arguments.seed
        if arguments.origin:
            start, histories = responses.named_starts(
                policy, arguments.origin, histories, seed, work
            )
        else:
            start = start_of(arguments, policy, work)
        shock, size, periods = arguments.shock or known[0], arguments.size, arguments.periods
        if shock in known and (chain := policy.model.chains.get(shock)):
            if size is None and 1 not in chain.values:
                size = responses.next_value(policy.model, shock, start[0])
            remark = "" if histories else ", and stays there; with --histories N it moves on"
            work.note(f'"{shock}" jumps to {1 if size is None else size:g}{remark}')
        size = 1.0 if size is None else size
        found = responses.impulse_response(
            policy, domain, shock, size, start, periods, histories, seed, work
        )
        found.to_csv(sys.stdout)

    return options.led(main, arguments)
