"""Put a solution's measured errors in words, with advice that suits its method."""

import math
from collections.abc import Sequence
from typing import Any

from nlceq_hpc.analysis.columns import Reported
from nlceq_hpc.exceptions import InputError, listing, suggestion
from nlceq_hpc.model.definition import Model, stem
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.steady_state.search import steady_state

_GRADES = ((1e-4, "Very accurate"), (1e-3, "Accurate"), (1e-2, "Fair"), (5e-2, "Rough"))
_ROUNDING = 1e-11  # paths are solved to this, so no setting lowers a smaller error
_REMEDIES = {
    "horizon": "raise horizon.periods",
    "fit": "use a finer grid",
    "risk": "give a tolerance, or leave the grid and risk.treatment unset",
}


def with_percent(error: float) -> str:
    """Add the percentage, where it can be written without an exponent."""
    percent = f"{100 * error:.2g}"
    return f"{error:.1e}" if "e" in percent else f"{error:.1e} ({percent}%)"


def grade(error: float) -> str:
    return next((word for limit, word in _GRADES if error <= limit), "Poor")


def largest_error(errors: dict[str, Any]) -> float:
    """Return the larger of the equations' and the variables' errors."""
    found = [errors[part]["max"] for part in ("global", "policy") if part in errors]
    return math.inf if None in found else max(found)


def check_variables(model: Model, names: Sequence[str] | None) -> None:
    """Refuse a `target.variables` that names something whose error is not measured."""
    if names is None:
        return
    columns = Reported(model, steady_state(model)).names
    known = list(dict.fromkeys(map(stem, columns))) + ["value"] * bool(model.planner)
    if not names:
        raise InputError(f'"target.variables" is empty; name some of {listing(known)}')
    for name in names:
        if name not in known:
            hint = suggestion(stem(name), known) or f"; the variables are {listing(known)}"
            raise InputError(f'unknown variable "{name}" in "target.variables"{hint}')


def focused(errors: dict[str, Any], names: Sequence[str] | None) -> dict[str, Any]:
    """Return the errors as far as they concern the named variables, if any are named.

    The equations then count only through those variables.
    """
    policy = errors.get("policy", {})
    sizes = {k: e["max"] for k, e in policy.get("variables", {}).items() if k in (names or ())}
    if not sizes or None in sizes.values():
        return errors
    name = max(sizes, key=sizes.__getitem__)

    def capped(entry: dict[str, Any]) -> dict[str, Any]:
        return entry | {"max": entry["max"] and min(entry["max"], sizes[name])}

    policy = policy | {"max": sizes[name], "variable": name}
    if "outside" in policy:
        policy["outside"] = capped(policy["outside"])
    return errors | {"global": capped(errors["global"]), "policy": policy}


def by_tolerance(errors: dict[str, Any], tolerance: float) -> dict[str, list[str]]:
    """List the variables that have `met` the tolerance, and from the worst on, those that `missed`."""
    entries = errors["policy"]["variables"].items()
    sizes = {name: math.inf if e["max"] is None else e["max"] for name, e in entries}
    return {
        "met": [name for name, size in sizes.items() if size <= tolerance],
        "missed": sorted((k for k in sizes if sizes[k] > tolerance), key=lambda k: -sizes[k]),
    }


def ignores_risk(solution: Solution) -> bool:
    """Whether the model has risk, and the method took no expectation over it."""
    job, processes = solution.job, solution.policy.processes
    method, order = job.get("method", {}).get("name"), job.get("perturbation", {}).get("order", 1)
    risky = processes.is_random
    if method == "nlceq":
        return bool(risky) and "risk" not in solution.summary
    return bool(risky) and (
        method == "piecewise-linear" or (method == "perturbation" and order == 1)
    )


def risk_left_out(solution: Solution, errors: dict[str, Any]) -> str:
    if not ignores_risk(solution):
        return ""
    moved = errors.get("policy", {}).get("risk", {})
    if moved.get("max") is None:
        return " Risk was ignored."
    return (
        f' Risk was ignored: it moves "{moved["variable"]}" by up to {with_percent(moved["max"])}.'
    )


def verdict(solution: Solution, errors: dict[str, Any] | None) -> str:
    if not errors:
        return "The errors were not measured, so nothing is known of this solution's accuracy."
    policy, simulated = solution.policy, errors["sample"] == "simulation"
    where = "simulated periods" if simulated else "random points of the test domain"
    if errors["not_finite"]:
        remedy = "a global method" if policy.local else "a finer grid"
        return (
            f"Do not use this solution: its equations have no finite value at {errors['not_finite']:,} "
            f"of {errors['points']:,} {where}. Use {remedy}, or a narrower domain."
        )
    named = solution.job.get("target", {}).get("variables")
    aimed = focused(errors, named)
    word = grade(largest_error(aimed))
    name = max(errors["equations"], key=lambda name: errors["equations"][name]["max"])
    equations = (
        f'at {errors["points"]:,} {where} is {with_percent(errors["global"]["max"])}, in "{name}".'
    )
    variables = aimed.get("policy")
    which = "the variables" if aimed is errors else listing(named)
    if variables is None:
        text = f"{word}: the equations' largest error {equations}"
    elif variables["max"] is None:
        text = f"Poor: the variables' error is unknown. The equations' largest error {equations}"
    else:
        text = (
            f"{word}: the largest error in {which} is estimated at {with_percent(variables['max'])}, "
            f'in "{variables["variable"]}". The equations\' largest error {equations}'
        )
        if variables["unsolved"]:
            text += f" The policy has no value at or next to {variables['unsolved']} test states."
    text += risk_left_out(solution, errors)
    if "target" not in solution.summary:  # a run in rounds chose its own settings
        text += _advice(solution.job, errors)
    # A local rule was fitted nowhere, so the domain's edge means nothing to its errors.
    if errors["outside_domain"] >= 5e-5 and not policy.local:
        text += f" Tomorrow's state lay outside the fitted domain {errors['outside_domain']:.2%} of the time."
    fresh = errors.get("approximation", {})
    if unsolved := fresh.get("unsolved"):
        text += (
            f" No path was found from {unsolved:,} of {unsolved + fresh['points']:,} random points "
            "of the fitted domain, and the approximation error leaves them out."
        )
    return text


def _advice(job: dict[str, Any], errors: dict[str, Any]) -> str:
    if largest_error(errors) < _ROUNDING:
        return ""
    if sources := errors.get("sources"):
        main, variables = max(sources, key=sources.get), errors.get("policy", {})
        if (variables.get("risk", {}).get("max") or 0) > largest_error(errors) / 2:
            main = "risk"
        remedy = _REMEDIES[main]
        if main == "fit" and job.get("grid", {}).get("fit") != "expectations":
            remedy += ', or grid.fit = "expectations"'
        parts = ", ".join(f"{part} {size:.1e}" for part, size in sources.items())
        return f" The equations' error by source: {parts}. To lower the error, {remedy}."
    if (
        job.get("method", {}).get("name") == "nlceq"
        and job.get("risk", {}).get("treatment") == "iterate"
    ):
        return " Horizon and risk are accounted for. To lower the error, give a tolerance."
    return ""
