"""A block too large to compile or to factor at every node must give the same paths."""

import numpy as np
import pytest

from nlceq_hpc import log
from nlceq_hpc.model.loading import build
from nlceq_hpc.paths.node_solver import NodeSolver

ALPHA, SPILLOVER, BETA, REGIONS = 0.3, 0.1, 0.95, 24
SAVING = BETA * (ALPHA + SPILLOVER)


def ring(m, floor=None):
    """Each region's capital serves its neighbour too. With log utility, saving is a fixed share."""
    j = m.index("regions", REGIONS)
    k, c = m.state("k", over=j, guess=0.2), m.control("c", over=j, guess=0.3)
    m.maximize(log(c).sum(), discount=BETA)
    for i in range(REGIONS):
        m.constraint(f"lam{i}", c[i] + k[i].next == k[i] ** ALPHA * k[i - 1] ** SPILLOVER)
    m.terminal(log(k).sum() * (ALPHA + SPILLOVER) / (1 - SAVING))
    if floor:
        m.constraint("mu", k[0].next >= floor)


def capital(solver, paths):
    return paths[:, :, solver.model.carried]


@pytest.mark.parametrize(("terminal", "periods"), [("value", 1), ("value", 12), ("manifold", 25)])
def test_chord_steps_and_full_steps_both_find_the_closed_form(terminal, periods):
    solver = NodeSolver(build(ring), periods, solver="newton", terminal=terminal)
    method = solver._continuation
    k = solver.steady.states(solver.model) * np.random.default_rng(0).uniform(
        0.9, 1.1, (9, REGIONS)
    )
    exact = SAVING * k**ALPHA * np.roll(k, 1, axis=1) ** SPILLOVER
    by_chords, by_newton = (method.solve(solver.inputs(k), g) for g in (None, method.path))
    assert "Step tape[]" in method.newton._library.source
    assert not by_chords.steps.any() and by_newton.steps.all()
    for outcome in (by_chords, by_newton):
        assert capital(solver, outcome.values)[:, 0] == pytest.approx(exact, abs=1e-10)


def test_a_node_that_chord_steps_cannot_solve_goes_on_to_full_steps():
    solver = NodeSolver(build(lambda m: ring(m, floor=0.17)), 12, solver="newton")
    k = np.outer([1.02, 0.3], solver.steady.states(solver.model))
    outcome = solver._continuation.solve(solver.inputs(k))
    assert outcome.solved.all() and outcome.steps[0] == 0 < outcome.steps[1]
    slack, bound = capital(solver, outcome.values)[:, 0, 0]
    assert slack == pytest.approx(SAVING * k[0, 0] ** (ALPHA + SPILLOVER))
    assert bound == pytest.approx(0.17)
