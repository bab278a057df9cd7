import closed_forms
import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import InputError, NumericalError, log, maximum
from nlceq_hpc.library import multicountry, multicountry_floor
from nlceq_hpc.model.loading import build
from nlceq_hpc.paths.node_solver import NodeSolver


def test_a_node_does_not_depend_on_its_neighbours():
    solver = NodeSolver(build(multicountry_floor.model, {"countries": 8}), 30)
    states = np.random.default_rng(0).uniform(0.5, 1.5, (19, 16))
    together = solver.solve(states).variables
    alone = np.concatenate([solver.solve(state[None]).variables for state in states[::-1]])[::-1]
    assert together == pytest.approx(alone, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "terminal"),
    [(multicountry, "value"), (multicountry, "manifold"), (multicountry_floor, "steady")],
)
def test_a_start_from_the_centres_factors_saves_steps_and_changes_no_answer(model, terminal):
    parameters = {"countries": 24, "gamma": np.linspace(0.25, 0.9, 24)}
    solver = NodeSolver(build(model.model, parameters), 15, solver="newton", terminal=terminal)
    generator = np.random.default_rng(0)
    states = np.tile(solver.steady.states(solver.model), (19, 1))
    for row, state in enumerate(states):  # from the centre itself, to too many changes to help
        state[generator.choice(48, row % 6, replace=False)] = generator.uniform(0.5, 1.5, row % 6)
    method, nodes = solver._continuation, solver.inputs(states)
    anchored, plain = method.solve(nodes), method.solve(nodes, guess=method.path)
    assert anchored.solved.all()
    assert anchored.values == pytest.approx(plain.values, abs=1e-8)
    assert anchored.steps[1::6].sum() < plain.steps[1::6].sum()
    for row in (1, 8, 16):
        assert (method.solve(nodes[[row, 0]]).values[0] == anchored.values[row]).all()
        # A node by itself has its blocks across the lanes, and so adds them up in another order.
        assert method.solve(nodes[[row]]).values[0] == pytest.approx(plain.values[row], abs=1e-11)


def test_the_stable_manifold_does_the_work_of_a_longer_horizon():
    model = build(multicountry.model, {"countries": 12, "gamma": np.linspace(0.25, 0.9, 12)})
    states = np.random.default_rng(0).uniform(0.95, 1.05, (8, 24))

    def policies(periods, terminal):
        return NodeSolver(model, periods, terminal=terminal).solve(states).variables

    exact = policies(400, "manifold")
    short = np.abs(policies(10, "manifold") - exact).max()
    assert short < np.abs(policies(50, "value") - exact).max()
    assert short < np.abs(policies(100, "steady") - exact).max()


def two_hills(m):
    """x = 0 is a minimum, and Newton's method starts on it. The maxima are 1 and -1."""
    k, x = m.state("k", domain=(0.5, 1.5)), m.control("x", guess=0)
    m.maximize(-((x * x - 1) ** 2) - k**2, discount=0.9)
    m.law(k, k / 2)
    m.terminal(0)


def test_a_stationary_point_that_is_no_maximum_is_not_accepted():
    settings = {"horizon.periods": 5}
    assert abs(nlceq_hpc.solve_paths(two_hills, {"k": 1}, settings)["x"]) == pytest.approx(1)
    with pytest.raises(NumericalError, match="no maximum"):
        nlceq_hpc.solve_paths(two_hills, {"k": 1}, settings | {"method.solver": "newton"})


def test_a_maximum_of_a_function_that_is_not_concave_stays_with_newton():
    def rectangle(m):
        k, x, y = m.state("k"), m.control("x"), m.control("y")
        m.maximize(x * y, discount=0.9)
        m.constraint("lam", x + y == k)
        m.law(k, 1 + k / 2)

    found = nlceq_hpc.solve_paths(rectangle, {"k": 3}, {"method.solver": "newton"})
    assert found["x"] == pytest.approx(1.5)


def subsistence(m):
    k, c = m.state("k", domain=(0.001, 0.3)), m.control("c", guess=0.4, lower=0.3)
    m.maximize(log(c), discount=0.95)
    m.constraint("lam", c + k.next == k**0.3)
    m.constraint("mu", k.next >= 0.01)
    m.terminal(log(k))


@pytest.mark.parametrize("solver", ["auto", "newton", "ipopt"])
def test_an_infeasible_node_is_named_with_its_worst_equation(solver):
    settings = {"horizon.periods": 10, "method.solver": solver}
    cause = "did not converge" if solver == "newton" else "infeasible"
    with pytest.raises(NumericalError, match=rf"k = 0.001\).*{cause}.*worst equation is"):
        nlceq_hpc.solve_paths(subsistence, {"k": [0.2, 0.001]}, settings)


