"""Paths that carry a wedge, against closed forms in which risk matters."""

import numpy as np
import pytest
from closed_forms import CHAIN, DIVIDENDS, RHO, orchard, tree_price

import nlceq_hpc
from nlceq_hpc import expect, log, sqrt
from nlceq_hpc.api.solve import solve_job
from nlceq_hpc.exceptions import Stopped
from nlceq_hpc.jobs import find_job
from nlceq_hpc.library import growth
from nlceq_hpc.methods.nlceq.rounds import Rounds
from nlceq_hpc.model.loading import build
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.paths.permanent_term import permanent_effect
from nlceq_hpc.run.driver import pose

TOLERANCE = {"target.tolerance": 1e-6}


def rounds(job, count, settings=TOLERANCE):
    found = find_job(job, settings)
    planner = Rounds(pose(found.model(), found.settings, Work()), Work())
    results = [planner.solve()]
    while len(results) < count and not planner.improve({}, 1000, 1e6):
        results.append(planner.solve())
    return results


def test_each_sweep_brings_the_prices_nearer_the_closed_form():
    states = np.random.default_rng(0).uniform(0.8, 1.25, (20, 5))
    truth = tree_price(states.ravel()).reshape(states.shape)
    results = rounds(orchard, 4)
    errors = [np.abs(result.policy(states) / truth - 1).max() for result in results]
    assert errors[0] > 5e-3 and errors[-1] < 2e-5 and errors == sorted(errors, reverse=True)
    assert ["risk" in result.facts for result in results] == [False, True, True, True]
    assert results[-1].facts["risk"]["quadrature_error"] < 1e-6


def squared_dividends(m):
    j = m.index("trees", 3)
    x = m.ar1("x", RHO, 0.1, over=j)
    regime = m.markov("regime", DIVIDENDS, CHAIN)
    p = m.control("p", over=j, guess=200)
    m.equation("price", p == 0.9 * expect(p.next + 20 + regime.next**2 + x.next**2))


def test_the_risk_of_a_chain_is_counted_with_that_of_shocks():
    x = np.random.default_rng(0).uniform(-0.3, 0.3, (3, 3))
    of_chain = np.linalg.solve(np.eye(3) - 0.9 * CHAIN, 0.9 * CHAIN @ (20 + DIVIDENDS**2))
    t = np.arange(1, 400)
    squares = x[..., None] ** 2 * RHO ** (2 * t) + 0.01 * (1 - RHO ** (2 * t)) / (1 - RHO**2)
    truth = of_chain[:, None] + squares @ 0.9**t
    first, *_, last = rounds(squared_dividends, 3)
    states = np.column_stack([x, DIVIDENDS])
    assert np.abs(first.policy(states) / truth - 1).max() > 0.04
    assert last.policy(states) == pytest.approx(truth, rel=1e-3)


def cornered(m):
    """No price exists where both dividends are high, in a corner of the domain."""
    j = m.index("trees", 3)
    x = m.ar1("x", 0.5, 0.02, over=j, domain=(-1, 1), test=(-0.3, 0.3))
    p = m.control("p", over=j, guess=0)
    m.equation("price", p == 0.5 * expect(p.next) + x + 1e-9 * log(sqrt(1.2 - x.sum())))


def test_nodes_with_no_path_are_left_out_of_the_fit():
    states = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 3))
    last = rounds(cornered, 2)[-1]
    assert last.policy(states) == pytest.approx(states / 0.75, abs=1e-6)


def test_a_permanent_forcing_gives_a_short_path_the_start_of_a_long_one():
    model = build(growth.model)
    (row,) = rows = [k for k, item in enumerate(model.equations) if "k" in item.name]
    starts = []
    for periods, closing in ((600, 1), (10, 1), (10, permanent_effect(model, rows)[0, 0])):
        solver = NodeSolver(model, periods)
        forcing = np.zeros((1, periods, len(model.variables)))
        forcing[0, :, row], forcing[0, -1, row] = 1e-5, 1e-5 * closing
        path = solver.solve(solver.steady.states(model)[None], forcing=forcing)
        starts.append(path.variables[0, 0] - solver.steady.variables)
    long, short, closed = starts
    assert closed == pytest.approx(long, rel=1e-3) and np.abs(short / long).max() < 0.7


def tree_errors(solution):
    states = np.random.default_rng(0).uniform(0.8, 1.25, (4, len(solution.states)))
    return np.abs(solution.policy(states) / tree_price(states.ravel()).reshape(states.shape) - 1)


WIDE = {"model.parameters.trees": 101, "errors.points": 40}


def test_a_wide_job_keeps_its_own_grid_and_horizon_under_risk():
    fixed = {"grid.level": 1, "grid.rule": "fejer2", "horizon.periods": 30}
    solution = nlceq_hpc.solve(orchard, WIDE | fixed | {"risk.treatment": "iterate"})
    summary = solution.summary
    assert (summary["nodes"], summary["horizon"], summary["risk"]["method"]) == (203, 30, "wedge")
    assert tree_errors(solution).max() < 5e-3  # ignoring risk costs 1e-2
    visited = solution.simulate(120, burn=20).paths["d"]  # the estimate covers these states too
    true = np.abs(solution.policy(visited) / tree_price(visited.ravel()).reshape(120, -1) - 1).max()
    assert 0.5 < summary["errors"]["policy"]["max"] / true < 2


@pytest.mark.slow
def test_a_wide_run_that_is_stopped_again_and_again_ends_as_a_whole_one(tmp_path, monkeypatch):
    monkeypatch.setattr("nlceq_hpc.parallel.work.GRACE_SECONDS", 1e3)
    settings = WIDE | {"target": {"tolerance": 2e-4, "seconds": 3000}}
    whole, stops = nlceq_hpc.solve(orchard, settings), 0
    assert whole.summary["target"]["met"] and tree_errors(whole).max() < 2e-4
    limit = whole.summary["seconds"]["total"] / 3
    while True:
        try:
            job = find_job(orchard, settings)
            resumed = solve_job(job, Work(), tmp_path, stops > 0, seconds=limit * (1 + stops / 4))
            break
        except Stopped:
            stops += 1
    assert stops and np.array_equal(tree_errors(resumed), tree_errors(whole))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The tolerance")
@pytest.mark.parametrize(("irreversible", "limit"), [(0, 1e-5), (1, 5e-4)])
def test_sixty_states_of_the_business_cycle_model_meet_their_equations(irreversible, limit):
    parameters = {"countries": 30, "irreversible": irreversible}
    target = {"tolerance": limit, "max_nodes": 15_000 if irreversible else 2000, "seconds": 3000}
    solution = nlceq_hpc.solve("irbc", {"target": target}, parameters=parameters)
    assert solution.summary["errors"]["global"]["max"] < limit
