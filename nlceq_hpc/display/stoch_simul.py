"""Lay the output of stoch_simul out in tables, for the terminal and the report."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlceq_hpc.analysis.stoch_simul.figures import Figures
from nlceq_hpc.analysis.stoch_simul.output import StochSimul
from nlceq_hpc.analysis.stoch_simul.simulated import MOST_DECOMPOSED, RESPONSE_HISTORIES
from nlceq_hpc.arrays import Floats
from nlceq_hpc.display.long_run import number, with_error
from nlceq_hpc.formats.tables import aligned

MOST_SHOWN, _ACROSS = 40, 6
Rows = list[list[str]]
_METHODS = {
    "first order": "The moments are the first-order solution's exact ones.",
    "second order": "As in Dynare without pruning, the mean is of second order, and the other "
    "moments are of first.",
    "unit root": "With a unit root, only the first-order terms give moments other than the mean.",
    "pruning": "Means, variances and correlations are the pruned solution's exact ones.",
}


def beside(found: StochSimul) -> Figures | None:
    """Return the first-order figures, unless they are the solution's own."""
    return None if found.own is found.first_order else found.first_order


def tables(found: StochSimul) -> dict[str, Rows]:
    """Return the tables that the options ask for, by title."""
    options, names, random = found.options, found.names[:MOST_SHOWN], found.random
    shocks = [found.policy.model.shocks[k] for k in random]
    if options.nomoments:
        return {}

    def table(heads: Sequence[str], pick: Callable[[Figures], Floats], digits: int) -> Rows:
        def text(value: float) -> str:
            return f"{round(value, digits) + 0.0:.{digits}f}" if math.isfinite(value) else "–"

        shape = slice(len(names)), slice(len(heads := heads[:MOST_SHOWN]))
        cells = [list(map(text, row)) for row in pick(found.own)[shape]]
        if other := beside(found):
            pairs = zip(cells, pick(other)[shape])
            cells = [[f"{a} [{text(b)}]" for a, b in zip(*pair)] for pair in pairs]
        return [["variable", *heads], *([name, *row] for name, row in zip(names, cells))]

    result = {"Moments": _moment_rows(found, names)}
    if len(found.shocks) > 1 and not options.nodecomposition:
        result["Variance decomposition, in percent"] = table(
            shocks, lambda f: f.decomposition[:, random], 2
        )
    for horizon in options.conditional_variance_decomposition:
        title = f"Conditional variance decomposition at horizon {horizon}, in percent"
        result[title] = table(shocks, functools.partial(_at_horizon, horizon, random), 2)
    if not options.nocorr and len(names) > 1:
        result["Correlations"] = table(names, lambda f: f.correlations[0], 4)
    if options.ar:
        lags = [f"lag {lag}" for lag in range(1, options.ar + 1)]
        result["Autocorrelations"] = table(lags, lambda f: f.autocorrelations, 4)
    return result


def _at_horizon(horizon: int, shocks: list[int], figures: Figures) -> Floats:
    return figures.conditional_decomposition((horizon,))[:, 0, shocks]


def _moment_rows(found: StochSimul, names: Sequence[str]) -> Rows:
    own, other = found.own, beside(found)
    units, columns = np.nan_to_num(own.sd), {}
    for kind in ("mean", "sd", "variance"):
        values, scale = getattr(own, kind), units * (kind == "mean")
        columns[kind] = list(map(number, values, scale))
        if kind in own.standard_errors:
            columns[kind] = list(map(with_error, values, own.standard_errors[kind], units))
        if other:
            columns[f"[{kind}]"] = [f"[{x}]" for x in map(number, getattr(other, kind), scale)]
    return [["variable", *columns], *map(list, zip(names, *columns.values()))]


