"""Where the economy goes: its ergodic distribution, or its spread date by date, with moments."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlceq_hpc.analysis.long_run.ergodic import Ergodic
from nlceq_hpc.arrays import Floats
from nlceq_hpc.comparison.selection import one_of_each
from nlceq_hpc.display import long_run as display
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.tables import html_table
from nlceq_hpc.report import markup, style
from nlceq_hpc.report.subject import Subject

_MOST_ROWS, _BINS = 20, 40
_MARKS = {
    "mean": {"color": "#111111", "linestyle": "-"},
    "steady state": {"color": style.GREY, "linestyle": ":"},
    "stochastic steady state": {"color": style.COLOURS[1], "linestyle": "--"},
}


def distribution(subject: Subject) -> tuple[Figure, str]:
    if not subject.experiment.burn:
        return _profiles(subject)
    if isinstance(found := subject.long_run, str):
        raise InputError(found)
    if not (names := [name for name in subject.variables if name not in found.unsettled]):
        raise InputError("none of these variables has an ergodic distribution")
    samples, left_out = {subject.best: found.sample}, ""
    if subject.comparison:
        simulations, left_out = subject.simulations
        samples = {label: simulation.paths for label, simulation in simulations.items()}
    figure, (group,) = style.panels(len(names))
    entries: dict[str, Artist] = {}
    for name, axes in zip(names, group):
        edges = _edges(
            np.concatenate([sample[name] for sample in samples.values()]), subject.size(name)
        )
        for label, sample in samples.items():
            shares = 100 * np.histogram(sample[name], edges)[0] / len(sample.array)
            if subject.comparison:
                look = style.line(subject.number(label))
                entries[label] = axes.stairs(shares, edges, linewidth=1.3, **look)
            else:
                axes.stairs(shares, edges, fill=True, color="#9ecae1")
        if not subject.comparison:
            entries |= _marked(axes, found, name)
        axes.set(title=style.short(name), ylabel="% of periods")
        axes.margins(x=0.03)
    style.legend(figure, entries)
    caption = "The ergodic distribution, without the outermost 0.05% on each side."
    return figure, caption + left_out


def _edges(values: Floats, size: float) -> Floats:
    low, high = np.quantile(values[np.isfinite(values)], [5e-4, 1 - 5e-4])
    # Rounding must neither fill a constant's panel, nor push a mass point off its edge.
    room = max(1e-6 * (high - low), 1e-4 * abs(high) - (high - low), 1e-9 * size) or 1e-9
    return np.linspace(low - room, high + room, _BINS + 1)


def _marked(axes: Axes, found: Ergodic, name: str) -> dict[str, Artist]:
    places = {kind: point[name] for kind, point in display.resting_points(found)[0].items()}
    places = {"mean": found.moments[name]["mean"]} | places
    return {
        kind: axes.axvline(place, linewidth=1.2, color=look["color"], linestyle=look["linestyle"])
        for kind, place in places.items()
        if math.isfinite(place) and (look := _MARKS[kind])
    }


def _profiles(subject: Subject) -> tuple[Figure, str]:
    (found, left_out), experiment = subject.simulations, subject.experiment
    figure, (group,) = style.panels(len(subject.variables))
    entries: dict[str, Artist] = {}
    for name, axes in zip(subject.variables, group):
        for label, simulation in found.items():
            paths = simulation.paths[name].reshape(experiment.histories, -1)
            look = style.line(subject.number(label))
            (entries[label],) = axes.plot(paths.mean(axis=0), **look)
            band = np.quantile(paths, [0.1, 0.9], axis=0)
            axes.fill_between(range(len(band[0])), *band, color=look["color"], alpha=0.15, lw=0)
        axes.set(title=style.short(name), xlabel="period")
        style.calm(axes, subject.size(name))
    style.legend(figure, entries if subject.comparison else {})
    caption = f"Nothing is ergodic, as {subject.long_run}. Lines give the mean of "
    caption += f"{experiment.histories} histories at each date, and bands hold the middle 80%."
    return figure, caption + left_out


def moments(subject: Subject) -> str:
    if subject.comparison or isinstance(found := subject.long_run, str):
        return _simulated_moments(subject)
    every = display.worth_a_row(found)
    names = list(dict.fromkeys([*subject.variables, *one_of_each(every)]))[:_MOST_ROWS]
    note = display.method_note(found) + _remarks(subject, len(names), len(every), "moments")
    parts = [html_table(display.moment_rows(found, names)), markup.tag("p", note, "note")]
    if constraints := one_of_each(found.binding)[:_MOST_ROWS]:
        parts.append(html_table(display.binding_rows(found, constraints)))
    if subject.premia:
        parts.append(html_table(display.premium_rows(found, subject.premia)))
    return "".join(parts)


def _remarks(subject: Subject, shown: int, total: int, command: str) -> str:
    text = ""
    if subject.reported.constraints and subject.model.planner:
        text += " A constraint counts as binding where its multiplier exceeds its slack."
    if total > shown:
        text += f" The {command} command gives the moments of all {total:,} columns."
    return text


def _simulated_moments(subject: Subject) -> str:
    found, experiment = subject.simulations[0], subject.experiment
    tables = {label: simulation.moments for label, simulation in found.items()}
    names = subject.variables
    if not subject.comparison:
        names = list(dict.fromkeys([*names, *one_of_each(tables[subject.best])]))[:_MOST_ROWS]
    kinds = list(next(iter(tables.values()))[names[0]])
    rows = [["variable", *kinds]]
    for name in names:
        for label, table in tables.items():
            title = f"{name}, by {label}" if subject.comparison else name
            rows.append([title, *(_moment(kind, table[name]) for kind in kinds)])
    shares = [["", *found]]
    for name in one_of_each(subject.reported.constraints)[:_MOST_ROWS]:
        shares.append([f"{name} binds", *(f"{s.binding[name]:.1%}" for s in found.values())])
    shares.append(["outside the domain", *(f"{s.outside:.1%}" for s in found.values())])
    for risky, safe in subject.premia:
        gaps = (table[risky]["mean"] - table[safe]["mean"] for table in tables.values())
        title = f"{risky} less {safe}, in basis points a period"
        shares.append([title, *(f"{1e4 * gap:.3g}" for gap in gaps)])
    note = f"From {experiment.histories} histories of {experiment.periods} periods"
    note += f", after {experiment.burn} that are dropped." if experiment.burn else "."
    if isinstance(subject.long_run, str):
        note += f" These describe those periods alone, as {subject.long_run}."
    note += _remarks(subject, len(names), len(next(iter(tables.values()))), "simulate")
    return html_table(rows) + markup.tag("p", note, "note") + html_table(shares)


def _moment(kind: str, moments: dict[str, float]) -> str:
    value = 0.0 if abs(moments[kind]) < 1e-12 * moments["sd"] else moments[kind]
    if not math.isfinite(value):
        return "–"
    return f"{value:.3f}" if kind in ("skewness", "autocorrelation") else f"{value:#.4g}"
