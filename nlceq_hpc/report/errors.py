"""Figures of the errors: by variable, by equation, and across the domain."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, PercentFormatter

from nlceq_hpc.accuracy.equation_errors import equation_errors
from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.integration.expectations import Draws, quadrature
from nlceq_hpc.report import style
from nlceq_hpc.report.subject import Subject

MOST_EQUATIONS, _MOST_REGIMES = 10, 256
_EFFORT = 30_000_000  # points times draws times variables, for one figure of one solution

Measured = Mapping[str, Mapping[str, Any]]


def measured(subject: Subject) -> dict[str, Measured]:
    """Return the recorded errors of each solution: a `max` and a `mean` for each equation."""
    found: dict[str, Measured]
    if subject.comparison:
        found = {
            row.label: row.residuals | row.equations for row in subject.comparison.findings.rows
        }
    else:
        found = {subject.best: subject.solution.summary.get("errors", {}).get("equations", {})}
    return {label: equations for label, equations in found.items() if equations}


def in_variables(subject: Subject) -> dict[str, Measured]:
    """Return each solution's estimated `max` and `mean` error in each variable."""
    found: dict[str, Measured]
    if subject.comparison:
        found = {row.label: row.variables for row in subject.comparison.findings.rows}
    else:
        found = {subject.best: subject.policy_errors.get("variables", {})}
    return {label: variables for label, variables in found.items() if variables}


def worst_equations(found: Mapping[str, Measured], count: int) -> list[str]:
    """Rank by the largest error of any solution. One that is not finite is the worst."""
    sizes: dict[str, float] = {}
    for equations in found.values():
        for name, entry in equations.items():
            size = math.inf if entry.get("max") is None else entry["max"]
            sizes[name] = max(sizes.get(name, 0.0), size)
    return sorted(sizes, key=lambda name: -sizes[name])[:count]


def variable_errors(subject: Subject) -> tuple[Figure, str]:
    if not (found := in_variables(subject)):
        raise InputError("the error in the variables was not estimated; `nlceq errors` does so")
    names = worst_equations(found, MOST_EQUATIONS)
    height = max(1.3, 0.7 + len(names) * (0.2 + 0.08 * len(found)))
    figure, ((axes,),) = style.panels(1, height=height)
    target = {} if subject.comparison else subject.solution.summary.get("target", {})
    _by_name(axes, subject, found, names, target.get("tolerance"))
    axes.set(xlabel="estimated error against the true solution")
    entries: dict[str, Artist] = {}
    for label in found if subject.comparison else ():
        entries[label] = Line2D([], [], color=style.line(subject.number(label))["color"])
    if target:
        entries["tolerance"] = axes.axvline(target["tolerance"], color="#111111", ls=":", lw=1)
    style.legend(figure, entries | _marks())
    total = len(next(iter(found.values())))
    which = (
        f"the worst {len(names)} of {total:,} variables" if total > len(names) else "each variable"
    )
    return figure, (
        f"The estimated error in {which}, against the true solution with risk. It is relative to "
        "the variable's level, or to its spread if it lies around zero. Marks on the left edge are "
        "smaller still."
    )


def _marks() -> dict[str, Artist]:
    return {
        name: Line2D([], [], marker="o", linestyle="", color=style.GREY, markerfacecolor=face)
        for name, face in (("mean", "white"), ("largest", style.GREY))
    }


def errors(subject: Subject) -> tuple[Figure, str]:
    if not (found := measured(subject)):
        raise InputError("the run did not measure its errors, as errors.points was 0")
    names = worst_equations(found, MOST_EQUATIONS)
    height = max(2.6, 0.8 + len(names) * (0.2 + 0.08 * len(found)))
    figure, ((left, right),) = style.panels(2, height=height)
    _by_name(left, subject, found, names)
    left.set(title="By equation", xlabel="error")
    draws, count = _effort(subject, 1000)
    states = uniform_states(subject.model, subject.box, count, subject.errors.seed)
    largest, left_out = subject.each(lambda label: _largest(subject, label, states, draws))
    entries: dict[str, Artist] = {}
    limits = style.decades(np.concatenate(list(largest.values())), 8)
    for label, sizes in largest.items():
        sizes = np.sort(np.maximum(sizes[np.isfinite(sizes)], limits[0]))
        shares, look = np.arange(1, len(sizes) + 1) / count, style.line(subject.number(label))
        (entries[label],) = right.plot(sizes, shares, **look)
    right.set(xscale="log", xlim=limits, ylim=(0, 1.02), title="Over the test domain")
    right.set(xlabel="largest error at a point", ylabel="share of points below")
    right.yaxis.set_major_formatter(PercentFormatter(1))
    style.powers_of_ten(right.xaxis)
    right.grid(axis="x", color="#e5e7eb")
    style.legend(figure, (entries if subject.comparison else {}) | _marks())
    total = len(next(iter(found.values())))
    which = (
        f"the worst {len(names)} of {total:,} equations" if total > len(names) else "each equation"
    )
    return figure, (
        f"Left: the unit-free error of {which}; marks on the left edge are smaller still. "
        f"Right: how the largest error is distributed over {count:,} random points.{left_out}"
    )


