"""What a Dynare file's stoch_simul asks for, with the first-order figures beside the solution's."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from nlceq_hpc.display import stoch_simul as display
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.tables import html_table
from nlceq_hpc.report import markup, style
from nlceq_hpc.report.subject import Subject

_MOST_PANELS, _MOST_VARIABLES = 36, 9


def tables(subject: Subject) -> str:
    found = subject.stoch_simul
    whose = f"These figures are for {subject.best}. " * bool(subject.comparison)
    parts = [markup.tag("p", whose + display.notes(found), "note")]
    for title, rows in display.tables(found).items():
        parts += [markup.tag("h3", title), html_table(rows)]
    return "".join(parts)


def responses(subject: Subject) -> tuple[Figure, str]:
    found = subject.stoch_simul
    if not found.options.irf or not found.shocks:
        raise InputError("stoch_simul asks for no impulse responses")
    names = [name for name in subject.show if name in found.names] or found.names
    shocks = [name for name in subject.show if name in found.shocks] or found.shocks
    names = names[: _MOST_VARIABLES if len(shocks) * _MOST_VARIABLES <= _MOST_PANELS else 6]
    shocks = shocks[: _MOST_PANELS // len(names)]
    figure, groups = style.panels(len(names), len(shocks), height=1.8)
    entries: dict[str, Artist] = {}
    solutions = {subject.best: found.own, "first order, as in Dynare": display.beside(found)}
    dates = np.arange(1, found.options.irf + 1)
    for shock, group in zip(shocks, groups):
        for name, axes in zip(names, group):
            axes.axhline(0, color=style.GREY, linewidth=0.6)
            for number, (label, figures) in enumerate(solutions.items()):
                if figures:
                    path = found.responses(figures, shock)[:, found.names.index(name)]
                    (entries[label],) = axes.plot(dates, path, **style.line(number))
            axes.set(title=f"{style.short(name, 16)} to {style.short(shock, 12)}")
            style.calm(axes, subject.size(name))
    style.legend(figure, entries if len(entries) > 1 else {})
    caption = display.response_note(found) + " The shock strikes in period 1."
    if len(names) < len(found.names) or len(shocks) < len(found.shocks):
        caption += " Choose other variables and shocks with --show; the export has all."
    return figure, caption
