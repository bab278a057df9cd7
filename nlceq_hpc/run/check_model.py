"""Describe a model before it is solved: its states, steady state, residuals and roots."""

import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from nlceq_hpc.analysis.columns import Reported
from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError, listing
from nlceq_hpc.expansions.first_order import STABLE, first_order
from nlceq_hpc.expansions.kinks import steady_regime
from nlceq_hpc.expansions.linearised import linearised
from nlceq_hpc.expansions.switching import Switching
from nlceq_hpc.formats.tables import aligned
from nlceq_hpc.model.calculus import gradient
from nlceq_hpc.model.definition import Model, stem
from nlceq_hpc.model.expressions import VARYING
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.forward import is_backward
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.paths.terminal import resolve_terminal
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.domain import first_domains
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.problem.shock_size import oversized_shocks
from nlceq_hpc.run.driver import METHODS, pose
from nlceq_hpc.run.path_ends import instability
from nlceq_hpc.run.round_methods import first_round
from nlceq_hpc.run.solve_paths import path_table
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.search import steady_state

_MOST_ROWS = 50
_MOST_LISTED = 6
_INFINITE = 1e10
_TRIAL_SECONDS = 10


def diagnose(model: Model, settings: Settings, work: Work) -> Iterator[str]:
    """Yield sections of text. After those that can be given, raise what would stop a run."""
    steady = steady_state(model)
    yield (
        f"{model.name}: states {len(model.states):,}, variables {len(model.variables):,}, "
        f"shocks {len(model.shocks):,}, parameters {len(model.parameters):,}"
    )
    if model.states:
        yield _states(model, settings)
    yield f"No steady state was found: {steady.failure}." if steady.failure else _steady(model)
    yield _residuals(model)
    if not steady.failure:
        yield _roots(model)

    if settings.method.name in ("perturbation", "piecewise-linear"):
        linearised(model, f'the method "{settings.method.name}"')
    if resolve_terminal(model, settings.horizon.terminal) != "value":
        deterministic = model.scenario and model.scenario.periods and not any(model.deviations)
        if deterministic and instability(model):
            yield _trial_experiment(model, settings, work)
            return
        if instability(model) and _risk_may_settle(model, settings):
            yield _trial_with_risk(model, settings, work)
            return
        purpose = "a model without a terminal value"
        steady.require(purpose)
        first_order(model).require(purpose)
    if warning := oversized_shocks(model):
        warnings.warn(warning, NlceqWarning, 2)
        return  # the model is sound, and its domain depends on the scale that is chosen
    problem = pose(model, settings, work)
    if (steady.failure or first_order(model).failure) and METHODS[settings.method.name][1]:
        yield _trial_path(problem.node_solver(), problem.centre)


def _states(model: Model, settings: Settings) -> str:
    steady, count = steady_state(model), len(model.continuous_states)
    columns = {"guess" if steady.failure else "steady state": steady.states(model)[:count]}
    try:
        domain, test = first_domains(model, settings.domain, lambda _: None, _iterates(settings))
        columns |= {"fit from": domain.lower, "fit to": domain.upper}
        columns |= {"test from": test.lower, "test to": test.upper}
    except InputError:
        pass  # posing the problem says why, once the rest is shown
    lines = [_table("state", model.state_names[:count], columns)] if count else []
    alike: dict[tuple[str, tuple[float, ...]], list[str]] = {}
    for name, chain in model.chains.items():
        alike.setdefault((stem(name), chain.values), []).append(name)
    for (family, values), names in list(alike.items())[:_MOST_ROWS]:
        subject = f"Each {family}[*] ({len(names):,})" if len(names) > 1 else names[0]
        lines.append(f"{subject} is a Markov chain over {_some(np.array(values))}")
    if left := sum(map(len, list(alike.values())[_MOST_ROWS:])):
        lines.append(f"and {left:,} more chains")
    return "\n".join(lines)


def _steady(model: Model) -> str:
    steady = steady_state(model)
    reported, point = Reported(model, steady), (steady.states(model)[None], steady.variables[None])
    text = _table("variable", reported.names, {"steady state": reported(*point)[0]})
    binding = _binding(model)
    for label, chosen in (("Binding", binding), ("Slack", ~binding)):
        if chosen.any():
            names = (name for name, kept in zip(reported.constraints, chosen) if kept)
            text += f"\n{label} in the steady state: {listing(names)}"
    return text


def _binding(model: Model) -> Booleans:
    steady = steady_state(model)
    point = steady.states(model)[None], steady.variables[None]
    return Reported(model, steady).binding(*point)[0] > 0


def _residuals(model: Model) -> str:
    steady = steady_state(model)
    residuals = equations_of(model).residuals(*steady.point)
    worst = np.argsort(-np.nan_to_num(np.abs(residuals), nan=np.inf), kind="stable")[:_MOST_LISTED]
    title = f"equation (the worst {len(worst)} of {len(residuals):,})"
    header = [title if len(worst) < len(residuals) else "equation"]
    header.append("residual at the guesses" if steady.failure else "residual")
    return aligned([header, *([model.equations[k].name, f"{residuals[k] + 0:.1e}"] for k in worst)])


