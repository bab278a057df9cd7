"""`nlceq eval`."""

import argparse
import sys

from nlceq_hpc.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help=options.RESULT_HELP)
    parser.add_argument(
        "--states", required=True, metavar="FILE", help="a CSV file, a state to a row"
    )


def run(arguments: argparse.Namespace) -> int:
    def main(_: object) -> None:
        import numpy as np

        from nlceq_hpc.analysis.columns import state_array
        from nlceq_hpc.analysis.table import Table
        from nlceq_hpc.cli.read_csv import read_states
        from nlceq_hpc.solution.solution import load

        solution = load(arguments.result)
        given = read_states(arguments.states, solution.model)
        states = state_array(solution.model, solution.policy.steady, given)
        policies = solution.evaluate(states)
        Table(solution.states + policies.names, np.hstack([states, policies.array])).to_csv(
            sys.stdout
        )

    return options.led(main, arguments)
