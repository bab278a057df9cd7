"""Put a solution's measured errors in words, with advice that suits its method."""

from typing import Any

from nlceq_hpc.solution.solution import Solution

_GRADES = ((1e-4, "Very accurate"), (1e-3, "Accurate"), (1e-2, "Fair"), (5e-2, "Rough"))
_ROUNDING = 1e-11  # paths are solved to this, so no setting lowers a smaller error
_REMEDIES = {
    "horizon": "raise horizon.periods",
    "fit": "use a finer grid",
    "risk": 'set risk.treatment = "iterate"',
}


def with_percent(error: float) -> str:
    """Add the percentage, where it can be written without an exponent."""
    percent = f"{100 * error:.2g}"
    return f"{error:.1e}" if "e" in percent else f"{error:.1e} ({percent}%)"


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
    largest = errors["global"]["max"]
    name = max(errors["equations"], key=lambda name: errors["equations"][name]["max"])
    grade = next((word for limit, word in _GRADES if largest <= limit), "Poor")
    text = f"{grade}: the largest error at {errors['points']:,} {where} is {with_percent(largest)}"
    text += f', in "{name}".{_advice(solution.job, errors)}'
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
    def is_set(table: str, key: str, value: str) -> bool:
        return bool(job.get(table, {}).get(key) == value)

    if errors["global"]["max"] < _ROUNDING:
        return ""
    if sources := errors.get("sources"):
        main = max(sources, key=sources.get)
        remedy = _REMEDIES[main]
        if is_set("risk", "treatment", "iterate"):
            remedy = "raise risk.nodes, or choose a finer risk.rule" if main == "risk" else remedy
        elif main == "fit" and not is_set("grid", "fit", "expectations"):
            remedy += ', or grid.fit = "expectations"'
        parts = ", ".join(f"{part} {size:.1e}" for part, size in sources.items())
        return f" By source: {parts}. To lower it, {remedy}."
    if is_set("method", "name", "nlceq") and is_set("risk", "treatment", "iterate"):
        return f" Horizon and risk are accounted for. To lower it, {_REMEDIES['fit']}."
    return ""
