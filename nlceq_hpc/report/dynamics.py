"""Figures of impulse responses and simulated paths."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from nlceq_hpc.analysis.long_run.ergodic import Ergodic
from nlceq_hpc.analysis.long_run.responses import in_a_regime
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning
from nlceq_hpc.report import style
from nlceq_hpc.report.policies import shade
from nlceq_hpc.report.subject import Subject
from nlceq_hpc.runtime.turns import collected

_SIZE = 3.0  # standard deviations: large enough to reach a constraint, and show an asymmetry
_RESPONSE_PERIODS, _PATH_PERIODS, _HISTORIES = 40, 150, 1000


def responses(subject: Subject) -> tuple[Figure, str]:
    if not subject.shocks:
        raise InputError("the model has no shocks")
    figure, groups = style.panels(len(subject.variables), len(subject.shocks))
    entries: dict[str, Artist] = {}
    start, place = _start(subject)
    caption = f"Differences in levels from the path with no shock, starting at {place}."
    if subject.model.correlations:
        caption += " Correlated shocks are orthogonalised in their order of declaration."
    if any(shock in subject.model.shocks for shock in subject.shocks):
        caption += f" Strong lines follow +{_SIZE:g} standard deviations, and faint lines "
        caption += f"−{_SIZE:g}. A linear solution makes them mirror images."
    for shock, group in zip(subject.shocks, groups):
        sizes, event = [_SIZE, -_SIZE], shock
        if chain := subject.model.chains.get(shock):
            now = start[subject.model.state_names.index(shock)]
            sizes = [max(chain.values, key=lambda value: abs(value - now))]
            event = f"{shock} = {sizes[0]:.4g}"
            caption += f" After its jump {shock} moves on at random, so lines are averages."
        found, remarks = _responses(subject, shock, sizes, start)
        caption += remarks * (remarks not in caption)
        for name, axes in zip(subject.variables, group):
            axes.axhline(0, color=style.GREY, linewidth=0.6)
            for label, tables in found.items():
                look = style.line(subject.number(label))
                (entries[label],) = axes.plot(tables[0][name], **look)
                for table in tables[1:]:
                    axes.plot(table[name], alpha=0.4, **look)
            axes.set(title=style.short(name), xlabel=f"periods after {style.short(event, 20)}")
            style.calm(axes, subject.size(name))
    style.legend(figure, entries if subject.comparison else {})
    return figure, caption


def _start(subject: Subject) -> tuple[Floats, str]:
    if isinstance(subject.long_run, Ergodic):
        place = "the ergodic mean" + f" under {subject.best}" * bool(subject.comparison)
        return in_a_regime(subject.solution.policy, subject.long_run.mean_state)[0], place
    if subject.dated:
        return subject.experiment.starts[0], "the first date"
    return subject.rest, subject.resting_place


def _responses(
    subject: Subject, shock: str, sizes: list[float], start: Floats
) -> tuple[dict[str, list[Table]], str]:
    def respond(label: str) -> list[Table]:
        irf = subject.solutions[label].irf
        count = _HISTORIES if shock in subject.model.chains else 0
        return [
            irf(shock, x, periods=_RESPONSE_PERIODS, start=start, histories=count) for x in sizes
        ]

    with collected(NlceqWarning) as doubts:
        found, remarks = subject.each(respond)
    if any("was outside" in str(doubt) for doubt in doubts):
        remarks += f" A response to {shock} leaves the domain, so part of it is less reliable."
    return found, remarks


def paths(subject: Subject) -> tuple[Figure, str]:
    found, left_out = subject.simulations
    length = min(_PATH_PERIODS, subject.experiment.periods)
    ticks = np.arange(length, dtype=float)
    figure, (group,) = style.panels(len(subject.variables), height=1.9, across=2)
    lines: dict[str, Artist] = {}
    shades: dict[str, Artist] = {}
    leader = subject.best if subject.best in found else next(iter(found))
    states = found[leader].paths.array[:length, 2 : 2 + len(subject.model.states)]
    binds = subject.reported.binding(states, subject.solutions[leader].policy(states))
    for name, axes in zip(subject.variables, group):
        shade(axes, ticks, binds, subject.reported.constraints, shades)
        for label, simulation in found.items():
            look = style.line(subject.number(label))
            (lines[label],) = axes.plot(simulation.paths[name][:length], linewidth=1.1, **look)
        axes.set(title=style.short(name), xlabel="period", xlim=(0, length - 1))
        style.calm(axes, subject.size(name))
    style.legend(figure, (lines if subject.comparison else {}) | shades)
    caption = f"{length} periods of one simulated history."
    if subject.comparison:
        caption += " Every method meets the same shocks."
        caption += f" The shading is for {leader}." * bool(shades)
    return figure, caption + left_out
