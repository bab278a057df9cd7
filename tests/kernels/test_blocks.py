"""The bordered elimination must find the structure, and give what a dense solve gives."""

import numpy as np
import pytest

from nlceq_hpc import log
from nlceq_hpc.kernels.compiler import Library
from nlceq_hpc.kernels.newton.blocks import System, structures
from nlceq_hpc.kernels.newton.shapes import group_shapes
from nlceq_hpc.kernels.newton.solver import Newton
from nlceq_hpc.library import multicountry
from nlceq_hpc.model.expressions import exogenous, total, variable
from nlceq_hpc.model.loading import build
from nlceq_hpc.paths.node_solver import NodeSolver


@pytest.mark.parametrize(("seed", "size"), [(0, 2), (1, 3), (2, 10)])
def test_a_random_linear_system_is_solved_in_a_step_or_two(seed, size):
    """Blocks and border are tied at every lead and lag, and the diagonal needs pivoting."""
    generator = np.random.default_rng(seed)
    blocks, periods = 14, 5
    count = blocks * size + 2
    tied = np.kron(np.eye(blocks + 1), np.ones((size, size)))[:count, :count]
    tied[-2:], tied[:, -2:] = 1, 1
    slopes = {shift: tied * generator.normal(0, 0.2, tied.shape) for shift in (-1, 0, 1)}
    shuffled = np.r_[np.roll(np.arange(count - 2).reshape(blocks, size), 1, axis=1).ravel(), -1, -2]
    slopes[0][np.arange(count), shuffled] += 3
    names = [f"y{k}" for k in range(count)]
    equations = [
        total(
            s[row, k] * variable(names[k], shift)
            for shift, s in slopes.items()
            for k in range(count)
        )
        - exogenous("z")
        for row in range(count)
    ]
    system = System(names, ["z"], (equations, equations), {})
    structure = next(structures(system, periods))
    assert structure.border_unknowns == (count - 2, count - 1)

    given = generator.normal(size=(11, periods + 1, 1))
    before, after = generator.normal(size=(2, 11, 1, count))
    forcing = generator.normal(size=(11, periods, count)) if seed else None
    newton = Newton(system, structure, periods)
    outcome = newton.solve(given, 0.0, 1.0, before=before, after=after, forcing=forcing)
    matrix = sum(np.kron(np.eye(periods, k=shift), s) for shift, s in slopes.items())
    right = np.repeat(given[:, :-1], count, axis=2) - (forcing if seed else 0)
    right[:, 0] -= before[:, 0] @ slopes[-1].T
    right[:, -1] -= after[:, 0] @ slopes[1].T
    expected = np.linalg.solve(matrix, right.reshape(11, -1).T).T
    assert outcome.values.reshape(11, -1) == pytest.approx(expected, abs=1e-10)
    assert outcome.steps.max() <= 2
    # One node alone has its blocks across the lanes, and 14 do not fill them.
    ends = {"before": before[:1], "after": after[:1], "forcing": forcing[:1] if seed else None}
    alone = newton.solve(given[:1], 0.0, 1.0, **ends)
    assert alone.values.ravel() == pytest.approx(expected[0], abs=1e-10)
    assert alone.steps[0] <= 2 and newton._problem(True)[2]
    with pytest.raises(ValueError, match="guess has the wrong shape"):
        newton.solve(given, np.zeros(count + 1), 1.0)


@pytest.mark.parametrize("terminal", ["value", "manifold"])
def test_a_path_alone_is_the_path_in_a_batch(terminal):
    unequal = {"countries": 9, "gamma": np.linspace(0.3, 0.9, 9), "eta": np.linspace(0.1, 1, 9)}
    solver = NodeSolver(build(multicountry.model, unequal), 15, solver="newton", terminal=terminal)
    states = np.random.default_rng(0).uniform(0.7, 1.3, (3, 18))
    together, alone = solver.solve(states, 15), solver.solve(states[2:], 15)
    assert alone.variables[0] == pytest.approx(together.variables[2], abs=1e-10)
    assert alone.value[0] == pytest.approx(together.value[2], rel=1e-11)
    method = solver._continuation
    steps = [method.solve(solver.inputs(some)).steps[-1] for some in (states, states[2:])]
    assert steps[0] == steps[1] <= 5


def test_a_pivot_that_vanishes_at_some_nodes_is_exchanged():
    x, y, z = variable("x"), variable("y"), exogenous("z")
    for a, b in ((z, 1 - z), (1 - z, z)):  # whichever the kernel tries first
        equations = [a * x + b * y - 1, b * x + a * y - 2]
        system = System(["x", "y"], ["z"], (equations, equations), {})
        newton = Newton(system, next(structures(system, 1)), None)
        outcome = newton.solve(np.array([0, 1, 1e-13, 0.25]).reshape(4, 1, 1), 0.0, 1.0)
        expected = np.array([[2, 1], [1, 2], [2, 1], [2.5, 0.5]])[:, :: 1 if a is z else -1]
        assert outcome.values[:, 0] == pytest.approx(expected) and (outcome.steps == 1).all()


def test_new_parameters_and_more_countries_compile_nothing():
    NodeSolver(build(multicountry.model, {"countries": 10}), 20)
    before = Library.compilations
    changed = {"countries": 17, "beta": 0.97, "alpha": 0.5, "gamma": np.linspace(0.3, 0.6, 17)}
    NodeSolver(build(multicountry.model, changed), 30)
    assert Library.compilations == before


def test_a_function_of_a_wide_sum_keeps_the_blocks_apart():
    def sectors(m):
        j = m.index("sectors", 30)
        k, c = m.state("k", over=j, guess=0.2), m.control("c", over=j, guess=0.4)
        m.maximize(log((c**0.5).sum()) * 2, discount=0.95)
        m.constraint("lam", c + k.next == k**0.3)

    solver = NodeSolver(build(sectors), 30)
    newton = solver._continuation.newton
    assert len(newton.border) <= 2 and np.bincount(newton.owner + 1).max() == 3
    # Equal sectors behave as one, with log utility.
    paths = solver.solve(np.full((1, 30), 0.1))
    assert paths.variables[0, 0, :30] == pytest.approx(0.3 * 0.95 * 0.1**0.3)
    assert not paths.by_ipopt.any()


def test_blocks_that_differ_only_in_written_exponents_share_their_code():
    exponents = [1.1, 1.3, 2.7, -0.4]
    names = [f"x{k}" for k in range(4)]
    equations = [variable(name) ** power - 2 for name, power in zip(names, exponents)]
    system = System(names, [], (equations, equations), {}, frozenset(names))
    structure = next(structures(system, 1))
    assert [len(shape.members) for shape in group_shapes(system, structure)] == [4, 1]
    found = Newton(system, structure, None).solve(np.zeros((1, 1, 0)), np.ones(4), np.ones((4, 1)))
    assert found.values[0, 0] == pytest.approx(2 ** (1 / np.array(exponents)))
