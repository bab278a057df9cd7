"""Lay an ergodic distribution out in tables, for the terminal and the report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlceq_hpc.analysis.long_run.ergodic import Ergodic
from nlceq_hpc.analysis.long_run.settling import Columns
from nlceq_hpc.exceptions import NumericalError, listing
from nlceq_hpc.formats.tables import aligned, latex_table, latex_text

Pairs = Sequence[tuple[str, str]]
_MOST_ROWS = 60
_FACTS = ("unsettled", "cause", "slow", "outside", "histories", "periods", "burn")
_RESTS = ("steady state", "stochastic steady state")


def with_error(value: float, error: float, unit: float = 0.0) -> str:
    """Write "9.132 (0.021)": as many digits as the standard error allows, and six at most.

    `unit` is a size beside which less than a millionth is not worth writing.
    """
    if not math.isfinite(value) or not math.isfinite(error):
        return "–"
    least = max(error, 1e-5 * abs(value), 1e-5 * unit)
    if not least:
        return "0"
    digits = 1 - math.floor(math.log10(least))
    value, error = round(value, digits) + 0.0, round(error, digits)
    if not -6 < digits <= 9:
        return f"{value:.6g} ({error:.2g})" if error else f"{value:.6g}"
    text = f"{value:.{max(digits, 0)}f}"
    return f"{text} ({error:.{max(digits, 0)}f})" if error else f"{value:.6g}"


def number(value: float, unit: float = 0.0) -> str:
    """Write six digits, and zero for what is rounding beside `unit`."""
    return f"{0.0 if abs(value) < 1e-9 * unit else value:.6g}" if math.isfinite(value) else "–"


def resting_points(found: Ergodic) -> tuple[dict[str, dict[str, float]], str]:
    """Return the steady states that exist, by kind and column, and why one is missing."""
    policy, points = found.policy, {}
    if not policy.steady.failure:
        model, steady = policy.model, policy.steady
        states = np.r_[steady.variables[model.carried], steady.exogenous]
        values = Columns(policy)(states[None], steady.variables[None])[0]
        points[_RESTS[0]] = dict(zip(found.names, values.tolist()))
    try:
        return points | {_RESTS[1]: found.stochastic_steady_state}, ""
    except NumericalError as error:
        return points, f" {str(error)[0].upper()}{str(error)[1:]}."


def worth_a_row(found: Ergodic) -> list[str]:
    """Pass over a Dynare file's lags and shocks, which repeat what its variables say."""
    file = found.policy.model.dynare
    hidden = set(found.policy.model.state_names) - set(file.variables) if file else set()
    return [name for name in found.names if name not in hidden]


def moment_rows(found: Ergodic, names: Sequence[str]) -> list[list[str]]:
    points, kinds = resting_points(found)[0], next(iter(found.moments.values()))
    rows = [["variable", *points, *(kind.replace("_", " ") for kind in kinds)]]
    for name in names:
        moments, errors = found.moments[name], found.standard_errors[name]
        sd = moments["sd"] if math.isfinite(moments["sd"]) else 0.0
        cells = [
            with_error(moments[k], errors[k], sd if k in ("mean", "sd") else 10) for k in kinds
        ]
        rows.append([name, *(number(point[name], sd) for point in points.values()), *cells])
    return rows


def binding_rows(found: Ergodic, names: Sequence[str]) -> list[list[str]]:
    shares = {name: found.binding[name] for name in names}
    rows = [[name, with_error(100 * x, 100 * error, 100)] for name, (x, error) in shares.items()]
    return [["constraint", "binds in % of periods"], *rows]


def premium_rows(found: Ergodic, premia: Pairs) -> list[list[str]]:
    points = resting_points(found)[0]
    rows = [["premium, in basis points a period", *points, "mean"]]
    for risky, safe in premia:
        mean = with_error(*(1e4 * x for x in found.premium(risky, safe)))
        gaps = (number(1e4 * (point[risky] - point[safe]), 1e3) for point in points.values())
        rows.append([f"{risky} less {safe}", *gaps, mean])
    return rows


def method_note(found: Ergodic) -> str:
    text = f"From {found.histories:,} histories of {found.periods:,} periods, after "
    text += f"{found.burn:,} that are dropped. Standard errors of the simulation are in brackets; "
    text += "the solution's own error comes on top."
    if found.policy.model.chains:
        text += " At the stochastic steady state, Markov chains are averaged over."
    if found.unsettled:
        text += (
            f" No long-run distribution was found for {listing(found.unsettled)}: {found.cause}."
        )
    if found.slow:
        text += f" The memory of {listing(found.slow)} is longer than was followed, so a larger"
        text += " burn may change the figures by more than their standard errors."
    if found.outside >= 5e-5:
        text += f" The economy was outside the domain in {found.outside:.2%} of periods."
        if found.outside >= 1e-3 and not found.policy.local:
            text += " The policy is extrapolated there, which may bias these figures by more than"
            text += " their standard errors; a wider domain shows whether it does."
    return text + resting_points(found)[1]


def _tables_and_note(found: Ergodic, premia: Pairs) -> tuple[list[list[list[str]]], str]:
    names = worth_a_row(found)
    tables = [moment_rows(found, names[:_MOST_ROWS])]
    tables += [binding_rows(found, list(found.binding)[:_MOST_ROWS])] if found.binding else []
    tables += [premium_rows(found, premia)] if premia else []
    note = method_note(found)
    if max(len(names), len(found.binding)) > _MOST_ROWS:
        note += f" Only the first {_MOST_ROWS} rows are shown; the JSON form has all."
    return tables, note


def as_text(found: Ergodic, premia: Pairs = ()) -> str:
    tables, note = _tables_and_note(found, premia)
    return "\n\n".join([*map(aligned, tables), note])


def as_latex(found: Ergodic, premia: Pairs = ()) -> str:
    tables, note = _tables_and_note(found, premia)
    return "\n\n".join([*(latex_table(rows[:1], rows[1:]) for rows in tables), latex_text(note)])


def as_record(found: Ergodic, premia: Pairs = ()) -> dict[str, Any]:
    """Return plain data, with None for a figure that does not exist."""

    def finite(entry: dict[str, float]) -> dict[str, float | None]:
        return {key: value if math.isfinite(value) else None for key, value in entry.items()}

    return {
        **{kind.replace(" ", "_"): finite(at) for kind, at in resting_points(found)[0].items()},
        "moments": {name: finite(entry) for name, entry in found.moments.items()},
        "standard_errors": {name: finite(entry) for name, entry in found.standard_errors.items()},
        "binding": {name: share._asdict() for name, share in found.binding.items()},
        "premia": {f"{a} less {b}": finite(found.premium(a, b)._asdict()) for a, b in premia},
        **{k: getattr(found, k) for k in _FACTS},
    }
