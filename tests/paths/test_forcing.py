"""Terms that are added to a path's residuals."""

import numpy as np
import pytest

from nlceq_hpc.jobs import find_job
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.steady_state.equations import equations_of


@pytest.mark.parametrize(("countries", "chords"), [(1, True), (2, False), (20, False)])
def test_a_forced_path_leaves_minus_the_forcing_as_residuals(countries, chords, monkeypatch):
    if chords:
        monkeypatch.setattr("nlceq_hpc.kernels.newton.solver._SMALLEST_CHORD_BLOCK", 1)
    model = find_job("world", {"model": {"defines": {"N": countries}}}).model()
    solver, generator = NodeSolver(model, 12, solver="newton"), np.random.default_rng(0)
    states = np.tile(solver.steady.states(model), (5, 1))
    states[:, 0] *= generator.uniform(0.8, 1.2, 5)
    forcing = generator.normal(0, 1e-4, (5, 12, len(model.variables)))
    paths = solver.solve(states, 12, forcing=forcing)
    y, z = paths.variables, paths.exogenous
    point = y[:, :-2], y[:, 1:-1], y[:, 2:], z[:, 1:-1], z[:, 2:], solver.steady.point[-1]
    assert equations_of(model).residuals(*point) == pytest.approx(-forcing[:, 1:-1], abs=1e-9)

    forcing[2] = np.nan
    failed = solver.solve(states, forcing=forcing, strict=False).variables
    assert np.isnan(failed).all(axis=(1, 2)).tolist() == [False, False, True, False, False]
