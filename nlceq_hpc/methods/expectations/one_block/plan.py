"""Write down what a round chose, and solve on exactly that at other parameters.

Nothing here simulates, refines or measures, so the result is a smooth function of the parameters.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.approximation import Box, Quadrature
from nlceq_hpc.approximation.frame import Frame
from nlceq_hpc.approximation.grids.cubic import CubicGrid
from nlceq_hpc.approximation.grids.scattered import ScatteredGrid
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Arrays, Floats, Integers
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.methods.expectations.one_block.earlier import as_rule_of
from nlceq_hpc.methods.expectations.one_block.fixed_point import Settled, settle
from nlceq_hpc.methods.expectations.one_block.landmarks import (
    DOMAIN,
    STEADY,
    Move,
    landmarks,
    ties_of,
)
from nlceq_hpc.methods.expectations.one_block.start import rests_on_a_constraint
from nlceq_hpc.methods.expectations.one_block.steps import Effort
from nlceq_hpc.methods.expectations.one_block.sweep import ExpectationOperator
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.iterated.expected_fit import Coding, ExpectedFit
from nlceq_hpc.policies.iterated.period import PeriodSolver
from nlceq_hpc.policies.iterated.policy import IteratedPolicy
from nlceq_hpc.problem.domain import given_intervals
from nlceq_hpc.problem.problem import Result
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.steady_state.equations import dated_symbols
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import SteadyState, steady_state

# An optimiser divides the difference between two solutions by 1e-8, so they converge to rounding.
_TOLERANCE = 1e-12
_CONVERGED = 1e-9  # slow roots and kinks may keep the change above the tolerance
_DAMPING = 1e-6  # nearly Newton's step; a far start soon raises it
_PASSES = 3  # a node that fails on the way from a far start gets more chances
_VISITED = 256  # states, from which a measurement of the errors simulates on


def plan_of(last: Settled, rule: Quadrature, result: Result, settings: Settings) -> Arrays:
    """Return the choices behind a round's `result`, which `last` found with `rule`."""
    policy, grid, model = result.policy, last.grid, result.policy.model
    assert result.domain and result.test and policy.test_rule and policy.visited is not None
    ties = ties_of(model, settings.domain, result.domain)
    plan: Arrays = {"ties": ties, "landmarks": landmarks(model, settings.domain, ties)}
    plan |= {f"frame/{name}": array for name, array in vars(last.fit.frame).items()}
    if isinstance(grid, CubicGrid):
        plan |= {f"axis/{k}": axis for k, axis in enumerate(grid.axes)}
    else:
        assert isinstance(grid, ScatteredGrid)
        plan |= {"nodes": grid.nodes, "terms": grid.terms}
    plan |= {"scales": last.fit.coding.scales, "logs": last.fit.coding.logs, "usable": last.usable}
    for name, draws in (("rule", rule), ("test_rule", policy.test_rule)):
        plan |= {f"{name}/nodes": draws.nodes, f"{name}/weights": draws.weights}
    for name, box in (("domain", result.domain), ("test", result.test)):
        plan[name] = np.array([box.lower, box.upper])
        if isinstance(box, SlantedBox):
            plan[f"{name}_axes"] = box.axes
    visited = policy.visited[:_VISITED]
    plan |= {"visited": visited[:, : len(ties)], "regimes": policy.processes.regimes(visited)}
    return plan | {"reach": np.array(result.facts["risk"]["reach"]), "form": _form(model, settings)}


def _form(model: Model, settings: Settings) -> np.ndarray:
    """What a plan needs to stay the same. A parameter at zero, say, can change it."""
    steady = steady_state(model)
    form, shocks = post_decision(model, steady), processes_of(model).loading.shape[1]
    given = map(bool, given_intervals(model, settings.domain)[0])
    sizes = len(model.states), len(model.variables), len(form.terms.symbols), shocks
    return np.array(
        [*sizes, len(form.columns), *form.columns, *form.groups, *given], dtype=np.int64
    )


