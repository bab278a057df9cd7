"""`nlceq export`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options
from nlceq_hpc.cli.moments import add_stoch_simul, names_in

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help=options.RESULT_HELP)
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/MODEL_results.mat")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    add_stoch_simul(parser)


def run(arguments: argparse.Namespace) -> int:
    def main(work: "Work") -> None:
        from nlceq_hpc.display.matfile import identifier
        from nlceq_hpc.solution.solution import load

        solution, source = load(arguments.result), Path(arguments.result)
        name = f"{identifier(solution.model.name)}_results.mat"
        out = arguments.out or (source if source.is_dir() else source.parent) / name
        chosen = dict(arguments.option)
        show, overwrite, seed = names_in(arguments.show), arguments.overwrite, arguments.seed
        solution.export(out, show, options=chosen, overwrite=overwrite, seed=seed)
        print(out)

    return options.led(main, arguments)
