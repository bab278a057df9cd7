"""Figures of what a solution took: its grid and its time."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from nlceq_hpc.approximation import Box, ChebyshevGrid, MultilinearGrid
from nlceq_hpc.approximation.grids import nested_rules
from nlceq_hpc.approximation.series import hats
from nlceq_hpc.approximation.series.multi_indices import dimension_of, index_of
from nlceq_hpc.approximation.slanted import SlantedBox, SlantedFit
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.policies.fitted import FittedPolicy
from nlceq_hpc.policies.iterated.policy import IteratedPolicy
from nlceq_hpc.problem.schema import validated
from nlceq_hpc.problem.settings import GridSettings, Settings
from nlceq_hpc.report import style
from nlceq_hpc.report.policies import dots
from nlceq_hpc.report.subject import Subject
from nlceq_hpc.solution.solution import Solution

_MOST_NODES = 10**6


def projected_nodes(solution: Solution, places: list[int]) -> Floats:
    """Return the distinct values that some states take on NLCEQ's grid, (points, places)."""
    settings, policy = validated(Settings, solution.job), solution.policy
    if settings.method.name != "nlceq" or not isinstance(policy, FittedPolicy):
        raise InputError("only NLCEQ records its grid")
    domain, fit = solution.domain, policy.approximants[0]
    if isinstance(fit, SlantedFit):  # each state then depends on many of the grid's axes
        unit = _unit_nodes(fit.inner, settings.grid, list(range(domain.dimensions)))
        return np.unique(domain.from_unit(unit)[:, places], axis=0)
    box = Box(domain.lower[places], domain.upper[places])
    return box.from_unit(_unit_nodes(fit, settings.grid, places))


def _unit_nodes(fit: Any, settings: GridSettings, places: list[int]) -> Floats:
    cube = Box(-np.ones(len(places)), np.ones(len(places)))
    if settings.kind == "chebyshev":
        return ChebyshevGrid(cube, settings.degree).points(0, _MOST_NODES)
    if settings.kind == "multilinear":
        return MultilinearGrid(cube, settings.points).points(0, _MOST_NODES)
    # On a sparse grid each term of the fit names a node.
    terms = getattr(fit, "base", fit).basis.terms
    columns = [(index_of(terms) * (dimension_of(terms) == place)).sum(axis=1) for place in places]
    indices = np.unique(np.column_stack(columns), axis=0)
    if settings.kind == "adaptive":
        return hats.centres(indices)
    edges = nested_rules.level_edges(settings.rule, nested_rules.MAX_LEVEL)
    level = int(np.searchsorted(edges, indices.max(), side="right")) - 1
    return nested_rules.nodes(settings.rule, level)[indices]


def _outline(box: Box, places: list[int]) -> Floats:
    """Return the corners of a box's shadow on two states. One state gets a height of its own."""
    if len(places) == 1:
        return _outline(Box([*box.lower[places], -1], [*box.upper[places], 1]), [0, 1])
    edges = box.axes[places].T if isinstance(box, SlantedBox) else np.diag(box.radius[places])
    edges = edges * np.where(edges[:, :1] < 0, -1, 1)
    edges = edges[np.argsort(np.arctan2(edges[:, 1], edges[:, 0]))]
    return box.centre[places] - edges.sum(axis=0) + 2 * np.cumsum([*edges, *-edges], axis=0)


