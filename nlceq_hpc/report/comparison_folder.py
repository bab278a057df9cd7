"""A finished comparison, and its folder: the solutions, comparison.json and the exports."""

import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from nlceq_hpc import __version__
from nlceq_hpc.comparison.record import FORMAT, FORMAT_VERSION, Findings, Row
from nlceq_hpc.comparison.same_model import require_one_model
from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.formats.tables import html_table
from nlceq_hpc.formats.text import MEBIBYTE, read_text
from nlceq_hpc.parallel import write_atomically
from nlceq_hpc.problem.schema import plain, validated
from nlceq_hpc.report import markup
from nlceq_hpc.report.exports import FORMATS, Layout
from nlceq_hpc.run.verdict import with_percent
from nlceq_hpc.solution.solution import Solution, load
from nlceq_hpc.solution.storage import FILE_NAME

RECORD_NAME = "comparison.json"
EXPORTS = {"csv": "comparison.csv", "markdown": "comparison.md", "latex": "comparison.tex"}


@dataclass(eq=False)
class Comparison:
    """Several solutions of one model, as `compare` returns them. Printing it shows the table.

    Attributes:
        solutions: The solutions, by the labels of their rows.
        findings: What comparison.json holds.
    """

    findings: Findings
    solutions: dict[str, Solution]

    def table(self, format: str = "text") -> str:
        """Return the table in a `format`: "text", "csv", "markdown" or "latex"."""
        if format not in FORMATS:
            hint = suggestion(format, FORMATS) or f"; there are {', '.join(FORMATS)}"
            raise InputError(f'unknown format "{format}"{hint}')
        return FORMATS[format](self.findings)

    @property
    def verdict(self) -> str:
        """Which solution is the most accurate, and by how much, in words."""
        rows = {row.label: row for row in self.findings.rows}
        if self.findings.reference is None:
            return "Do not use these solutions: none has finite errors at all of the test points."
        best = rows.pop(self.findings.reference)
        rank = "is the most accurate" if len(self.solutions) > 1 else "is the only solution"
        text = f"{best.label} {rank}: its largest error in any equation"
        text += f"{' or variable' * bool(best.variables)} is {with_percent(best.largest)}."
        if "risk_max" in best.cells:
            moved = with_percent(best.cells["risk_max"])
            text += f" Risk was ignored in it, and moves the variables by up to {moved}."
        measured = sorted(
            (r for r in rows.values() if r.largest < math.inf), key=lambda r: r.largest
        )
        if measured:
            text += f" Next: {', '.join(_beside(row, best.largest) for row in measured)}."
        if unranked := [row.label for row in rows.values() if row not in measured]:
            text += f" The table says why there are no errors for {', '.join(unranked)}."
        return text

    def __repr__(self) -> str:
        return f"{self.table()}\n{self.verdict}"

    def _repr_html_(self) -> str:
        layout = Layout(self.findings)
        words = "".join(markup.tag("p", text) for text in (*layout.notes, self.verdict))
        return html_table(layout.rows) + words


def _beside(row: Row, least: float) -> str:
    size = row.largest
    ratio = f" ({size / least:,.0f} times that)" if least > 1e-13 and size > 3 * least else ""
    return f"{row.label} at {size:.1e}{ratio}"


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None


def folder_names(labels: Iterable[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for label in labels:
        name = re.sub(r"[^a-z0-9_-]+", "-", label.lower())[-60:].strip("-") or "solution"
        while name in names.values():
            name += f"-{len(names) + 1}"
        names[label] = name
    return names


def check_destination(folder: Path, labels: Iterable[str], overwrite: bool) -> None:
    if (folder / FILE_NAME).exists():
        raise InputError(f"{folder} holds a run; a comparison needs a folder of its own")
    inner = [folder / name for name in folder_names(labels).values()]
    for path in (folder, *inner):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; the comparison needs a folder there")
    taken = [*(folder / name for name in (RECORD_NAME, *EXPORTS.values())), *inner]
    for path in taken * (not overwrite):
        if path.exists():
            raise InputError(f"{path} exists already; choose another --out, or pass --overwrite")


def save_comparison(comparison: Comparison, folder: Path, overwrite: bool) -> None:
    def write(path: Path, text: str) -> None:
        with write_atomically(path) as temporary:
            temporary.write_text(text, encoding="utf-8")

    findings = comparison.findings
    names = folder_names(row.label for row in findings.rows)
    check_destination(folder, names, overwrite)
    make_folder(folder)
    # The record goes first and comes last, so that it never describes other solutions.
    try:
        (folder / RECORD_NAME).unlink(missing_ok=True)
        if markup.is_report(folder / markup.REPORT_NAME):
            (folder / markup.REPORT_NAME).unlink()
    except OSError as error:
        raise InputError(f"{error.filename}: cannot replace it: {error.strerror}") from None
    for row in (row for row in findings.rows if row.failure is None):
        row.folder, solution = names[row.label], comparison.solutions[row.label]
        make_folder(folder / row.folder)
        solution.summary.setdefault("version", __version__)
        solution.save(folder / row.folder / FILE_NAME, overwrite=True)
        write(folder / row.folder / "summary.json", json.dumps(solution.summary, indent=2) + "\n")
    for format, name in EXPORTS.items():
        write(folder / name, comparison.table(format))
    write(folder / RECORD_NAME, json.dumps(plain(findings), indent=2) + "\n")


def load_comparison(folder: Path) -> Comparison:
    path = folder / RECORD_NAME
    text = read_text(path, 64 * MEBIBYTE)
    try:
        findings = _findings(json.loads(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: the file is damaged: {error}") from None
    solutions = {row.label: load(folder / row.folder) for row in findings.rows if row.folder}
    require_one_model({label: solution.model for label, solution in solutions.items()})
    return Comparison(findings, solutions)


def _findings(data: object) -> Findings:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError("this is not a comparison")
    if data["format_version"] > FORMAT_VERSION:
        raise InputError(f"its format, version {data['format_version']}, needs a newer nlceq-hpc")
    findings = validated(Findings, data)
    solved = {row.label: row for row in findings.rows if row.failure is None}
    for row in findings.rows:
        if bool(re.fullmatch(r"[\w-]+", row.folder or "")) != (row.label in solved):
            raise ValueError(f'the row "{row.label}" must name a folder beside it, or a failure')
    best = findings.reference
    if not solved or (best is not None and solved[best].largest == math.inf):
        raise ValueError("it names no solution to refer to")
    for export in FORMATS.values():
        export(findings)
    if not all(isinstance(table, dict) for table in findings.job.values()):
        raise ValueError("its job is not made of tables")
    return findings
