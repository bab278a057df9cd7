"""Time iteration by blocks, against closed forms and the values of other solvers."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from closed_forms import CHAIN, DIVIDENDS, RHO, orchard, tree_price
from wide_cases import CASES, true_errors

import nlceq_hpc
from nlceq_hpc import InputError, NumericalError, expect, log, sqrt
from nlceq_hpc.api.solve import solve_job
from nlceq_hpc.cli.main import main
from nlceq_hpc.exceptions import Stopped
from nlceq_hpc.jobs import find_job
from nlceq_hpc.methods.expectations.many_blocks.method import BlockIteration
from nlceq_hpc.parallel import Work
from nlceq_hpc.run.driver import pose

STORED = Path(__file__).parents[1] / "data" / "solutions" / "blockwise_v3.h5"
WIDE = {"model.parameters.trees": 101, "errors.points": 40}


def rounds(job, count):
    found = find_job(job, {"target.tolerance": 1e-6})
    method = BlockIteration(pose(found.model(), found.settings, Work()), Work())
    results = [method.solve()]
    while len(results) < count and not method.improve({}, 1000):
        results.append(method.solve())
    return results


def tree_errors(policy, trees):
    states = np.random.default_rng(0).uniform(0.8, 1.25, (8, trees))
    return np.abs(policy(states) / tree_price(states.ravel()).reshape(states.shape) - 1)


def test_the_prices_of_trees_reach_their_closed_form():
    last = rounds(orchard, 4)[-1]
    assert tree_errors(last.policy, 5).max() < 2e-5  # ignoring risk costs 1e-2
    assert last.facts["risk"]["blocks"] == 5 and last.facts["risk"]["quadrature_error"] < 1e-6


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
    last = rounds(squared_dividends, 2)[-1]
    states = np.column_stack([x, DIVIDENDS])
    assert last.policy(states) == pytest.approx(truth, rel=1e-3)


def cornered(m):
    """No price exists where both dividends are high, in a corner of the domain."""
    j = m.index("trees", 3)
    x = m.ar1("x", 0.5, 0.02, over=j, domain=(-1, 1), test=(-0.3, 0.3))
    p = m.control("p", over=j, guess=0)
    m.equation("price", p == 0.5 * expect(p.next) + x + 1e-9 * log(sqrt(1.2 - x.sum())))


def test_nodes_with_no_solution_are_left_out_of_the_fit():
    states = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 3))
    last = rounds(cornered, 2)[-1]
    assert last.policy(states) == pytest.approx(states / 0.75, abs=1e-6)


def hopeless(m):
    j = m.index("trees", 120)
    x = m.ar1("x", 0.5, 0.5, over=j)
    p = m.control("p", over=j, guess=0)
    m.equation("price", p == 0.5 * expect(p.next) + sqrt(0.01 - x))


def test_a_failure_names_the_equation_and_the_state():
    with pytest.raises(
        NumericalError, match=r'equation "price\[\d+\]" has no finite value at the state'
    ):
        nlceq_hpc.solve(hopeless)


@pytest.mark.filterwarnings("ignore:the simulation was outside")
def test_a_wide_job_with_a_fixed_grid_is_solved_with_risk_and_an_honest_estimate():
    fixed = {"grid.level": 1, "grid.rule": "fejer2", "horizon.periods": 30}
    solution = nlceq_hpc.solve(orchard, WIDE | fixed | {"risk.treatment": "iterate"})
    assert solution.summary["risk"]["method"] == BlockIteration.name
    assert tree_errors(solution.policy, 101).max() < 1e-4
    visited = solution.simulate(120, burn=20).paths["d"]
    true = np.abs(solution.policy(visited) / tree_price(visited.ravel()).reshape(120, -1) - 1).max()
    assert 1 / 3 < solution.summary["errors"]["policy"]["max"] / true < 30


def solved(name, tolerance, **more):
    job, parameters, _ = CASES[name]
    settings = {"target": {"tolerance": tolerance, "seconds": 3000}}
    return nlceq_hpc.solve(job, settings, parameters=parameters, **more)


def assert_true_and_honest(name, solution):
    estimates = solution.summary["errors"]["policy"]["variables"]
    for variable, error in true_errors(name, solution).items():
        assert error < CASES[name][2][variable], variable
        assert estimates[variable]["max"] > error / 3, variable


def test_sixty_generations_meet_their_closed_form():
    assert_true_and_honest("olg_60", solved("olg_60", 1e-4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("cohorts", 1e-3), ("network", 2e-3), ("countries", 2e-5), ("savers", 1e-3)],
)
def test_wide_cases_agree_with_other_solvers(name, tolerance):
    assert_true_and_honest(name, solved(name, tolerance))


def test_unlike_countries_with_slow_capital_settle_on_a_wide_test_domain():
    parameters = {"countries": 21, "eta": np.linspace(0.1, 0.2, 21).tolist()}
    settings = {"target.tolerance": 0.2, "target.seconds": 3000, "errors.points": 40}
    solution = nlceq_hpc.solve({"model": {"name": "multicountry"}}, settings, parameters=parameters)
    assert solution.summary["risk"]["method"] == BlockIteration.name
    assert solution.summary["errors"]["global"]["max"] < 1e-3


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Twenty savers with a chain each have a million joint states."""
    out, job = tmp_path_factory.mktemp("savers"), CASES["savers"][0]
    settings = {"target.tolerance": 0.3, "target.seconds": 3000}
    parameters = {"savers": 20, "eps": 0.02}
    return out, nlceq_hpc.solve(job, settings, parameters=parameters, out=out)