def notes(found: StochSimul) -> str:
    options, simulator, parts = found.options, found.simulator, []
    if beside(found):
        parts.append("Square brackets hold the first-order figures, which Dynare gives at order=1.")
    if options.loglinear:
        parts.append("The variables are in logarithms.")
    if options.filter_name:
        parts.append(f"All but the means and responses are after {options.filter_name}.")
    if found.method in _METHODS:
        parts.append(_METHODS[found.method])
    elif simulator:
        parts.append(
            f"The solution's figures come from {simulator.histories} histories of "
            f"{simulator.periods:,} periods, with standard errors in round brackets."
        )
    for kind, what in (("correlations", "correlations"), ("decomposition", "shares of variance")):
        errors = found.own.standard_errors.get(kind, np.zeros(0))
        if largest := errors[np.isfinite(errors)].max(initial=0):
            parts.append(f"The standard errors of the {what} reach {largest:.1g}.")
    if len(found.shocks) > 1 and not options.nodecomposition:
        if len(found.shocks) > MOST_DECOMPOSED and found.method in ("simulation", "pruning"):
            parts.append(f"Past {MOST_DECOMPOSED} shocks, only first order is decomposed.")
        elif found.method in ("simulation", "pruning"):
            parts.append(
                "A shock's share is the variance under that shock alone, so in a nonlinear "
                "solution the shares need not add up to 100."
            )
    if found.policy.model.correlations:
        parts.append("Correlated shocks are orthogonalised in their order of declaration.")
    if simulator and simulator.outside >= 5e-5:
        parts.append(f"The economy was outside the domain in {simulator.outside:.2%} of periods.")
    if not np.isfinite(found.own.mean).all():
        parts.append("A variable that never settles, or is not always finite, lacks some moments.")
    if max(len(found.names), len(found.policy.model.shocks), options.ar) > MOST_SHOWN:
        parts.append(f"Tables stop at {MOST_SHOWN} rows and columns; the export has all.")
    return " ".join([*parts, *found.notes])


def response_note(found: StochSimul) -> str:
    size = "one standard deviation of each shock"
    if found.options.relative_irf:
        size = "a shock of size 0.01" if found.small_shocks else "a shock of size one, times 100"
    text = f"Responses{' in logarithms' * found.options.loglinear} to {size}."
    if found.simulator:
        text += f" The solution's are averages over {RESPONSE_HISTORIES} histories from its ergodic"
        text += " distribution, as Dynare's are above first order."
    return text


def as_text(found: StochSimul) -> str:
    blocks = []
    for title, rows in tables(found).items():
        for first in range(1, len(rows[0]), _ACROSS):
            some = aligned([[row[0], *row[first : first + _ACROSS]] for row in rows])
            blocks.append(f"{title}{', continued' * (first > 1)}\n{some}")
    return "\n\n".join([*blocks, notes(found)])


def as_record(found: StochSimul) -> dict[str, Any]:
    """Return plain data, with None for a figure that does not exist."""

    def plain(array: Floats) -> Any:
        return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]

    def record(figures: Figures) -> dict[str, Any]:
        horizons = found.options.conditional_variance_decomposition
        kinds = ("mean", "sd", "skewness", "excess_kurtosis", "autocorrelations")
        return {kind: plain(getattr(figures, kind)) for kind in kinds} | {
            "decomposition": plain(figures.decomposition[:, found.random]),
            "correlations": plain(figures.correlations[0]),
            "conditional_decomposition": plain(
                figures.conditional_decomposition(horizons)[:, :, found.random]
            ),
            "responses": {name: plain(found.responses(figures, name).T) for name in found.shocks},
            "standard_errors": {
                kind: plain(x[:, found.random] if kind == "decomposition" else x)
                for kind, x in figures.standard_errors.items()
            },
        }

    return {
        "variables": found.names,
        "shocks": [found.policy.model.shocks[k] for k in found.random],
        "options": vars(found.options),
        "own": record(found.own),
        "first_order": found.first_order and record(found.first_order),
        "notes": notes(found),
    }
