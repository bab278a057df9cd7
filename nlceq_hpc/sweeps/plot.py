"""Draw a sweep's errors and leading moments against each key."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from nlceq_hpc.arrays import Floats
from nlceq_hpc.report import style
from nlceq_hpc.sweeps.point_task import Row
from nlceq_hpc.sweeps.points import Points, all_numbers

_PANELS, _KEYS = 6, 3
_ERRORS = {
    "error_max": "largest error of a variable",
    "equation_error_max": "largest error of an equation",
}


def drawn(points: Points, rows: Sequence[Row]) -> bytes:
    """Return a PNG image. A line joins points that differ in one key, and colour shows the next."""
    places = points.coordinates()
    keys = [k for k in range(len(points.keys)) if np.ptp(places[:, k])][:_KEYS] or [0]
    shown = _quantities(rows)
    failed = np.array([row["status"] == "failed" for row in rows])
    with style.styled():
        figure, groups = style.panels(len(shown), len(keys), across=3)
        for key, other, group in zip(keys, [*keys[1:], keys[0]], groups):
            shades = None
            if other != key:
                shades = ScalarMappable(Normalize(places[:, other].min(), places[:, other].max()))
                bar = figure.colorbar(shades, ax=group, aspect=40, label=_label(points, other))
                if names := _names(points, other):
                    bar.set_ticks(range(len(names)), labels=names)
            colours = shades.to_rgba(places[:, other]) if shades else [style.COLOURS[0]] * len(rows)
            lines = _lines(places, key)
            for axes, (name, values) in zip(group, shown.items()):
                _panel(axes, name, np.column_stack([places[:, key], values]), lines, colours)
                axes.set_xlabel(_label(points, key))
                if names := _names(points, key):
                    axes.set_xticks(range(len(names)), names)
                if failed.any():
                    at = places[failed, key]
                    [marks] = axes.plot(
                        at, 0 * at, "x", color=style.COLOURS[1], clip_on=False,
                        transform=axes.get_xaxis_transform(),
                    )  # fmt: skip
        if failed.any():
            style.legend(figure, {f"failed: {failed.sum():,} of {len(rows):,} points": marks})
        return style.rendered(figure, "png")


def _quantities(rows: Sequence[Row]) -> dict[str, Floats]:
    """Choose an error, a constraint's share, and then the means and deviations that move."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    chosen = [name for name in _ERRORS if name in names][:1]
    chosen += [name for name in names if name.startswith("binding(")][:1]
    chosen += [name for name in names if name.startswith(("mean(", "sd("))]
    columns = {
        name: np.array([row.get(name) for row in rows], float) for name in chosen or ["seconds"]
    }

    def constant(name: str) -> bool:
        values = columns[name][np.isfinite(columns[name])]
        return not len(values) or np.ptp(values) <= 1e-9 * np.abs(values).max()

    return {name: columns[name] for name in sorted(columns, key=constant)[:_PANELS]}


def _lines(places: Floats, key: int) -> list[list[int]]:
    lines = collections.defaultdict(list)
    others = np.delete(places, key, axis=1)
    for index in np.argsort(places[:, key], kind="stable").tolist():
        lines[others[index].tobytes()].append(index)
    return [line for line in lines.values() if len(line) > 1]


def _panel(axes: Axes, name: str, xy: Floats, lines: list[list[int]], colours: Any) -> None:
    xy[~np.isfinite(xy)] = np.nan
    axes.set_title(_ERRORS.get(name) or style.short(name))
    axes.set_xmargin(0.04)
    if name in _ERRORS:
        xy[:, 1] = np.maximum(xy[:, 1], style.FLOOR)
        axes.set_yscale("log")
        axes.set_ylim(style.decades(xy[:, 1], 16))
        style.powers_of_ten(axes.yaxis)
    joined = [xy[line] for line in lines]
    axes.add_collection(LineCollection(joined, colors=[colours[k[0]] for k in lines], linewidths=1))
    if len(xy) <= 400 or not lines:
        axes.scatter(xy[:, 0], xy[:, 1], c=colours, s=12, linewidths=0)
    axes.autoscale_view()
    if name not in _ERRORS:
        style.calm(axes)


def _label(points: Points, key: int) -> str:
    return style.short(points.keys[key].removeprefix("model.parameters."))


def _names(points: Points, key: int) -> list[str]:
    """Return a key's values as text, unless they are numbers."""
    values = [row[key] for row in points.rows]
    return (
        [] if all_numbers(values) else [style.short(x, 14) for x in dict.fromkeys(map(str, values))]
    )
