"""Lay rows of text out as a table: plain, HTML, Markdown or LaTeX.

The first row is the header. The last cell of a short row spans the rest of the table.
"""

import html
import re
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]
_LATEX = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def aligned(rows: Rows) -> str:
    """Set the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*(r for r in rows if len(r) == len(rows[0])))]
    first = max(len(row[0]) for row in rows)
    lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(cells).rstrip() for cells in lines).rstrip()


def html_table(rows: Rows, marked: str | None = None) -> str:
    """The row whose first cell is `marked` gets the class "best"."""
    header, lines = "".join(f"<th>{html.escape(cell)}</th>" for cell in rows[0]), []
    for first, *rest in rows[1:]:
        cells = [f"<td>{html.escape(cell)}</td>" for cell in rest]
        if missing := len(rows[0]) - 1 - len(rest):
            cells[-1] = f'<td colspan="{missing + 1}">{html.escape(rest[-1])}</td>'
        opening = '<tr class="best">' if first == marked else "<tr>"
        lines.append(f"{opening}<th>{html.escape(first)}</th>{''.join(cells)}</tr>\n")
    inner = f"<thead><tr>{header}</tr></thead>\n<tbody>{''.join(lines)}</tbody>"
    return f'<div class="scroll"><table>{inner}</table></div>'


def markdown_text(text: str) -> str:
    text = html.escape(text, quote=False)
    return re.sub(r"[\\`*_\[\]|#~$@]|:(?=//)|(?<=www)\.", r"\\\g<0>", text)


def markdown_table(rows: Rows) -> str:
    """The cells are Markdown already: see `markdown_text`."""
    width = len(rows[0])
    lines = [rows[0], [":--", *["--:"] * (width - 1)], *rows[1:]]
    return "\n".join(f"| {' | '.join([*row, *[''] * (width - len(row))])} |" for row in lines)


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in text)


def latex_table(heads: Rows, rows: Rows) -> str:
    """Return a tabular under some rows of heads. It needs no package."""
    span = len(heads[0]) - 1

    def line(row: Sequence[str]) -> str:
        cells = [latex_text(cell) for cell in row]
        if len(cells) == 2 <= span:
            cells[1] = rf"\multicolumn{{{span}}}{{p{{0.8\linewidth}}}}{{{cells[1]}}}"
        return " & ".join(cells) + r" \\"

    lines = [rf"\begin{{tabular}}{{l{'r' * span}}}", r"\hline", *map(line, heads), r"\hline"]
    return "\n".join([*lines, *map(line, rows), r"\hline", r"\end{tabular}"])
