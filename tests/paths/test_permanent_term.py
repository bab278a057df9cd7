import numpy as np
import pytest

from nlceq_hpc.library import growth
from nlceq_hpc.model.loading import build
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.paths.permanent_term import permanent_effect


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
