"""What the loop falls back on, for a model whose expectations cannot be found under its shocks."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nlceq_hpc.accuracy.policy_errors.estimate import is_wide
from nlceq_hpc.exceptions import NlceqWarning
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
    Settings,
    TargetSettings,
)
from nlceq_hpc.run.fixed_domain import solve_once
from nlceq_hpc.solution.solution import Solution

_MOST_CUBIC = 18  # states; with more, a third-order rule takes much of the budget to measure

Resort = Callable[[], tuple[Problem, Result]]
"""Gives a result, and the problem as it was posed for it."""


def last_resorts(problem: Problem, work: Work, rival: Solution | None) -> Iterator[Resort]:
    """Yield what to try, the most promising first. With a `rival`, only what could beat it.

    A perturbation is blind to the tails, where a global solution may not exist. A wide model's
    takes minutes to measure.
    """
    model = problem.model
    if not (model.kinked or model.chains or is_wide(model)):
        for order in (3, 2) if len(model.states) <= _MOST_CUBIC else (2,):
            yield partial(_perturbed, problem, work, order, rival)
    if rival is None:
        yield partial(_riskless, problem, work)


def _perturbed(
    problem: Problem, work: Work, order: int, rival: Solution | None
) -> tuple[Problem, Result]:
    """It is tested where the `rival` was."""
    settings, domain, test = problem.settings, problem.domain, problem.test
    if rival:
        domain, test = rival.domain, rival.test
    elif not any(given_intervals(problem.model, settings.domain)[1]):
        share = test_deviations(test.dimensions) / (TEST_SHARE * settings.domain.deviations)
        test = test.stretched(np.outer([-share, share], np.ones(test.dimensions)))
    settings = replace(
        _without_rounds(settings),
        method=MethodSettings("perturbation"),
        perturbation=PerturbationSettings(order),
    )
    posed = replace(problem, settings=settings, domain=domain, test=test)
    return posed, perturbation.solve(posed, work)


def _riskless(problem: Problem, work: Work) -> tuple[Problem, Result]:
    """One round of plain NLCEQ."""
    model, settings = problem.model, _without_rounds(problem.settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NlceqWarning)
        settings = defaults.horizon(model, defaults.grid(model, settings, work.note), work.note)
        domain, test = first_domains(model, settings.domain, work.note)
        posed = replace(problem, settings=settings, domain=domain, test=test)
        return solve_once(posed, nlceq.solve, work)


def _without_rounds(settings: Settings) -> Settings:
    target = TargetSettings(variables=settings.target.variables)
    return replace(settings, risk=RiskSettings("none"), target=target)
