import shutil
from pathlib import Path

import closed_forms as exact
import h5py
import numpy as np
import pytest

from nlceq_hpc import InputError, NlceqWarning, NumericalError, exp, load, log, solve
from nlceq_hpc.methods.value_iteration.discretise import Autoregression

METHOD = {"method.name": "value-iteration", "errors.points": 0}
STORED = Path(__file__).parents[1] / "data" / "solutions" / "bellman_v1.h5"


@pytest.mark.parametrize("chain", ["tauchen", "rouwenhorst"])
def test_policy_and_value_match_brock_and_mirman(chain):
    states = exact.sample()
    found = solve(exact.brock_mirman, METHOD | {"value_iteration.chain": chain}).evaluate(states)
    assert found["c"] == pytest.approx(exact.consumption(**states), rel=1e-6)
    assert found["value"] == pytest.approx(exact.value(**states), rel=1e-6)


def test_answer_depends_on_neither_the_start_nor_howards_steps():
    wrong = solve(exact.brock_mirman, {"errors.points": 0}, parameters={"beta": 0.8})
    settings = METHOD | {"value_iteration": {"howard_steps": 0, "points": 41}}
    plain, states = solve(exact.brock_mirman, settings, start=wrong), exact.sample()
    quick = solve(exact.brock_mirman, settings | {"value_iteration.howard_steps": 30}, start=wrong)
    for solution in plain, quick:
        assert solution.evaluate(states)["c"] == pytest.approx(exact.consumption(**states), 1e-5)
    steps = [s.summary["value_iteration"]["iterations"] for s in (quick, plain)]
    assert 1 < steps[0] < steps[1]


def test_two_capital_stocks_and_a_markov_chain_match_their_closed_form():
    def model(m):
        k, h = (m.state(name, guess=0.1, domain=(0.03, 0.15)) for name in "kh")
        a = m.markov("a", [0.9, 1.1], [[0.8, 0.2], [0.3, 0.7]])
        c = m.control("c", guess=0.3)
        m.maximize(log(c), discount=0.9)
        m.constraint("lam", c + k.next + h.next == a * k**0.2 * h**0.15)

    states = {"k": np.array([0.05, 0.12]), "h": np.array([0.1, 0.06]), "a": np.array([0.9, 1.1])}
    found = solve(model, METHOD).evaluate(states)
    output = states["a"] * states["k"] ** 0.2 * states["h"] ** 0.15
    assert found["k(+1)"] == pytest.approx(0.9 * 0.2 * output, rel=2e-3)
    assert found["h(+1)"] == pytest.approx(0.9 * 0.15 * output, rel=2e-3)


@pytest.mark.parametrize(("job", "most"), [("growth", 1e-6), ("borrowing", 1e-3)])
def test_maximising_meets_the_euler_equation_which_it_never_uses(job, most):
    solution = solve(job, METHOD | {"errors.points": 200})
    assert solution.summary["errors"]["global"]["max"] < most


def test_chains_have_the_moments_of_their_process():
    process = Autoregression("z", False, 0.1, 0.9, 0.05, 0.0, 2.0)
    x, matrix = process.rouwenhorst(9)
    assert matrix @ x == pytest.approx(0.1 + 0.9 * x)
    assert matrix @ x**2 - (matrix @ x) ** 2 == pytest.approx(0.05**2)
    x, matrix = process.tauchen(81)
    assert (matrix @ x)[20:60] == pytest.approx(0.1 + 0.9 * x[20:60])
    assert (matrix @ x**2 - (matrix @ x) ** 2)[40] == pytest.approx(0.05**2 + 0.025**2 / 12)


def tangled(m):
    k, z = m.state("k", domain=(0.1, 0.25)), m.exogenous("z", domain=(-0.1, 0.1))
    c = m.control("c", guess=0.4)
    m.law(z, 0.8 * z + z**2 + 0.01 * m.shock("e"))
    m.maximize(log(c), discount=0.95)
    m.constraint("lam", c + k.next == exp(z) * k**0.3)


@pytest.mark.parametrize(
    ("job", "settings", "cause"),
    [
        ("rbc200", {"model.parameters.countries": 3}, "too large.*6 continuous states"),
        ("rbc200", {"model.parameters.countries": 2, "value_iteration.points": 2000}, "correlated"),
        ("food_energy", {"value_iteration.points": 2000}, "8,000,000 nodes"),
        ("nk_zlb", {}, "needs a planner"),
        ("growth", {"value_iteration.states": 9}, "raise value_iteration.states to 28"),
        (tangled, {}, '"z" to follow an AR'),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_cause(job, settings, cause):
    with pytest.raises(InputError, match=cause):
        solve(job, METHOD | settings)


def test_running_out_of_iterations_is_an_error():
    with pytest.raises(NumericalError, match="did not converge in 1 iterations"):
        solve("growth", METHOD | {"value_iteration.max_iterations": 1})


def test_a_chain_narrower_than_the_test_domain_is_reported():
    with pytest.warns(NlceqWarning, match='chain for "theta" spans'):
        solve("growth", METHOD | {"value_iteration": {"chain": "rouwenhorst", "states": 5}})


def test_stored_solution_opens():
    states = exact.sample()
    assert load(STORED).evaluate(states)["c"] == pytest.approx(exact.consumption(**states), 1e-3)


@pytest.mark.parametrize("array", ["worth", "knots0", "anchor/variables"])
def test_damaged_solution_is_reported(tmp_path, array):
    path = shutil.copy(STORED, tmp_path)
    with h5py.File(path, "r+") as file:
        del file[f"policy/{array}"]
        file[f"policy/{array}"] = np.zeros(7)
    with pytest.raises(InputError, match="damaged"):
        load(path)


def test_commands_work_on_what_workers_solve_and_store(nlceq):
    words = ["--set=method.name=value-iteration", "--set=errors.points=50", "--workers=2"]
    assert nlceq("run", "borrowing", "--out", "run", *words).status == 0
    response = nlceq("irf", "run", "--shock", "y_shock", "--size", "-3", "--periods", "3")
    assert response.status == 0, response.err
    # The limit binds after such a fall in income, so debt falls by at least part of it.
    assert response.column("y")[0] <= response.column("b(+1)")[0] < 0
    assert nlceq("errors", "run").status == 0
