"""The tables and words of the page, as HTML."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from nlceq_hpc.comparison.record import Row
from nlceq_hpc.display.summary import figure
from nlceq_hpc.formats.tables import html_table
from nlceq_hpc.report import errors, markup
from nlceq_hpc.report.exports import Layout
from nlceq_hpc.report.job_text import job_text
from nlceq_hpc.report.subject import Subject
from nlceq_hpc.run.verdict import grade, ignores_risk, largest_error

_MOST_ROWS = 20
_RISK = "Risk was ignored"
_TONES = {
    "Very accurate": "good",
    "Accurate": "good",
    "Fair": "middling",
    "Rough": "middling",
    "Poor": "bad",
}
_SOURCES = {
    "horizon": "cutting each path short",
    "fit": "approximating between the nodes",
    "risk": "ignoring future shocks",
}


def verdict(subject: Subject) -> str:
    """The colour follows the grade. Ignored risk gets a paragraph of its own."""
    errors, solution = subject.solution.summary.get("errors", {}), subject.solution
    if subject.comparison:
        text = subject.comparison.verdict
        best = next(row for row in subject.comparison.findings.rows if row.label == subject.best)
        largest, estimated = best.largest, bool(best.variables)
    else:
        text = solution.summary.get("verdict", "Nothing is known of its accuracy.")
        sound = "global" in errors and not errors.get("not_finite")
        largest, estimated = largest_error(errors) if sound else math.inf, "policy" in errors
    first, *rest = re.split(r"(?<=\.) (?=[A-Z])", text)
    tone, parts = _TONES[grade(largest)], [(first, "")]
    if not estimated and ignores_risk(solution):
        rest = [sentence for sentence in rest if not sentence.startswith(_RISK)]
        rest.append(f"{_RISK}, and how far it moves the variables was not estimated.")
        tone = "middling" if tone == "good" else tone
    for of_risk, sentences in itertools.groupby(rest, lambda words: words.startswith(_RISK)):
        parts.append((" ".join(sentences), "risk" * of_risk))
    inner = "".join(markup.tag("p", *part) for part in parts)
    return f'<section id="verdict" class="{tone}">{inner}</section>'


def key_facts(subject: Subject) -> str:
    summary, entries = subject.solution.summary, {}
    if variables := subject.policy_errors:
        entries["error in variables"] = figure(variables["max"])
        if "risk" in variables:
            entries["effect of risk"] = figure(variables["risk"]["max"])
    if overall := summary.get("errors", {}).get("global"):
        entries["error in equations"] = figure(overall["max"])
    entries |= {name: f"{summary[name]:,}" for name in ("nodes", "ranks") if summary.get(name)}
    if "total" in summary.get("seconds", {}):
        entries["seconds in all"] = f"{summary['seconds']['total']:,.1f}"
    return markup.facts(entries)


def comparison_table(subject: Subject) -> str:
    assert subject.comparison
    layout = Layout(subject.comparison.findings)
    notes = "".join(markup.tag("p", note, "note") for note in layout.notes)
    return html_table(layout.rows, subject.best) + notes


def variable_table(subject: Subject) -> str:
    found = errors.in_variables(subject)
    if not (names := errors.worst_equations(found, _MOST_ROWS)):
        return ""
    if subject.comparison:
        return _side_by_side("largest error, by variable", found)
    variables, record = found[subject.best], subject.policy_errors
    rows = [[n, figure(variables[n]["max"]), figure(variables[n]["mean"])] for n in names]
    note = f"Estimated at {record['points']:,} states, from a simulation and from the test domain."
    if len(variables) > len(names):
        note += f" These are the worst of {len(variables):,}; summary.json has all."
    return html_table([["variable", "largest", "mean"], *rows]) + markup.tag("p", note, "note")


def rounds(subject: Subject) -> str:
    """List the rounds of a search for a tolerance."""
    found = subject.solution.summary.get("target", {}).get("rounds")
    if subject.comparison or not found:
        return ""
    titles = {"error": "error in equations", "variables": "error in variables"}
    rows = [
        [str(k), *(str(row.get(key, "")) for key in found[0])] for k, row in enumerate(found, 1)
    ]
    return html_table([["round", *(titles.get(key, key) for key in found[0])], *rows])


def error_tables(subject: Subject) -> str:
    """Give the numbers behind the figure, and for a run, where its error comes from."""
    found = errors.measured(subject)
    names = errors.worst_equations(found, _MOST_ROWS)
    if not names:
        return ""
    if subject.comparison:
        return "".join(_by_method(subject.comparison.findings.rows))
    equations, record = found[subject.best], subject.solution.summary["errors"]
    rows = [[n, figure(equations[n]["max"]), figure(equations[n]["mean"])] for n in names]
    parts = [html_table([["equation", "largest", "mean"], *rows])]
    note = f"Measured at {record['points']:,} points."
    if record["draws"] > 1:
        rule = (
            f"a rule {record['rule']}" if " " in record["rule"] else f'the rule "{record["rule"]}"'
        )
        note += f" Expectations use {rule}, with {record['draws']:,} draws."
    if len(equations) > len(names):
        note += f" These are the worst of {len(equations):,}; summary.json has all."
    if spread := record["global"].get("standard_error"):
        note += f" The largest error has a standard error of {figure(spread)}."
    if fresh := record.get("approximation"):
        note += f" Against paths solved afresh, the fit errs by at most {figure(fresh['max'])}."
    parts.append(markup.tag("p", note, "note"))
    if sources := record.get("sources"):
        rows = [[f"{k}: {_SOURCES.get(k, k)}", figure(size)] for k, size in sources.items()]
        parts.append(html_table([["source of error", "size"], *rows]))
    return "".join(parts)


def _by_method(rows: list[Row]) -> Iterator[str]:
    for title, found in (
        ("largest error, by equation", {row.label: row.equations for row in rows}),
        ("largest residual, by equation", {row.label: row.residuals for row in rows}),
        ("largest lower bound, by variable", {row.label: row.bounds for row in rows}),
        ("largest distance, by variable", {row.label: row.distances for row in rows}),
    ):
        if found := {label: entries for label, entries in found.items() if entries}:
            yield _side_by_side(title, found)


def _side_by_side(title: str, found: Mapping[str, errors.Measured]) -> str:
    lines = [
        [name, *(figure(entries.get(name, {}).get("max")) for entries in found.values())]
        for name in errors.worst_equations(found, errors.MOST_EQUATIONS)
    ]
    return html_table([[title, *found], *lines])


def reproduction(subject: Subject) -> str:
    if not subject.comparison:
        parts = [_job(subject.solution.job, "nlceq run job.toml")]
    elif job := subject.comparison.findings.job:
        methods = ",".join(row.label for row in subject.comparison.findings.rows)
        parts = [_job(job, f"nlceq compare job.toml --methods {methods}")]
    else:
        parts = [
            markup.tag("p", "Run each job below, and give the folders to the compare command.")
        ]
    for label, solution in subject.solutions.items() if subject.comparison else ():
        parts.append(markup.folded(f"The job of {label}", job_text(solution.job)))
    if parameters := subject.model.parameters:
        values = ", ".join(f"{name} = {value:.10g}" for name, value in parameters.items())
        parts.append(markup.folded(f"The parameters' values ({len(parameters):,})", values))
    return "".join(parts)


def _job(job: dict[str, Any], command: str) -> str:
    words = "Save this as job.toml, and run the command below it."
    if not {"name", "file"} & set(job.get("model", {})):
        words += " The model was given as a Python function: set model.file to a file that has it."
    elif "file" in job["model"]:
        words += " A relative model.file is found from the job's folder."
    code = markup.tag("pre", job_text(job), "job") + markup.tag("pre", command)
    return markup.tag("p", words) + code