def test_a_state_that_gives_nan_is_a_failure():
    with pytest.raises(NumericalError, match="k = -1.*not a number"):
        nlceq_hpc.solve_paths(closed_forms.brock_mirman_valued, {"k": -1, "a": 1})


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_two_constraints_give_the_same_answer_in_either_order(solver):
    def boxed(m, order):
        z = m.ar1("z", 0.5, 0.1)
        x = m.control("x", guess=0)
        m.maximize(-((x - z) ** 2), discount=0.9)
        for name, relation in [("low", x >= -1), ("high", 2 * x <= 1)][::order]:
            m.constraint(name, relation)
        m.terminal(0)

    z = np.array([-3, -1.2, 0.1, 0.7, 4])
    for order in (1, -1):
        settings = {"horizon.periods": 6, "method.solver": solver}
        found = nlceq_hpc.solve_paths(lambda m, order=order: boxed(m, order), {"z": z}, settings)
        assert found["x"] == pytest.approx(np.clip(z, -1, 0.5), abs=1e-8)
        assert found["low"] == pytest.approx(2 * np.maximum(-1 - z, 0), abs=1e-8)
        assert found["high"] == pytest.approx(np.maximum(z - 0.5, 0), abs=1e-8)


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_complementarity_and_max_agree(solver):
    def floors(m):
        z = m.ar1("z", 0.5, 0.1, mean=1)
        x, y = m.control("x"), m.control("y")
        m.equation("by max", x == maximum(0, z))
        m.complementary("by pair", y >= 0, y >= z)

    found = nlceq_hpc.solve_paths(floors, {"z": [-2, 0.5]}, {"method.solver": solver})
    assert np.c_[found["x"], found["y"]] == pytest.approx(np.array([[0, 0], [0.5, 0.5]]), abs=1e-9)


def growing(m):
    x = m.state("x", domain=(0.5, 2))
    m.law(x, 1.019 * x)


def drifting(m):
    x = m.state("x", domain=(0.5, 2))
    m.law(x, x + 1)


def growing_exogenously(m):
    z = m.exogenous("z", domain=(0.5, 2))
    m.law(z, 1.019 * z)
    m.equation("copy", m.control("x") == z)


def indeterminate(m):
    x = m.control("x", guess=0)
    m.equation("passive", x == 2 * x.next + m.ar1("z", 0.3, 0.1))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (growing, '"x" has no steady state'),
        (drifting, "no steady state was found"),
        (growing_exogenously, 'no steady state.*"z" grows by a factor of 1.019'),
        (indeterminate, "indeterminacy"),
    ],
)
def test_a_model_without_one_stable_path_says_so(declare, message):
    with pytest.raises(InputError, match=message):
        nlceq_hpc.solve(declare, {"risk.treatment": "none"})


def test_the_default_run_refuses_indeterminacy_too():
    with pytest.raises(InputError, match="indeterminacy"):
        nlceq_hpc.solve(indeterminate)


@pytest.mark.parametrize("unit", [1e-5, 1e6])
def test_units_do_not_matter(unit):
    def scaled(m):
        k, c = m.state("k", guess=0.2 * unit), m.control("c", guess=0.4 * unit)
        m.maximize(log(c), discount=0.95)
        m.constraint("lam", c + k.next == unit * (k / unit) ** 0.3)

    found = nlceq_hpc.solve_paths(scaled, {"k": 0.05 * unit}, {"method.solver": "newton"})
    assert found["c"] / unit == pytest.approx(closed_forms.consumption(0.05, 1), rel=1e-9)


def test_the_risk_drift_lowers_a_log_process_by_half_its_variance():
    settings = {"risk.treatment": "drift", "horizon.periods": 50}
    path = nlceq_hpc.solve_paths(closed_forms.lucas_tree, {"d": 1}, settings, all_periods=True)
    assert np.log(path["d"][1:3]) == pytest.approx([-0.005, -0.005 * 1.8])


def test_foreseen_shocks_are_priced_from_the_start():
    found = nlceq_hpc.solve_paths(closed_forms.lucas_tree, shocks={"d_shock": [0, 0, 2]})
    t = np.arange(1, 400)
    dividends = np.exp(np.where(t >= 2, 0.2 * closed_forms.RHO ** (t - 2.0), 0))
    assert found["p"] == pytest.approx(0.9**t @ dividends, rel=1e-6)


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_a_maximum_may_sit_on_a_kink_of_the_objective(solver):
    def lasso(m):
        z, x = m.ar1("z", 0.5, 0.1), m.control("x", guess=0.1)
        m.maximize(-((x - z) ** 2) / 2 - m.parameter("cost", 0.3) * abs(x), discount=0.9)
        m.terminal(0)

    settings = {"horizon.periods": 4, "method.solver": solver}
    found = nlceq_hpc.solve_paths(lasso, {"z": [-1, 0.2, 0.7]}, settings)
    assert found["x"] == pytest.approx([-0.7, 0, 0.4], abs=1e-8)


def test_a_state_keeps_its_bounds():
    def capped(m):
        k, c = m.state("k", guess=0.1, upper=0.1), m.control("c", guess=0.4)
        m.maximize(log(c), discount=0.95)
        m.constraint("lam", c + k.next == k**0.3)

    found = nlceq_hpc.solve_paths(capped, {"k": 0.2})
    assert found["k(+1)"] == pytest.approx(0.1)
    assert found["k.upper"] == pytest.approx(
        0.285 * 0.1**-0.7 / (0.1**0.3 - 0.1) - 1 / (0.2**0.3 - 0.1)
    )
