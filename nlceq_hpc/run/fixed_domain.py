"""Run a method that keeps one domain throughout, on a domain where it has a solution."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlceq_hpc.accuracy.sample_points import BURN, uniform_states
from nlceq_hpc.analysis.simulation import Histories
from nlceq_hpc.approximation import Box
from nlceq_hpc.exceptions import NlceqWarning, NodeError
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.problem.domain import first_domains
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import DomainSettings, MethodSettings
from nlceq_hpc.solution.solution import starting_state

_MARGIN = 0.25  # of the simulated range, added on each side
_PROBES, _MOST_PROBED_STATES = 128, 30


def solve_once(
    problem: Problem, method: Callable[[Problem, Work], Result], work: Work
) -> tuple[Problem, Result]:
    """With `domain.simulate`, a first solution shows where the economy goes."""
    problem, result = _on_feasible_domain(problem, method, work)
    if problem.settings.domain.simulate:
        problem, result = _on_feasible_domain(_visited(problem, result.policy, work), method, work)
    return problem, result


def _on_feasible_domain(
    problem: Problem, method: Callable[[Problem, Work], Result], work: Work
) -> tuple[Problem, Result]:
    """Halve a default domain while it reaches states with no solution."""
    model, settings = problem.model, problem.settings
    chosen = settings.domain != DomainSettings() or all(s.domain for s in model.continuous_states)
    while True:
        problem = _widened(problem, work)
        try:
            return problem, method(problem, work)
        except NodeError as error:
            if chosen or settings.domain.deviations <= 1:
                raise
            warnings.warn(f"{error}; trying a narrower default domain", NlceqWarning, stacklevel=2)
        narrower = replace(settings.domain, deviations=settings.domain.deviations / 2)
        settings = replace(settings, domain=narrower)
        domain, test = first_domains(model, narrower, work.note)
        problem = replace(problem, settings=settings, domain=domain, test=test)


def _widened(problem: Problem, work: Work) -> Problem:
    """Stretch a default domain over the states that the test domain leads to in one period.

    The first-order spread is too thin for a state that moves only at second order, or that is a
    function of the others, and a polynomial of high degree is useless beyond its domain.
    """
    model, settings, domain = problem.model, problem.settings, problem.domain
    by_spread = settings.domain == DomainSettings(deviations=settings.domain.deviations)
    declared = any(state.domain for state in model.continuous_states)
    probed = settings.method.name == "nlceq" and len(model.carried) > 0
    if declared or not by_spread or not probed or domain.dimensions > _MOST_PROBED_STATES:
        return problem
    with problem.clock("setup"):
        # Always by the default solver, so that the choice of solver cannot change the grid.
        solver = replace(problem, settings=replace(settings, method=MethodSettings())).node_solver()
        if not solver.has_newton:
            return problem
        solver.solver = "newton"  # IPOPT is slow to give up, and a probe may simply be dropped
        states = uniform_states(model, problem.test, _PROBES, 0, stream=3)
        today = solver.solve(states, strict=False).variables[:, 0, model.carried]
    later = solver.processes.path(states[:, len(model.carried) :], 1)[:, 1]
    unit = domain.to_unit(np.hstack([today, later])[:, : domain.dimensions])
    unit = unit[np.isfinite(unit).all(axis=1)]
    ends = np.array([unit.min(axis=0, initial=-1), unit.max(axis=0, initial=1)])
    if (np.abs(ends) == 1).all():
        return problem
    ends = np.where(np.abs(ends) > 1, 1.2 * ends, ends)  # a sample misses the corners
    names = [name for name, end in zip(model.state_names, np.abs(ends).max(axis=0)) if end > 1]
    work.note(f"domain: widened in {', '.join(names)}, to hold tomorrow's states")
    return replace(problem, domain=domain.stretched(ends))


def _visited(problem: Problem, policy: Policy, work: Work) -> Problem:
    """Test on the box that a simulation visits, and fit on one a little wider."""
    settings = problem.settings
    with problem.clock("setup"):
        task = Histories(
            policy,
            starting_state(policy, None),
            settings.domain.simulate,
            BURN,
            settings.errors.seed + 1,
        )
        states = task.run(1)[0][0, :, : problem.domain.dimensions]
    lower, upper = states.min(axis=0), states.max(axis=0)
    moved = upper - lower > 1e-6 * problem.domain.radius
    margin = _MARGIN * (upper - lower)
    # The wider box may not pass the first one where the simulation did not: that may be infeasible.
    widest = np.minimum(lower, problem.domain.lower), np.maximum(upper, problem.domain.upper)
    ends = np.clip([lower - margin, upper + margin], *widest)
    domain = Box(*np.where(moved, ends, [problem.domain.lower, problem.domain.upper]))
    test = Box(*np.where(moved, [lower, upper], [problem.test.lower, problem.test.upper]))
    shown = zip(problem.model.state_names[:6], domain.lower, domain.upper)
    work.note("domain: by simulation: " + "; ".join(f"{n} [{a:.4g}, {b:.4g}]" for n, a, b in shown))
    return replace(problem, domain=domain, test=test)
