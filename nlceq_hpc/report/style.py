"""The look that all figures share."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from nlceq_hpc.arrays import Floats
from nlceq_hpc.runtime.turns import in_turn

# Okabe and Ito's colours, which readers with a colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
SHADES = ("#f6ddb0", "#cfe6dc", "#e3d9ee")
GREY = "#6b7280"
WIDTH = 9.6
FLOOR = 1e-16  # where an error of zero is drawn on a logarithmic axis

_DASHES = ("-", (0, (5, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.5, 1.2, 1.5)))
_SETTINGS: dict[Any, Any] = {
    # Names come from users, so a dollar sign is only a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.xmargin": 0,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.1,
    "lines.linewidth": 1.6,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3
    "svg.fonttype": "path",
    "svg.hashsalt": "nlceq",
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with in_turn(), matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def rendered(figure: Figure, format: str) -> bytes:
    stream = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
    with styled():
        figure.savefig(stream, format=format, dpi=160, metadata=undated)
    return stream.getvalue()


def line(number: int) -> dict[str, Any]:
    """Lines differ in their dashes too, since accurate solutions lie on top of each other."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def panels(
    count: int, groups: int = 1, height: float = 2.2, across: int = 4
) -> tuple[Figure, list[list[Axes]]]:
    """Return `groups` lists of `count` panels. Each group begins a row."""
    columns = count if count <= across else min(across, 3)
    rows = math.ceil(count / columns)
    size = (min(WIDTH, 4.8 * columns + 1.2), height * rows * groups + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows * groups, columns, squeeze=False).reshape(groups, -1)
    for axes in grid[:, count:].flat:
        axes.remove()
    for axes in grid[:, :count].flat:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    return figure, grid[:, :count].tolist()


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    if entries:
        labels = [short(label, 48) for label in entries]
        columns = max(1, int(16 * figure.get_figwidth()) // (max(map(len, labels)) + 7))
        figure.legend(entries.values(), labels, loc="outside upper center", ncols=columns)


def short(name: str, length: int = 28) -> str:
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= length else name[: length - 1] + "…"


def powers_of_ten(axis: Axis, between: bool = False) -> None:
    """Label a logarithmic axis in plain text, where matplotlib would use mathtext."""
    axis.set_major_locator(LogLocator(numticks=8, subs=(1, 3) if between else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda x, _: re.sub(r"e\+?(-?)0", r"e\1", f"{x:.0e}")))
    axis.set_minor_formatter(NullFormatter())


def decades(values: Floats, most: int) -> tuple[float, float]:
    """Return whole powers of ten around the finite values, at most `most` decades apart."""
    logs = np.log10(np.maximum(values[np.isfinite(values)], FLOOR))
    top = math.floor(logs.max(initial=-16)) + 1
    return 10.0 ** max(math.floor(logs.min(initial=top - 1)), top - most), 10.0**top


def calm(axes: Axes, size: float = 1.0) -> None:
    """Keep rounding noise in a constant from filling its panel."""
    low, high = axes.get_ylim()
    least = max(1e-4 * abs(high), 1e-9 * size)
    if high - low < least:
        axes.set_ylim(low - 10 * least, high + 10 * least)
