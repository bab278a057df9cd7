import numpy as np
import pytest

from nlceq_hpc.model.loading import build
from nlceq_hpc.paths.ipopt import maximum_test
from nlceq_hpc.paths.node_solver import NodeSolver


def saddle(m):
    """From k = 0, the stationary path has x = y = 0 throughout."""
    z, k = m.ar1("z", 0.5, 0.1), m.state("k", guess=0)
    x, y = m.control("x", guess=0), m.control("y", guess=0)
    m.maximize(z * x**2 / 2 - x * y - k**2, discount=0.9)
    m.constraint("lam", y == x)
    m.law(k, x)
    m.terminal(0)


@pytest.mark.parametrize("widest_band", [128, 0])
def test_each_node_of_a_batch_is_a_maximum_just_where_algebra_says(widest_band, monkeypatch):
    """In period 0 the curvature is z - 2, and tomorrow's state adds -1.8 to that."""
    monkeypatch.setattr(maximum_test, "_WIDEST_BAND", widest_band)
    monkeypatch.setattr(maximum_test, "_PASS", 0)
    z = np.r_[np.linspace(-3, 7, 17), 3.79, 3.81]
    solver = NodeSolver(build(saddle, {}), 6, solver="newton")
    paths = solver.solve(np.c_[0 * z, z], strict=False)
    assert (~np.isnan(paths.value)).tolist() == (z < 3.8).tolist()
