"""Show a run's summary as a short table."""

from collections.abc import Mapping
from typing import Any

from nlceq_hpc.formats.tables import aligned

_MOST_EQUATIONS = 8


def figure(value: float | None) -> str:
    """A summary holds None where a number was not finite."""
    return "not finite" if value is None else f"{value:.1e}"


def summary_rows(summary: Mapping[str, Any]) -> list[list[list[str]]]:
    """Return a table of the run's facts, and one of its errors if they were measured."""
    facts = [["model", str(summary.get("model", ""))]]
    # The key "method" holds the job's `method.name`, whose default covers every way to treat risk.
    if method := summary.get("risk", {}).get("method") or summary.get("method"):
        facts.append(["method", str(method)])
    facts += [[key, f"{summary[key]:,}"] for key in ("states", "nodes", "ranks") if key in summary]
    if any(summary.get("solved_by", {}).values()):
        facts.append(
            ["solved by", ", ".join(f"{k} {n:,}" for k, n in summary["solved_by"].items())]
        )
    facts += [[f"{phase} (s)", f"{time:.2f}"] for phase, time in summary.get("seconds", {}).items()]
    return [facts, error_rows(summary["errors"])] if summary.get("errors") else [facts]


def error_rows(errors: Mapping[str, Any]) -> list[list[str]]:
    """Of many equations, show the worst."""
    equations = list(errors["equations"].items())
    if len(equations) > _MOST_EQUATIONS:
        equations.sort(
            key=lambda item: -float("inf") if item[1]["max"] is None else -item[1]["max"]
        )
    entries = [*equations[:_MOST_EQUATIONS], ("global", errors["global"])]
    if policy := errors.get("policy"):
        worst = sorted(policy["variables"].items(), key=lambda item: -(item[1]["max"] or 0))
        entries += [(f"variable {name}", entry) for name, entry in worst[:_MOST_EQUATIONS]]
        entries.append(("policy", policy))
    entries += [(name, errors[name]) for name in ("value", "approximation") if name in errors]
    columns = ["max", "mean", *["standard_error"] * ("standard_error" in errors["global"])]
    rows = [[name, *(figure(e[c]) if c in e else "" for c in columns)] for name, e in entries]
    return [["error", *(column.replace("_", " ") for column in columns)], *rows]


def summary_text(summary: Mapping[str, Any]) -> str:
    return "\n\n".join([*map(aligned, summary_rows(summary)), summary.get("verdict", "")]).rstrip()
