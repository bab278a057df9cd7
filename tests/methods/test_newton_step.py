"""Time iteration's Newton step solves the system that its definition gives, by every route."""

import numpy as np
import pytest

from nlceq_hpc.approximation import SmolyakGrid
from nlceq_hpc.approximation.extrapolation import extended
from nlceq_hpc.approximation.frame import Frame, unit_cube
from nlceq_hpc.approximation.grids.cubic import CubicGrid
from nlceq_hpc.methods.expectations.one_block import newton_step
from nlceq_hpc.policies.iterated.expected_fit import Coding, ExpectedFit


@pytest.mark.parametrize("most_dense", [0, 1000])
@pytest.mark.parametrize("kind", ["chebyshev", "cubic"])
def test_the_step_solves_the_damped_system(kind, most_dense, monkeypatch):
    monkeypatch.setattr(newton_step, "_MOST_DENSE", most_dense)
    axes = [np.linspace(-1, 1, 6), np.sin(np.linspace(-1, 1, 7) * np.pi / 2)]
    grid = CubicGrid(axes) if kind == "cubic" else SmolyakGrid(unit_cube(2), 3)
    rng, nodes = np.random.default_rng(0), grid.points(0, grid.size)
    weights, places = np.array([0.3, 0.7]), np.array([0, 1, 1])
    mix = np.array([[0.8, 0.2, 0], [0.1, 0, 0.9]])
    reads = 0.9 * nodes[:, None, :, None] + rng.normal(0, 0.1, (1, 3, 2, 2))
    usual = np.array([[0.9, -0.2, 0], [0.2, 0.9, 0], [0.5, 0, 0.1]])  # with complex roots
    reactions = (usual + rng.normal(0, 0.02, (grid.size, 3, 3, 3)))[..., None] * weights
    scale = np.ones((2, grid.size, 3))
    scale[1, 4] = 0
    residual = rng.normal(size=scale.shape) * scale
    frame = Frame(np.zeros(2), np.zeros(2), np.eye(2))
    jacobian = newton_step.Jacobian(
        ExpectedFit(frame, Coding(np.ones(3), np.zeros(3, dtype=bool)), []),
        lambda values, _: grid.fit(values.copy()),
        np.ones((2, grid.size), dtype=bool),
        nodes,
        weights,
        reads=reads,
        reactions=reactions,
        places=places,
        mix=mix,
        scale=scale,
    )
    step = jacobian.solve(residual, 0.01, 1e-8)
    moved = np.zeros_like(step)
    for link, draw in np.ndindex(3, 2):
        read = extended(grid.fit(step[places[link]].copy()), reads[:, link, :, draw])
        moved += mix[:, link, None, None] * np.einsum(
            "nij,nj->ni", reactions[:, link, ..., draw], read
        )
    assert 1.01 * step - scale * moved == pytest.approx(residual, abs=1e-6)


def test_a_spline_reproduces_a_cubic_on_uneven_knots():
    axes = [
        np.sort(np.r_[-1, 1, np.random.default_rng(k).uniform(-1, 1, 3 + 9 * k)]) for k in range(3)
    ]
    grid, points = CubicGrid(axes), np.random.default_rng(0).uniform(-1, 1, (50, 3))

    def cubics(x):
        return np.c_[x[:, 0] ** 3 * x[:, 1] - x[:, 2] ** 3, (x**2).prod(axis=1)]

    assert grid.fit(cubics(grid.points(0, grid.size)))(points) == pytest.approx(
        cubics(points), abs=1e-9
    )
