"""Paths that carry a wedge, against closed forms in which risk matters."""

import numpy as np
import pytest
from closed_forms import CHAIN, DIVIDENDS, RHO, tree_price

from nlceq_hpc import expect, log, sqrt
from nlceq_hpc.jobs import find_job
from nlceq_hpc.methods.nlceq.rounds import Rounds
from nlceq_hpc.model.loading import build
from nlceq_hpc.parallel import Work
from nlceq_hpc.paths.lasting import lasting_effect
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.run.driver import pose

TOLERANCE = {"target.tolerance": 1e-6}


def rounds(job, count, settings=TOLERANCE):
    found = find_job(job, settings)
    planner = Rounds(pose(found.model(), found.settings, Work()), Work())
    results = [planner.solve()]
    while len(results) < count and not planner.improve({}, 1000, 1e6):
        results.append(planner.solve())
    return results


def orchard(m):
    """Lucas trees, whose prices risk raises by about 1%."""
    j = m.index("trees", 5)
    d = m.ar1("d", RHO, 0.1, logs=True, over=j, domain=(0.5, 1.9), test=(0.8, 1.25))
    p = m.control("p", over=j, guess=10)
    m.equation("price", p == 0.9 * expect(p.next + d.next))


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


def test_a_lasting_forcing_gives_a_short_path_the_start_of_a_long_one():
    from nlceq_hpc.library.growth import model

    growth = build(model)
    (row,) = rows = [k for k, item in enumerate(growth.equations) if "k" in item.name]
    starts = []
    for periods, closing in ((600, 1), (10, 1), (10, lasting_effect(growth, rows)[0, 0])):
        solver = NodeSolver(growth, periods)
        forcing = np.zeros((1, periods, len(growth.variables)))
        forcing[0, :, row], forcing[0, -1, row] = 1e-5, 1e-5 * closing
        path = solver.solve(solver.steady.states(growth)[None], forcing=forcing)
        starts.append(path.variables[0, 0] - solver.steady.variables)
    long, short, closed = starts
    assert closed == pytest.approx(long, rel=1e-3) and np.abs(short / long).max() < 0.7