def grid(subject: Subject) -> tuple[Figure, str]:
    if not subject.pair:
        raise InputError("the model has no continuous state")
    solution, flat = subject.solution, len(subject.pair) == 1
    label = subject.best
    nodes: Floats = np.empty((0, len(subject.pair)))
    if not isinstance(solution.policy, IteratedPolicy):
        found = subject.each(lambda label: projected_nodes(subject.solutions[label], subject.pair))[
            0
        ]
        label = subject.best if subject.best in found else next(iter(found))
        solution, nodes = subject.solutions[label], found[label]
    figure, ((axes,),) = style.panels(1, height=1.2 if flat else 4.0)
    entries: dict[str, Artist] = {}
    names = [style.short(subject.model.state_names[k]) for k in subject.pair]
    if flat:
        nodes = np.column_stack([nodes, np.zeros(len(nodes))])
        axes.set(xlabel=names[0], yticks=[], ylim=(-1.5, 1.5))
    else:
        axes.set(xlabel=names[0], ylabel=names[1])
    if len(nodes):
        size = float(np.clip(70 / np.sqrt(len(nodes)), 1.2, 9))
        look: dict[str, Any] = {
            "ms": size,
            "alpha": 0.55 if size < 2 else 1,
            "rasterized": len(nodes) > 2000,
        }
        (entries["nodes"],) = axes.plot(*nodes.T, ".", color=style.COLOURS[0], **look)
    for name, box, dashes in (
        ("fitted domain", solution.domain, "-"),
        ("test domain", subject.box, "--"),
    ):
        frame = Polygon(_outline(box, subject.pair), fill=False, color=style.GREY, ls=dashes)
        entries[name] = axes.add_patch(frame)
    if not (flat and len(nodes)) and len(visited := subject.visited()):
        if flat:
            visited = np.column_stack([visited, np.linspace(-0.8, 0.8, len(visited))])
        entries["simulated states"] = dots(axes, visited)
    axes.margins(0.03)
    style.legend(figure, entries)
    kind, count = solution.job["grid"]["kind"], solution.summary.get("nodes", 0)
    whose = f" of {label}" if subject.comparison else ""
    if not len(nodes):
        return figure, (
            f"The domain{whose} and the states that the economy visits. Its {count:,} nodes lie "
            "in the end-of-period state, on which expectations are fitted, and are not drawn."
        )
    caption = f'The grid{whose} is of the kind "{kind}", with {count:,} nodes.'
    if len(subject.model.states) > len(names):
        caption += f" Seen along {len(names)} of the {len(subject.model.states):,} states, "
        caption += f"they fall on {len(nodes):,} points."
    if kind == "dimension-adaptive":
        caption += " Nodes that served only for probing or regression are not drawn."
    return figure, caption


def _phases(solution: Solution) -> dict[str, float]:
    seconds = dict(solution.summary.get("seconds", {}))
    if "total" in seconds:
        total = seconds.pop("total")
        seconds.setdefault("other", max(total - sum(seconds.values()), 0.0))
    return seconds


def timings(subject: Subject) -> tuple[Figure, str]:
    times = {label: _phases(solution) for label, solution in subject.solutions.items()}
    # A comparison sets solving times side by side; a run accounts for all of its time.
    omitted = ["errors"] * bool(subject.comparison)
    phases = list(dict.fromkeys(p for t in times.values() for p in t if t[p] and p not in omitted))
    phases.sort(key=lambda phase: phase == "other")
    if not phases:
        raise InputError("no times were recorded")
    if subject.comparison:
        figure, ((axes,),) = style.panels(1, height=0.7 + 0.32 * len(times))
        ends, entries = np.zeros(len(times)), {}
        for number, phase in enumerate(phases):
            widths = np.array([seconds.get(phase, 0.0) for seconds in times.values()])
            bars = axes.barh(range(len(ends)), widths, 0.6, ends, color=style.line(number)["color"])
            ends, entries[phase] = ends + widths, bars[0]
        style.legend(figure, entries)
        names, caption = list(times), "Wall time to solve, by phase, without measuring errors."
    else:
        figure, ((axes,),) = style.panels(1, height=0.3 + 0.32 * len(phases))
        ends = np.array([times[subject.best][phase] for phase in phases])
        axes.barh(range(len(ends)), ends, 0.6, color=style.COLOURS[0])
        names, caption = phases, "Wall time by phase."
    for row, end in enumerate(ends):
        axes.annotate(f"{end:,.2f}", (end, row), (4, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(names)), [style.short(name) for name in names])
    axes.set(xlabel="seconds", xlim=(0, 1.12 * ends.max() + 1e-3), ylim=(len(names) - 0.5, -0.5))
    return figure, caption + " Setup covers symbolic analysis and compiling."
