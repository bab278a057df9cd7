"""Every public function gives from several threads what it gives in turn."""

import gc
import os
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
from closed_forms import orchard
from threadpoolctl import threadpool_info

import nlceq_hpc as nlceq
from nlceq_hpc.runtime.turns import collected, in_turn

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
FEW = {"errors.points": 20}
PAPER = FEW | {"risk.treatment": "none", "grid.degree": 3, "horizon.periods": 40}
KINDS = {
    # The rest of a period is solved from what was fitted, by the compiled Newton's method.
    "fitted": ("growth", PAPER | {"grid.fit": ["lam"]}),
    "iterated": ("growth", FEW | {"risk.treatment": "iterate", "grid.fit": "expectations"}),
    "pruned": ("growth", FEW | {"method.name": "perturbation", "perturbation.order": 2}),
    "piecewise": ("investment_floor", FEW | {"method.name": "piecewise-linear"}),
}


def process_settings():
    threads = [library["num_threads"] for library in threadpool_info()]
    filters, drawing = list(warnings.filters), dict(matplotlib.rcParams.copy())
    return threads, filters, drawing, gc.get_threshold(), dict(os.environ), sys.stdout


def assert_as_in_turn(calls):
    expected = [call() for call in calls]
    before, interval = process_settings(), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda call: call(), calls))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_equal(found, expected)
    assert process_settings() == before


def test_paths_at_many_parameters():
    def paths(gamma, solver, count):
        states, settings = (
            {"k": np.linspace(0.8, 1.2, count), "theta": 0},
            {"method.solver": solver},
        )
        return lambda: nlceq.solve_paths("growth", states, settings, parameters={"gamma": gamma})[
            "c"
        ]

    kinds = ("auto", 64), ("ipopt", 1)
    assert_as_in_turn([paths(gamma, *kind) for gamma in (1.5, 2, 4) for kind in kinds])


@pytest.mark.parametrize("kind", KINDS)
def test_one_solution_is_shared(kind, tmp_path):
    solution = nlceq.solve(*KINDS[kind])
    shock = solution.model.shocks[0]

    def stored():
        solution.save(tmp_path / "one.h5", overwrite=True)
        return nlceq.load(tmp_path / "one.h5").evaluate(solution.test.centre).array

    def calls(seed):
        count = 60_000 if kind == "fitted" else 2000  # so long in C that calls overlap on one core
        unit = np.random.default_rng(seed).uniform(-1, 1, (count, len(solution.states)))
        return [
            *[lambda: solution.evaluate(solution.test.from_unit(unit)).array] * 3,
            lambda: solution.simulate(30, histories=8, seed=seed).paths.array,
            lambda: solution.irf(shock, periods=5, histories=8, seed=seed).array,
            stored,
        ]

    assert_as_in_turn([call for seed in range(3) for call in calls(seed)])


def test_solving_measuring_and_drawing_at_once():
    solution = nlceq.solve("growth", PAPER)

    def lines():
        figure = nlceq.plot(solution, "policies")
        return [(x.get_ydata(), x.get_linewidth()) for axes in figure.axes for x in axes.lines]

    def compared(trees):
        methods, values = ["nlceq", "first-order"], {"trees": trees}
        found = nlceq.compare(orchard, PAPER, methods=methods, parameters=values)
        return [item.summary["errors"]["global"] for item in found.solutions.values()]

    def calls(seed):
        errors = FEW | {"errors.seed": seed}
        return [
            lambda: nlceq.solve("growth", PAPER, parameters={"gamma": 2 + seed}).policy.to_arrays(),
            lambda: nlceq.measure_errors(solution, errors)["global"],
            lambda: nlceq.lower_bounds(solution, errors).norm,
            lambda: solution.ergodic(histories=8, periods=16, burn=0, seed=seed).moments,
            lambda: compared(1 + seed),
            lines,
        ]

    assert_as_in_turn([*calls(0), *calls(1)])


def test_a_solution_answers_and_warns_while_another_thread_solves():
    solution = nlceq.solve("growth", PAPER)
    with (
        pytest.warns(nlceq.NlceqWarning, match="outside the fitted domain"),
        ThreadPoolExecutor(1) as pool,
        collected(nlceq.NlceqWarning) as own,
    ):
        assert pool.submit(solution.evaluate, {"k": 3, "theta": 0}).result(30)["c"] > 0
        warnings.warn("mine", nlceq.NlceqWarning, stacklevel=1)
    assert list(map(str, own)) == ["mine"]


def test_a_forked_process_does_not_wait_for_its_parents_threads():
    held, done = threading.Event(), threading.Event()

    def hold():
        with in_turn():
            held.set()
            done.wait()

    threading.Thread(target=hold).start()
    held.wait()
    if not (child := os.fork()):
        threading.Timer(20, os._exit, [1]).start()
        with in_turn():
            os._exit(0)
    done.set()
    assert os.waitpid(child, 0)[1] == 0