def test_savers_with_chains_of_their_own_each_act_as_one_alone(folder):
    one = nlceq_hpc.solve(CASES["savers"][0], parameters={"savers": 1, "eps": 0.02})
    paths = folder[1].simulate(40, burn=100).paths
    found = folder[1].evaluate({"b": paths["b"], "y": paths["y"]})["c"]
    true = one.evaluate({"b[1]": paths["b"].ravel(), "y[1]": paths["y"].ravel()})["c"]
    error = np.abs(found.ravel() / true.ravel() - 1).max()
    assert error < 0.03
    assert error / 3 < folder[1].summary["errors"]["policy"]["variables"]["c"]["max"] < 30 * error


def test_a_saved_solution_gives_the_same_numbers(folder):
    out, solution = folder
    paths = solution.simulate(3, burn=5).paths
    states = np.hstack([paths["b"], paths["y"]])
    assert np.array_equal(nlceq_hpc.load(out).policy(states), solution.policy(states))


@pytest.mark.parametrize(
    "words",
    [
        ["errors"],
        ["simulate", "--periods", "20"],
        ["irf", "--shock", "d_shock[1]", "--periods", "4"],
        ["report"],
    ],
)
def test_commands_work_on_a_solution_by_blocks(tmp_path, words):
    shutil.copy(STORED, tmp_path / "solution.h5")
    assert main([words[0], str(tmp_path), *words[1:]]) == 0


def test_the_stored_file_opens_and_gives_the_closed_form():
    assert tree_errors(nlceq_hpc.load(STORED).policy, 46).max() < 1e-4


@pytest.mark.parametrize("array", ["row_sources", "columns", "row_starts"])
def test_an_index_out_of_range_is_reported_as_damage(tmp_path, array):
    path = shutil.copy(STORED, tmp_path)
    with h5py.File(path, "r+") as file:
        file[f"policy/features/{array}"][-1] = 10**7
    with pytest.raises(InputError, match="damaged"):
        nlceq_hpc.load(path)


@pytest.mark.slow
def test_a_wide_run_that_is_stopped_again_and_again_ends_as_a_whole_one(tmp_path):
    settings = WIDE | {"target": {"tolerance": 2e-4, "seconds": 3000}}
    whole, stops = nlceq_hpc.solve(orchard, settings), 0
    assert whole.summary["target"]["met"] and tree_errors(whole.policy, 101).max() < 2e-4
    limit = whole.summary["seconds"]["total"] / 3
    while True:
        try:
            job = find_job(orchard, settings)
            resumed = solve_job(job, Work(), tmp_path, stops > 0, seconds=limit * (1 + stops / 4))
            break
        except Stopped:
            stops += 1
    assert stops and np.array_equal(*(tree_errors(s.policy, 101) for s in (resumed, whole)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The tolerance")
@pytest.mark.parametrize(("irreversible", "limit"), [(0, 1e-5), (1, 5e-4)])
def test_sixty_states_of_the_business_cycle_model_meet_their_equations(irreversible, limit):
    parameters = {"countries": 30, "irreversible": irreversible}
    target = {"tolerance": limit, "max_nodes": 15_000 if irreversible else 2000, "seconds": 3000}
    solution = nlceq_hpc.solve("irbc", {"target": target}, parameters=parameters)
    assert solution.summary["errors"]["global"]["max"] < limit