def _roots(model: Model) -> str:
    try:
        linear = first_order(model)
    except InputError as error:
        return f"There is no first-order solution: {error}."
    roots, first = linear.roots, len(model.carried)
    stable, unstable = roots[roots < STABLE][::-1], roots[roots >= STABLE]
    lines = [
        f"{label} roots ({len(found):,}), moduli nearest one first: {_some(found)}"
        for label, found in (("Stable", stable), ("Unstable", unstable))
        if len(found)
    ]
    if linear.failure:
        return "\n".join([*lines, f"{linear.failure[0].upper()}{linear.failure[1:]}."])
    outside = np.sort(np.abs(np.linalg.eigvals(linear.transition[first:, first:])))[::-1]
    if len(outside):
        lines.append(f"Exogenous roots ({len(outside):,}): {_some(outside)}")
    if (np.r_[stable, outside] > 2 - STABLE).any():
        lines.append("There is a unit root: some shocks have lasting effects.")
    if tied := steady_regime(model)[1]:
        lines.append(
            f"The steady state lies on a kink of {listing(tied)}: each side has its own roots."
        )
    lines.append(
        f"The Blanchard-Kahn conditions hold (stable roots: {len(stable):,}; "
        f"endogenous states: {first:,})."
    )
    return "\n".join([*lines, *_switching(model, linear.rule[:, :first])])


def _switching(model: Model, rule: Floats) -> Iterator[str]:
    switching = Switching(model)
    if not switching.chains:
        return
    opening = f"That is at the mean of {listing(switching.chains)}, which moves coefficients."
    if not (radii := switching.radii(rule) if switching.small else None):
        cause = "no linear rule was found" if switching.small else "the regimes are too many"
        yield f"{opening} Determinacy under switching was not tested: {cause}."
        return
    yield (
        f"{opening} Under switching, the spectral radii are {radii.forward:.3g} for the forward "
        f"roots; in mean square, {radii.forward_square:.3g} for those and "
        f"{radii.backward_square:.3g} for the states."
    )
    if not switching.exact:
        yield "The regimes have different steady states, so these are only a guide."
    if radii.backward_square > STABLE:
        yield "The linearised states have no finite variance."
    elif radii.forward > STABLE:
        yield "The model may have many bounded solutions."
    elif radii.forward_square > STABLE:
        yield (
            "Other solutions with a finite variance exist. A run finds the one that depends "
            "only on the states."
        )


def _trial_path(solver: NodeSolver, centre: Floats) -> str:
    """With no steady state to vouch for the model, a path must."""
    try:
        solver.solve(centre[None])
    except NumericalError as error:
        raise InputError(f"the model has no path from the domain's centre: {error}") from None
    return (
        "The terminal value closes each path, so a stable steady state is not needed. "
        "The path from the domain's centre was solved."
    )


def _iterates(settings: Settings) -> bool:
    treatment = defaults.treatment(settings).risk.treatment
    return settings.method.name == "nlceq" and treatment == "iterate"


def _risk_may_settle(model: Model, settings: Settings) -> bool:
    """Precaution, a constraint or a portfolio can hold what no deterministic path would."""
    steady, risky = steady_state(model), any(model.deviations) or model.chains
    living_off_stocks = model.planner and steady.failure
    if (
        not _iterates(settings)
        or not (risky or living_off_stocks)
        or steady.trend
        or is_backward(model)
    ):
        return False
    if model.kinked:
        return True
    slopes = (x for item in model.equations for x in gradient(item.residual, VARYING).values())
    nonlinear = any(slope.flags & VARYING for slope in slopes)
    return nonlinear and bool(steady.failure or "Blanchard" not in (instability(model) or ""))


def _trial_with_risk(model: Model, settings: Settings, work: Work) -> str:
    """With no stable steady state to vouch for the model, a coarse solution must."""
    steady, problem = steady_state(model), pose(model, settings, work)
    text = (
        "Without risk the model has no single stable path, so perturbation and plain NLCEQ do not "
        "apply. A run uses time iteration, which needs none."
    )
    if not steady.failure and _binding(model).any():
        return f"{text} Roots taken on a binding constraint say little of where the economy goes."
    try:
        with work.limited(_TRIAL_SECONDS) as limit:
            first_round(problem, work)
    except NumericalError as error:
        cause = "no steady state was found: " * bool(steady.failure) + str(instability(model))
        raise InputError(f"{cause}; and with risk, {error}") from None
    if limit.expired:
        outcome = f"time iteration was still running after {_TRIAL_SECONDS} s"
        warnings.warn(f"{outcome}: only a run can show that there is a solution", NlceqWarning, 3)
        return text
    return f"{text} It found a coarse solution."


def _trial_experiment(model: Model, settings: Settings, work: Work) -> str:
    try:
        path_table(model, settings, None, None, True, work)
    except NumericalError as error:
        raise InputError(f"the file's experiment has no path: {error}") from None
    how = "nothing looks ahead" if is_backward(model) else "its end is pinned"
    return (
        f"The file's perfect-foresight path was solved: {how}, so it needs no stable path to a "
        "steady state. `nlceq path` gives it."
    )


def _table(title: str, names: Sequence[str], columns: dict[str, Floats]) -> str:
    """Of many rows, merge those whose names differ only in numbers, and show their range."""
    families: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        family = re.sub(r"(?<![-+\d])\d+", "*", name) if len(names) > _MOST_ROWS else name
        families.setdefault(family, []).append(row)
    rows = [[title, *columns]]
    for family, members in list(families.items())[:_MOST_ROWS]:
        label = f"{family} ({len(members):,})" if len(members) > 1 else names[members[0]]
        ends = ((column[members].min(), column[members].max()) for column in columns.values())
        rows.append([label, *(" to ".join(dict.fromkeys(f"{x:.7g}" for x in e)) for e in ends)])
    left = sum(map(len, list(families.values())[_MOST_ROWS:]))
    return aligned(rows) + (f"\nand {left:,} more" if left else "")


def _some(values: Floats) -> str:
    shown = ("infinite" if x > _INFINITE else f"{round(x, 12):.6g}" for x in values[:_MOST_LISTED])
    return ", ".join(shown) + ", ..." * (len(values) > _MOST_LISTED)
