"""Figures of the policies, and of where constraints bind."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nlceq_hpc.analysis.simulation import date_column
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.report import style
from nlceq_hpc.report.subject import Subject

_MOST_REGIMES, _MOST_NAMED = 4, 4  # lines, and chains in the label of each


def policies(subject: Subject) -> tuple[Figure, str]:
    if not subject.states:
        raise InputError("the model has no continuous state to draw its policies against")
    figure, groups = style.panels(len(subject.variables), len(subject.states))
    lines: dict[str, Artist] = {}
    shades: dict[str, Artist] = {}
    remarks = ""
    for state, group in zip(subject.states, groups):
        place = subject.model.state_names.index(state)
        (ticks,), states = subject.spread([place], 201)
        curves, left_out = _curves(subject, states)
        remarks += left_out * (left_out not in remarks)
        if not all(np.isfinite(values).all() for _, values in curves.values()):
            remarks += f" Along {state}, a line breaks off where its policy has no finite value."
        binds = subject.reported.binding(states, subject.solution.policy(states))
        for name, axes in zip(subject.variables, group):
            column = subject.reported.names.index(name)
            shade(axes, ticks, binds, subject.reported.constraints, shades)
            axes.axvline(subject.rest[place], color=style.GREY, linewidth=0.6, linestyle=":")
            for label, (number, values) in curves.items():
                (lines[label],) = axes.plot(ticks, values[:, column], **style.line(number))
            axes.set(title=style.short(name), xlabel=style.short(state), xlim=ticks[[0, -1]])
            style.calm(axes, subject.size(name))
    style.legend(figure, (lines if len(lines) > 1 else {}) | shades)
    caption = "Each panel varies one state over the test domain."
    caption += subject.held(1, regimes=not subject.comparison)
    caption += f" The dotted line marks {subject.resting_place}."
    if shades:
        whose = f" under {subject.best}" if subject.comparison else ""
        caption += f" Shading marks where a constraint that comes and goes binds{whose}."
    return figure, caption + remarks


def _curves(subject: Subject, states: Floats) -> tuple[dict[str, tuple[int, Floats]], str]:
    """Return a curve for each solution; for a single solution, one for each Markov regime."""

    def values(label: str, points: Floats = states) -> Floats:
        return subject.reported(points, subject.solutions[label].policy(points))

    if subject.comparison or all(len(chain.values) == 1 for chain in subject.model.chains.values()):
        found, left_out = subject.each(values)
        return {label: (subject.number(label), found[label]) for label in found}, left_out
    curves, (levels, named) = {}, _regimes(subject)
    chosen = np.unique(np.linspace(0, len(levels) - 1, _MOST_REGIMES).round().astype(int))
    for number, regime in enumerate(levels[chosen]):
        points = states.copy()
        points[:, subject.box.dimensions :] = regime
        curves[_regime(subject, regime, named)] = number, values(subject.best, points)
    held = _regime(subject, subject.rest[subject.box.dimensions :], named)
    shading = f"; any shading is for {held}" * bool(subject.reported.constraints)
    others = " The other chains stay at rest." * (len(named) < len(subject.model.chains))
    return (
        curves,
        f" Each line is a {'date' if subject.dated else 'Markov regime'}{shading}.{others}",
    )


def _regimes(subject: Subject) -> tuple[Floats, list[int]]:
    """Return regimes to choose among, and the chains to name. A date, or one of many, varies alone."""
    chains, first = list(subject.model.chains), subject.box.dimensions
    processes, dates = subject.solution.policy.processes, date_column(subject.model)
    few = len(chains) <= _MOST_NAMED and processes.listed
    if few and dates is None:
        return processes.levels, [*range(len(chains))]
    shown = next((chains.index(name) for name in subject.shocks if name in chains), 0)
    varied = shown if dates is None else dates - first
    levels = np.tile(subject.rest[first:], (len(processes.chains[varied].values), 1))
    levels[:, varied] = processes.chains[varied].values
    return levels, [*range(len(chains))] if few else [varied]


def _regime(subject: Subject, levels: Floats, named: list[int]) -> str:
    chains = list(subject.model.chains)
    return ", ".join(f"{chains[k]} = {levels[k]:.4g}" for k in named)


def switching(binds: Floats) -> list[int]:
    """Return the constraints that bind at some points and not at others, the most even first."""
    shares = (binds > 0).mean(axis=0)
    order = np.argsort(np.abs(shares - 0.5), kind="stable")
    return [int(k) for k in order if 0 < shares[k] < 1][: len(style.SHADES)]


def shade(
    axes: Axes, ticks: Floats, binds: Floats, names: Sequence[str], shades: dict[str, Artist]
) -> None:
    """Shade where each constraint binds. `shades` gathers the legend, and so fixes the colours."""
    half = (ticks[1] - ticks[0]) / 2
    for column in switching(binds):
        label = f"constraint “{style.short(names[column])}” binds"
        if label not in shades and len(shades) == len(style.SHADES):
            continue
        colour = style.SHADES[list(shades).index(label) if label in shades else len(shades)]
        edges = np.flatnonzero(np.diff(np.r_[0, binds[:, column] > 0, 0])).reshape(-1, 2)
        for first, stop in edges:
            ends = ticks[first] - half, ticks[stop - 1] + half
            shades[label] = axes.axvspan(*ends, color=colour, alpha=0.7, linewidth=0, zorder=0)


def binding(subject: Subject) -> tuple[Figure, str]:
    names = subject.reported.constraints
    if not names:
        raise InputError("the model has no occasionally binding constraint")
    if len(subject.pair) < 2:
        raise InputError("the model has fewer than two continuous states; see the policies")
    count = (101 if subject.comparison else 301) if len(subject.model.variables) < 30 else 41
    ticks, states = subject.spread(subject.pair, count)
    found, left_out = subject.each(
        lambda label: subject.reported.binding(states, subject.solutions[label].policy(states))
    )
    best = found.get(subject.best, next(iter(found.values())))
    outside = ~subject.inside(states).reshape(count, -1)
    across, up = (subject.model.state_names[k] for k in subject.pair)
    always = [name for name, column in zip(names, best.T) if (column > 0).all()]
    throughout = f"{listing(always)} binds throughout" if always else ""
    if not (columns := switching(best[~outside.ravel()])):
        reason = f"no constraint starts or stops binding as {across} and {up} vary"
        raise InputError(f"{reason}; {throughout}" if always else reason)
    figure, (group,) = style.panels(len(columns), height=3.8)
    entries: dict[str, Artist] = {"binds": Patch(color=style.SHADES[0])}
    visited = subject.visited()
    for column, axes in zip(columns, group):
        axes.contourf(*ticks, best[:, column].reshape(count, -1), [0.5, 2], colors=style.SHADES[:1])
        if outside.any():
            axes.contourf(*ticks, outside, [0.5, 2], colors=["#e5e7eb"], zorder=3)
            entries["outside the test domain"] = Patch(color="#e5e7eb")
        if len(visited):
            entries["simulated states"] = dots(axes, visited)
        for label, binds in found.items() if subject.comparison else ():
            if 0 < np.mean(binds[:, column] > 0) < 1:
                look, region = (
                    style.line(subject.number(label)),
                    binds[:, column].reshape(count, -1),
                )
                axes.contour(
                    *ticks, region, [0.5], colors=[look["color"]], linestyles=[look["linestyle"]]
                )
                entries[label] = Line2D([], [], **look)
        axes.set(xlim=ticks[0][[0, -1]], ylim=ticks[1][[0, -1]], title=style.short(names[column]))
        axes.set(xlabel=style.short(across), ylabel=style.short(up))
    style.legend(figure, entries)
    caption = f"Where constraints bind in the test domain.{subject.held(2)}"
    if subject.model.planner:
        caption += " One counts as binding where its multiplier exceeds its slack, so a rough fit"
        caption += " of the multiplier distorts the region."
    if subject.comparison:
        caption += f" The shading is for {subject.best}; each line is a method's boundary."
    return figure, caption + (f" Here {throughout}." if always else "") + left_out


def dots(axes: Axes, states: Floats) -> Line2D:
    """Draw a cloud of (points, 2), and return a mark large enough for a legend."""
    axes.plot(*states.T, ".", color="#444444", markersize=2, alpha=0.45, rasterized=True)
    return Line2D([], [], marker=".", linestyle="", color="#444444")
