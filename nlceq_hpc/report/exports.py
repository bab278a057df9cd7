"""A comparison's table as text, CSV, Markdown and LaTeX. In each, users' names stay text."""

import csv
import io
from collections.abc import Callable
from dataclasses import dataclass

from nlceq_hpc.analysis.table import inert
from nlceq_hpc.comparison.record import Findings, Row
from nlceq_hpc.formats.tables import aligned, latex_table, latex_text, markdown_table, markdown_text

_GROUPS = {
    "variables": "Errors in the variables",
    "error": "Equation errors",
    "residual": "Residuals",
    "bound": "Lower bounds",
    "distance": "Distance",
    "moments": "Moments",
    "welfare": "Welfare cost",
}


@dataclass(frozen=True)
class _Column:
    """`key` heads it in a CSV file, and `title` elsewhere, on two lines."""

    key: str
    title: tuple[str, str]
    group: str
    style: str
    value: Callable[[Row], float | None]


def _columns(findings: Findings, complete: bool) -> list[_Column]:
    def cell(key: str, title: tuple[str, str], style: str = ".1e") -> _Column:
        return _Column(key, title, key.partition("_")[0], style, lambda row: row.cells.get(key))

    def moment(name: str, kind: str) -> _Column:
        title, style = (name, kind.removesuffix("ness")), ".2f" if kind == "skewness" else "#.4g"
        return _Column(
            f"{kind} of {name}",
            title,
            "moments",
            style,
            lambda r: r.moments.get(name, {}).get(kind),
        )

    def share(name: str) -> _Column:
        key = f"share binding of {name}"
        return _Column(key, (name, "binds"), "moments", ".1%", lambda row: row.binding.get(name))

    columns = [cell("seconds", ("time", "(s)"), ".2f")]
    for group in ("error", "bound", "distance"):
        columns += [cell(f"{group}_{kind}", (group, kind)) for kind in ("max", "mean")]
    if complete or _has_residuals(findings):
        columns.insert(3, cell("residual_max", ("residual", "max")))
    if complete or any(row.variables for row in findings.rows):
        columns.insert(1, cell("variables_max", ("variables", "error")))
    columns += [cell("risk_max", ("risk", "max"))] * complete
    simulated = next((row for row in findings.rows if row.moments), Row(""))
    for name in list(simulated.moments)[: None if complete else 1]:
        columns += [moment(name, kind) for kind in ("mean", "sd", "skewness")]
    columns += map(share, list(simulated.binding)[: None if complete else 1])
    columns.append(cell("welfare_cost", ("welfare", "cost")))
    if complete or any("welfare_cost" in row.cells for row in findings.rows):
        columns.append(cell("welfare_standard_error", ("welfare", "s.e.")))
    return columns


def _has_residuals(findings: Findings) -> bool:
    return any(row.residuals for row in findings.rows)


class Layout:
    """The table in plain words. A failed method's row is short: its label, and why it failed."""

    def __init__(self, findings: Findings) -> None:
        reasons: dict[str, int] = {}
        columns = _columns(findings, complete=False)
        solved = [row for row in findings.rows if row.failure is None]

        def mark(row: Row, group: str) -> str:
            if group not in row.reasons:
                return ""
            note = f"{_GROUPS[group]}: {_one_line(row.reasons[group])}."
            return f"[{reasons.setdefault(note, len(reasons) + 1)}]"

        def text(row: Row, column: _Column) -> str:
            value, sign = column.value(row), mark(row, column.group)
            return (sign or "-") if value is None else f"{value:{column.style}} {sign}".rstrip()

        self.title = f"Solutions of {_one_line(findings.model)}"
        self.heads = [("", "method"), *((_one_line(c.title[0]), c.title[1]) for c in columns)]
        self.rows = [[" ".join(head).strip() for head in self.heads]]
        for row in findings.rows:
            cells = [text(row, column) for column in columns] if row in solved else []
            self.rows.append([_one_line(row.label), *(cells or [_one_line(_failure(row))])])
        if not any(row.moments for row in solved):
            for row in solved:
                mark(row, "moments")
        self.notes = [f"[{number}] {note}" for note, number in reasons.items()]
        self.notes.append(_one_line(_protocol(findings)))


def _failure(row: Row) -> str:
    return f"not solved: {row.failure}"


def _protocol(findings: Findings) -> str:
    errors = findings.errors
    where = "simulated periods" if errors.sample == "simulation" else "random points"
    text = f"Errors and distances are at the same {errors.points:,} {where}, "
    text += f"and lower bounds at {findings.bound_points:,} of them."
    if _has_residuals(findings):
        text += " Errors are the model's own measures; the residual covers all of its equations."
    if any(row.moments for row in findings.rows):
        text += " Moments come from a short simulation, with the same shocks for all."
    if findings.reference is None:
        return text
    return (
        f"{text} Distance and welfare cost (a share of consumption) are from {findings.reference}."
    )


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def as_text(findings: Findings) -> str:
    layout = Layout(findings)
    rows = [*map(list, zip(*layout.heads)), *layout.rows[1:]]
    return "\n".join([layout.title, "", aligned(rows), "", *layout.notes]) + "\n"


def as_csv(findings: Findings) -> str:
    """Every number is at full precision, and a cell with none is empty."""
    columns, stream = _columns(findings, complete=True), io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["model", "method", *(_one_line(column.key) for column in columns), "notes"])
    for row in findings.rows:
        notes = [f"{_GROUPS[group]}: {reason}." for group, reason in row.reasons.items()]
        notes += ["The most accurate."] * (row.label == findings.reference)
        note = " ".join(notes) if row.failure is None else _failure(row)
        model, label, note = (inert(_one_line(text)) for text in (findings.model, row.label, note))
        writer.writerow([model, label, *(column.value(row) for column in columns), note])
    return stream.getvalue()


def as_markdown(findings: Findings) -> str:
    layout = Layout(findings)
    table = markdown_table([[*map(markdown_text, row)] for row in layout.rows])
    return (
        "\n\n".join([markdown_text(layout.title), table, *map(markdown_text, layout.notes)]) + "\n"
    )


def as_latex(findings: Findings) -> str:
    """A table to \\input, which needs no package."""
    layout = Layout(findings)
    lines = [r"\begin{table}", r"\scriptsize\setlength{\tabcolsep}{2pt}"]
    lines += [rf"\caption{{{latex_text(layout.title)}}}"]
    lines += [latex_table(list(zip(*layout.heads)), layout.rows[1:])]
    lines += [rf"\par\smallskip\noindent {latex_text(note)}" for note in layout.notes]
    return "\n".join([*lines, r"\end{table}"]) + "\n"


FORMATS = {"text": as_text, "csv": as_csv, "markdown": as_markdown, "latex": as_latex}
