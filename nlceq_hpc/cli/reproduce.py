"""`nlceq reproduce`."""

import argparse
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options
from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.reproduction.registry import TABLES, exhibit

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="default: all of them")
    parser.add_argument("--list", action="store_true", help="only name the tables")
    parser.add_argument("--markdown", action="store_true", help="print Markdown tables")
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    for name in arguments.tables:
        if name not in TABLES:
            hint = suggestion(name, TABLES) or f"; there are {', '.join(TABLES)}"
            raise InputError(f'unknown table "{name}"{hint}')
    names = list(dict.fromkeys(arguments.tables or TABLES))

    def main(work: "Work") -> None:
        if arguments.list:
            width = max(map(len, names))
            print("\n".join(f"{name:{width}}  {TABLES[name][2]}" for name in names))
            return
        print("Each cell is ours / published (their ratio).\n")
        for name in names:
            print(_recomputed(name, arguments.markdown, work), flush=True)

    return options.led(main, arguments)


def _recomputed(name: str, markdown: bool, work: "Work") -> str:
    from nlceq_hpc.reproduction.exhibit import layout

    table, ours = exhibit(name), []
    for row in table.rows:
        work.note(f"table {name}: {row.name}")
        ours.append(row.compute(work))
    return layout(f"Table {name}. {TABLES[name][2]}", table, ours, markdown)