def solve_plan(
    plan: Arrays, model: Model, settings: Settings, start: Policy, origin: Policy | None, work: Work
) -> Result:
    """Find the model's fixed point on the plan. `start` affects only how long that takes.

    If it leads to an unstable one or to none, the iteration begins again from the plan's `origin`.
    Without that, `start` is taken to be the solution already, but for its last digits.
    """
    if not np.array_equal(plan["form"], _form(model, settings)):
        raise InputError(
            "the plan does not fit these parameters: they change the model's states, shocks or "
            "expected terms, as a zero can. Solve the model anew at them, and take that plan"
        )
    steady = steady_state(model)
    form, operator = post_decision(model, steady), ExpectationOperator(model, steady)
    move = Move(plan["landmarks"], landmarks(model, settings.domain, plan["ties"]))
    frame = Frame(*(plan[f"frame/{name}"] for name in ("floors", "centre", "matrix")))
    frame, grid, rule = move.frame(frame, form.columns), _grid(plan), _rule(plan, "rule")
    effort = Effort(_TOLERANCE, settings.risk.max_iterations, checks_stability=bool(origin))
    fixed = Coding(plan["scales"], plan["logs"] > 0), plan["usable"] > 0

    def settled(start: Policy) -> Settled:
        policy, steps, lost = (
            _shifted(start, model, settings, plan["ties"], operator.solver),
            0,
            np.inf,
        )
        for _ in range(_PASSES):
            found = settle(operator, frame, grid, rule, policy, _DAMPING, effort, work, fixed)
            policy = IteratedPolicy(model, steady, found.fit, found.anchors, operator.solver)
            steps, lost, before = steps + found.steps, (fixed[1] & ~found.usable).sum(), lost
            if lost in (0, before):
                break
        if found.change > _CONVERGED:
            raise NumericalError(f"the expectations still change by {found.change:.1e} a step")
        return replace(found, steps=steps)

    try:
        found = settled(start)
    except NumericalError:
        if origin is None:
            raise
        found = settled(origin)
    else:
        found = settled(origin) if origin and found.unstable else found
    policy = IteratedPolicy(model, steady, found.fit, found.anchors, operator.solver)
    positive = plan["domain"][0] > 0
    positive &= (plan["test"][0] > 0) & (plan["visited"] > 0).all(axis=0)
    policy.plan = plan
    levels = policy.processes.levels[plan["regimes"]]
    policy.visited = np.hstack([move.states(plan["visited"], positive), levels])
    policy.test_rule = _rule(plan, "test_rule")
    facts = facts_of(found, rule, float(plan["reach"]))
    facts["risk"] |= {
        "lost_nodes": int((fixed[1] & ~found.usable).sum()),
        "unstable": found.unstable,
    }
    domain, test = (move.box(_box(plan, name), positive) for name in ("domain", "test"))
    cost = (found.steps + 1) * grid.size * operator.tomorrows(rule) * len(model.variables)
    return Result(policy, facts, domain=domain, test=test, cost=cost)


def _shifted(
    start: Policy, model: Model, settings: Settings, ties: Integers, solver: PeriodSolver
) -> Policy:
    """Return `start` as a rule of `model`, moved from its own steady state to the model's.

    Expectations that are off by the change in the steady state would act as a large shock.
    """
    steady = steady_state(model)
    rule = as_rule_of(model, steady, start, solver)
    if not isinstance(rule, IteratedPolicy) or steady.failure or start.steady.failure:
        return rule
    if start.model is model or rests_on_a_constraint(model):  # the economy is then elsewhere
        return rule
    ties = np.where(ties == DOMAIN, STEADY, ties)
    origins = (landmarks(own, settings.domain, ties) * [[1], [0]] for own in (start.model, model))
    frame = Move(*origins).frame(rule.fit.frame, post_decision(model, steady).columns)
    with np.errstate(all="ignore"):
        ratios = _steady_terms(model, steady) / _steady_terms(start.model, start.steady)
    coding = rule.fit.coding
    ratios = np.where(coding.logs & np.isfinite(ratios) & (ratios > 0), ratios, 1.0)
    fit = ExpectedFit(frame, Coding(coding.scales * ratios, coding.logs), rule.fit.approximants)
    return IteratedPolicy(model, steady, fit, rule.anchors, solver)


def _steady_terms(model: Model, steady: SteadyState) -> Floats:
    values = steady.constants(model)
    for group, point in zip(dated_symbols(model), steady.point):
        values |= dict(zip(group, point))
    return np.array(evaluate(post_decision(model, steady).terms.integrands, values), dtype=float)


def facts_of(last: Settled, rule: Quadrature, reach: float) -> dict[str, Any]:
    """Return what a summary says of a fixed point."""
    risk = {
        "method": "time iteration",
        "iterations": last.steps,
        "change": last.change,
        "arguments": len(last.fit.frame.centre),
        "draws": len(rule.weights),
        "reach": reach,
        "grid": last.fit.approximants[0].kind,
        "failed_nodes": int((~last.usable).sum()),
    }
    return {"nodes": last.usable.size, "risk": risk}


def _grid(plan: Arrays) -> CubicGrid | ScatteredGrid:
    if "nodes" in plan:
        return ScatteredGrid(plan["nodes"], plan["terms"])
    return CubicGrid([plan[f"axis/{k}"] for k in range(len(plan["frame/centre"]))])


def _rule(plan: Arrays, name: str) -> Quadrature:
    return Quadrature(plan[f"{name}/nodes"], plan[f"{name}/weights"])


def _box(plan: Arrays, name: str) -> Box:
    box = Box(*plan[name])
    return SlantedBox(box.centre, plan[f"{name}_axes"]) if f"{name}_axes" in plan else box
