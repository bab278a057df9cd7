"""A published table: its figures, how to recompute each row, and how to print the two together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nlceq_hpc.api.solve import solve_job
from nlceq_hpc.formats.tables import aligned, markdown_table
from nlceq_hpc.jobs import JobSource, find_job
from nlceq_hpc.parallel import Work
from nlceq_hpc.solution.solution import Solution

# The tables need only the equation errors, unless they ask for more.
_PLAIN = {"errors.approximation_points": 0, "errors.split": False}


@dataclass(frozen=True)
class Row:
    """`compute(work)` returns our figure for each column. A published None was not printed."""

    name: str
    published: Sequence[float | None]
    compute: Callable[[Work], Sequence[float]]


@dataclass(frozen=True)
class Exhibit:
    """`protocol` says how our figures are measured. `form` is one format, or one for each column.

    With `logarithms` the figures are log10 values, and the ratio is that of what they stand for.
    """

    protocol: str
    columns: Sequence[str]
    rows: Sequence[Row]
    form: str | Sequence[str] = ".1e"
    logarithms: bool = False

    def ratio(self, ours: float, published: float) -> float:
        return 10 ** (ours - published) if self.logarithms else ours / published

    def cells(self, row: Row, ours: Sequence[float]) -> list[str]:
        forms = [self.form] * len(self.columns) if isinstance(self.form, str) else self.form
        cells = [row.name]
        for value, published, form in zip(ours, row.published, forms, strict=True):
            text = _number(value, form)
            if published is not None:
                ratio = self.ratio(value, published)
                shown = _number(ratio, ".0e" if 0 < ratio < 0.005 else ".2f")
                text += f" / {_number(published, form)} ({shown})"
            cells.append(text)
        return cells


def solved(job: JobSource, settings: Mapping[str, Any], work: Work) -> Solution:
    return solve_job(find_job(job, _PLAIN | dict(settings)), work)


def max_and_mean(entry: Mapping[str, float | None]) -> list[float]:
    """Read an entry of a summary's errors, where None stands for an error that is not finite."""
    return [float("inf") if (x := entry[key]) is None else x for key in ("max", "mean")]


def global_error(solution: Solution) -> list[float]:
    return max_and_mean(solution.summary["errors"]["global"])


def layout(title: str, exhibit: Exhibit, ours: Sequence[Sequence[float]], markdown: bool) -> str:
    cells = [["", *exhibit.columns], *map(exhibit.cells, exhibit.rows, ours)]
    if not markdown:
        return f"{title}\n{exhibit.protocol}\n\n{aligned(cells)}\n"
    return f"### {title}\n\n{exhibit.protocol}\n\n{markdown_table(cells)}\n"


def _number(value: float, form: str) -> str:
    return format(value, form).replace("e-0", "e-").replace("e+0", "e+")
