"""What the loop falls back on, for a model whose expectations cannot be found under its shocks."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlceq_hpc.exceptions import InputError, NlceqWarning, NumericalError
from nlceq_hpc.methods import perturbation
from nlceq_hpc.methods.nlceq import method as nlceq
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem import defaults
from nlceq_hpc.problem.domain import TEST_SHARE, first_domains, given_intervals, test_deviations
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.settings import (
    MethodSettings,
    PerturbationSettings,
    RiskSettings,
    TargetSettings,
)
from nlceq_hpc.run.fixed_domain import solve_once
from nlceq_hpc.solution.solution import Solution

_MOST_CUBIC = 18  # states; with more, a third-order rule takes much of the budget to measure

Measure = Callable[[Problem, Result], Solution]


def local_solution(
    problem: Problem, work: Work, measured: Measure, rival: Solution | None
) -> Solution | None:
    """Perturb to the highest order that the model's size allows, and test where a `rival` was.

    A perturbation is blind to the tails, where a global solution may not exist.
    """
    model, settings, test = problem.model, problem.settings, problem.test
    if model.kinked or model.chains:
        return None
    if not any(given_intervals(model, settings.domain)[1]):
        share = test_deviations(test.dimensions) / (TEST_SHARE * settings.domain.deviations)
        test = test.stretched(np.outer([-share, share], np.ones(test.dimensions)))
    problem = (
        replace(problem, domain=rival.domain, test=rival.test)
        if rival
        else replace(problem, test=test)
    )
    for order in (3, 2) if len(model.states) <= _MOST_CUBIC else (2,):
        local = replace(
            settings,
            method=MethodSettings("perturbation"),
            perturbation=PerturbationSettings(order),
        )
        with contextlib.suppress(InputError, NumericalError):
            posed = replace(
                problem, settings=replace(local, risk=RiskSettings("none"), target=TargetSettings())
            )
            return measured(posed, perturbation.solve(posed, work))
    return None


def riskless_solution(problem: Problem, work: Work, measured: Measure) -> Solution | None:
    """One round of plain NLCEQ."""
    model, settings = (
        problem.model,
        replace(problem.settings, risk=RiskSettings("none"), target=TargetSettings()),
    )
    with contextlib.suppress(InputError, NumericalError), warnings.catch_warnings():
        warnings.simplefilter("ignore", NlceqWarning)
        settings = defaults.horizon(model, defaults.grid(model, settings, work.note), work.note)
        domain, test = first_domains(model, settings.domain, work.note)
        posed = replace(problem, settings=settings, domain=domain, test=test)
        return measured(*solve_once(posed, nlceq.solve, work))
    return None