def _by_name(
    axes: Axes,
    subject: Subject,
    found: Mapping[str, Measured],
    names: list[str],
    shown: float | None = None,
) -> None:
    """Draw each name's mean and largest error, on an axis that also holds `shown`."""
    sizes = np.array(
        [[[e.get(n, {}).get(k) for k in ("mean", "max")] for n in names] for e in found.values()],
        dtype=float,
    )
    low, high = style.decades(np.append(sizes, shown or np.nan), 8)
    for number, (label, pairs) in enumerate(zip(found, np.maximum(sizes, low))):
        rows = np.arange(len(names)) + 0.7 * ((number + 0.5) / len(found) - 0.5)
        colour = style.line(subject.number(label))["color"]
        axes.hlines(rows, pairs[:, 0], pairs[:, 1], color=colour, linewidth=1.2)
        for column, face in enumerate(("white", colour)):
            axes.plot(pairs[:, column], rows, "o", color=colour, mfc=face, ms=5, clip_on=False)
        for row in rows[~np.isfinite(pairs[:, 1])]:
            axes.text(high, row, "not finite", color=colour, ha="right", va="center", size=7)
    axes.set(xscale="log", xlim=(low, high), ylim=(len(names) - 0.5, -0.5))
    style.powers_of_ten(axes.xaxis)
    axes.grid(axis="x", color="#e5e7eb")
    axes.set_yticks(range(len(names)), [style.short(name) for name in names])


def error_map(subject: Subject) -> tuple[Figure, str]:
    if not subject.pair:
        raise InputError("the model has no continuous state")
    draws, count = _effort(subject, 41**2 if subject.comparison else 97**2)
    side = math.isqrt(count) | 1 if len(subject.pair) == 2 else min(count, 401)
    ticks, states = subject.spread(subject.pair, side)
    inside = subject.inside(states)
    regimes = _regimes(subject, len(ticks))
    points = np.tile(states[inside], (len(regimes), 1))
    points[:, subject.box.dimensions :] = regimes.repeat(inside.sum(), axis=0)
    found, left_out = subject.each(
        lambda label: _largest(subject, label, points, draws).reshape(len(regimes), -1).max(axis=0)
    )
    every = np.concatenate(list(found.values()))
    low, high = _measured_range(every)
    scale = "log" if high > 10 * low else "linear"
    names = [style.short(subject.model.state_names[k]) for k in subject.pair]
    figure, (group,) = style.panels(len(found), height=3.8 if len(found) < 3 else 2.4)
    colours = colormaps["YlOrRd"].with_extremes(over="#2b6cb0")
    for (label, largest), axes in zip(found.items(), group):
        sizes = np.full(len(states), np.nan)
        sizes[inside] = np.clip(largest, low, 10 * high)
        if len(ticks) == 1:
            axes.plot(ticks[0], sizes, **style.line(subject.number(label)))
            axes.set(yscale=scale, ylim=(low, high), ylabel="largest error")
            _label(axes.yaxis, scale, low, high)
        else:
            norm = (LogNorm if scale == "log" else Normalize)(low, high)
            mesh = axes.pcolormesh(*ticks, sizes.reshape(side, -1), norm=norm, cmap=colours)
            mesh.set_rasterized(True)
            axes.set(ylabel=names[1])
        axes.set(xlabel=names[0], title=style.short(label) if subject.comparison else "")
    if len(ticks) == 2:
        bar = figure.colorbar(mesh, ax=group, label="largest error", aspect=30)
        _label(bar.ax.yaxis, scale, low, high)
    caption = "The largest equation error across the test domain"
    if len(finite := every[np.isfinite(every)]):
        least, most = f"{finite.min():.1e}", f"{finite.max():.1e}"
        span = f"stays close to {most}" if least == most else f"runs from {least} to {most}"
        caption += f", where it {span}"
    if len(regimes) > 1:
        caption += (
            ", in the worst of the Markov regimes and dates."
            if subject.dated
            else ", in the worst Markov regime."
        )
    else:
        caption += f".{subject.held(len(ticks))}"
        caption += " Errors may be larger where those move too." * bool(subject.held(len(ticks)))
    if not all(np.isfinite(sizes).all() for sizes in found.values()):
        caption += " Where it is blue, or off the scale, the error is not finite."
    return figure, caption + left_out


def _regimes(subject: Subject, varied: int) -> Floats:
    """A line over the only continuous state can afford every regime."""
    processes = subject.solution.policy.processes
    if varied == 1 and processes.listed and len(processes.levels) <= _MOST_REGIMES:
        return processes.levels
    return subject.rest[None, subject.box.dimensions :]


def _measured_range(errors: Floats) -> tuple[float, float]:
    """Span what was measured. The few points where an error changes sign do not set the scale."""
    errors = np.maximum(errors[np.isfinite(errors)], style.FLOOR)
    if not len(errors):
        return style.FLOOR, 1.0
    low, high = max(np.quantile(errors, 0.02), 1e-6 * errors.max()), errors.max()
    room = max(0.03 * (high - low), 1e-4 * high)
    return float(max(low - room, 0.8 * low)), float(high + room)


def _label(axis: Axis, scale: str, low: float, high: float) -> None:
    if scale == "log":
        style.powers_of_ten(axis, between=high < 1000 * low)
    else:
        digits = max(math.ceil(math.log10(high / (high - low))) + 1, 1)
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.{digits}e}"))


def _effort(subject: Subject, wanted: int) -> tuple[Draws, int]:
    """Return the job's rule, with fewer draws for a large model, and the points it can afford."""
    settings, size = subject.errors, len(subject.model.variables)
    count = min(settings.draws, max(200, 100_000 // size))
    draws = quadrature(subject.model, settings.rule, settings.nodes, count, settings.seed)
    return draws, min(max(_EFFORT // (len(draws) * size), 49), wanted)


def _largest(subject: Subject, label: str, states: Floats, draws: Draws) -> Floats:
    policy = subject.solutions[label].policy
    return equation_errors(policy, states, draws, meter=subject.meter).errors.max(axis=1)
