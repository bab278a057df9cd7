"""What a comparison found: the content of comparison.json. See docs/report.md."""

import math
from dataclasses import dataclass, field
from typing import Any

from nlceq_hpc.problem.settings import ErrorSettings

FORMAT = "nlceq-hpc comparison"
FORMAT_VERSION = 1

ByName = dict[str, dict[str, float]]


@dataclass
class Row:
    """One method. With a `failure` it has no solution. Numbers that are not finite are left out.

    `cells` holds `seconds`, and `GROUP_max`, `GROUP_mean` and the like. `reasons` says by group
    (variables, error, residual, bound, distance, moments, welfare) why cells are missing or doubtful.
    """

    label: str
    failure: str | None = None
    folder: str | None = None
    cells: dict[str, float] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    equations: ByName = field(default_factory=dict)
    variables: ByName = field(default_factory=dict)
    residuals: ByName = field(default_factory=dict)
    bounds: ByName = field(default_factory=dict)
    distances: ByName = field(default_factory=dict)
    moments: ByName = field(default_factory=dict)
    binding: dict[str, float] = field(default_factory=dict)

    @property
    def largest(self) -> float:
        """The largest error in any equation or variable, which ranks the rows. Infinite if unknown."""
        if "error_max" not in self.cells or self.reasons.keys() & {"residual", "variables"}:
            return math.inf
        return max(
            self.cells.get(f"{part}_max", 0.0) for part in ("error", "residual", "variables")
        )


@dataclass
class Findings:
    """`reference` labels the most accurate row. `job` is empty for stored solutions."""

    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    model: str = ""
    reference: str | None = None
    errors: ErrorSettings = field(default_factory=ErrorSettings)
    bound_points: int = 0
    rows: list[Row] = field(default_factory=list)
    job: dict[str, Any] = field(default_factory=dict)
