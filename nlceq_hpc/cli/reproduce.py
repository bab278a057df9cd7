"""`nlceq reproduce`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from nlceq_hpc.cli import options
from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.reproduction.registry import FIGURES, TABLES, exhibit

if TYPE_CHECKING:
    from nlceq_hpc.parallel import Work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="*",
        metavar="TABLE",
        help="tables or figures; default: all tables, and with --out all figures",
    )
    parser.add_argument("--list", action="store_true", help="only name the tables and figures")
    parser.add_argument("--markdown", action="store_true", help="print Markdown tables")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder for the figures")
    options.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    titles = {name: entry[-1] for name, entry in (*TABLES.items(), *FIGURES.items())}
    for name in arguments.names:
        if name not in titles:
            hint = suggestion(name, titles) or f"; there are {', '.join(titles)}"
            raise InputError(f'unknown table "{name}"{hint}')
    everything = titles if arguments.out or arguments.list else TABLES
    names = list(dict.fromkeys(arguments.names or everything))

    def main(work: "Work") -> None:
        if arguments.list:
            width = max(map(len, names))
            print("\n".join(f"{name:{width}}  {titles[name]}" for name in names))
            return
        if set(names) & set(FIGURES):
            _make_folder(arguments.out)
        if set(names) & set(TABLES):
            print("Each cell is ours / published (their ratio).\n")
        for name in names:
            if name in TABLES:
                print(_recomputed(name, arguments.markdown, work), flush=True)
            else:
                _draw(name, arguments.out / f"{name}.png", work)

    return options.led(main, arguments)


def _recomputed(name: str, markdown: bool, work: "Work") -> str:
    from nlceq_hpc.reproduction.exhibit import layout

    table, ours = exhibit(name), []
    for row in table.rows:
        work.note(f"table {name}: {row.name}")
        ours.append(row.compute(work))
    return layout(f"Table {name}. {TABLES[name][2]}", table, ours, markdown)


def _make_folder(folder: Path | None) -> None:
    if folder is None:
        raise InputError("a figure needs a folder: give --out DIR")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None


def _draw(name: str, path: Path, work: "Work") -> None:
    from nlceq_hpc.parallel import write_atomically
    from nlceq_hpc.report.style import rendered, styled
    from nlceq_hpc.reproduction import figures

    with styled():
        image = rendered(getattr(figures, FIGURES[name][0])(work), "png")
    with write_atomically(path) as temporary:
        temporary.write_bytes(image)
    work.note(f"{path}: {FIGURES[name][1]}")
