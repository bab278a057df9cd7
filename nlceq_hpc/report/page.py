"""Put the report together as one HTML file, which needs no network and no script."""

from collections.abc import Callable
from pathlib import Path

from nlceq_hpc import __version__
from nlceq_hpc.analysis.long_run.responses import impulse_names
from nlceq_hpc.analysis.stoch_simul.output import has_command
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.parallel import write_atomically
from nlceq_hpc.report import long_run, markup, sections, stoch_simul, style
from nlceq_hpc.report.comparison_folder import make_folder
from nlceq_hpc.report.figures import draw
from nlceq_hpc.report.subject import Subject

FIGURE_FORMATS = ("pdf", "png")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_page(subject: Subject, path: Path, figures: Path | None, format: str) -> None:
    """Write the page, and each of its figures too if there is a folder for them."""
    if format not in FIGURE_FORMATS:
        raise InputError(f'figures are saved as {" or ".join(FIGURE_FORMATS)}, not "{format}"')
    if path.exists() and not markup.is_report(path):
        raise InputError(f"{path} exists and is not a report; move it, or choose another --out")
    for folder in (path.parent, figures or path.parent):
        make_folder(folder)

    def figure(name: str) -> str:
        def make(subject: Subject) -> str:
            drawing, caption = draw(subject, name)
            if figures:
                with write_atomically(figures / f"{name}.{format}") as temporary:
                    temporary.write_bytes(style.rendered(drawing, format))
            return markup.figure(name, style.rendered(drawing, "svg"), caption)

        return _or_reason(make, subject)

    text = _document(subject, _sections(subject, figure))
    with write_atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


def _or_reason(make: Callable[[Subject], str], subject: Subject) -> str:
    try:
        return make(subject)
    except (InputError, NumericalError) as error:
        return markup.missing(str(error))


def _sections(subject: Subject, figure: Callable[[str], str]) -> dict[str, list[str]]:
    def heading(text: str) -> str:
        return markup.tag("h3", text)

    found = {"Comparison": [sections.comparison_table(subject)]} if subject.comparison else {}
    found["Policies"] = [figure("policies")]
    if subject.reported.constraints and len(subject.pair) > 1:
        found["Policies"] += [heading("Where constraints bind"), figure("binding")]
    found["Errors"] = [heading("In the variables"), figure("variable-errors")]
    found["Errors"] += [sections.variable_table(subject), heading("In the equations")]
    found["Errors"] += [figure("errors"), sections.error_tables(subject)]
    found["Errors"] += [heading("Across the domain"), figure("error-map")]
    found["Impulse responses"] = [figure("responses")]
    found["Simulation"] = [figure("paths")]
    found["Distribution"] = [figure("distribution"), heading("Moments")]
    found["Distribution"].append(_or_reason(long_run.moments, subject))
    if has_command(subject.model):
        found["Dynare's output"] = [_or_reason(stoch_simul.tables, subject)]
        found["Dynare's output"] += [heading("Orthogonalised responses"), figure("stoch-simul")]
    found |= {"Grid": [figure("grid"), sections.rounds(subject)], "Timings": [figure("timings")]}
    return found | {"Job": [sections.reproduction(subject)]}


def _document(subject: Subject, parts: dict[str, list[str]]) -> str:
    model = subject.model
    if subject.comparison:
        about, facts = f"A comparison of {len(subject.comparison.findings.rows)} solutions", ""
    else:
        about, facts = f"Solved by {subject.best}", sections.key_facts(subject)
    shocks = impulse_names(model)
    sizes = {"state": model.states, "shock": shocks, "equation": model.equations}
    counts = (f"{len(items):,} {name}{'s' * (len(items) != 1)}" for name, items in sizes.items())
    links = "".join(f'<a href="#{markup.anchor(title)}">{title}</a>' for title in parts)
    body = "\n".join(
        f'<section id="{markup.anchor(title)}"><h2>{title}</h2>\n{"".join(pieces)}</section>'
        for title, pieces in parts.items()
    )
    version = subject.solution.summary.get("version", __version__)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
{markup.SIGNATURE} {__version__}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<link rel="icon" href="data:,">
{markup.tag("title", f"{model.name}: accuracy report")}
<style>
{Path(__file__).with_name("page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<header>{markup.tag("h1", model.name)}{markup.tag("p", " · ".join([about, *counts]))}</header>
<main>
{sections.verdict(subject)}
{facts}
<nav>{links}</nav>
{body}
</main>
{markup.tag("footer", f"Solved with nlceq-hpc {version}.")}
</body>
</html>
"""
