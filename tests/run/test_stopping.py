"""The clock and signals may end a run in any phase, but they choose nothing in it."""

import itertools
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import true_solutions

import nlceq_hpc
from nlceq_hpc import NumericalError
from nlceq_hpc.methods.expectations.one_block.method import TimeIteration
from nlceq_hpc.parallel import Work

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")

PRICE = true_solutions.CASES["burnside"][0]
PERSISTENT = {"theta": -2.8, "rho": 0.8, "sigma": 0.02}  # it takes several rounds
FLAGS = [f"--set=model.parameters.{name}={value}" for name, value in PERSISTENT.items()]
FEW = {"errors.points": 100}
STATES = np.linspace(-0.05, 0.09, 5)[:, None]


def solved(**settings):
    return nlceq_hpc.solve(PRICE, FEW | {"target": settings}, parameters=PERSISTENT)


def prices(solution):
    return solution.evaluate(STATES)["y"]


def spin(*_):
    while True:
        pass


def hang_in_round(monkeypatch, number, first=lambda: None):
    plain, count = TimeIteration.solve, itertools.count(1)
    monkeypatch.setattr(
        TimeIteration, "solve", lambda self: plain(self) if next(count) < number else spin(first())
    )


@pytest.fixture(scope="module")
def whole():
    return solved()


def test_a_slow_machine_finds_the_same_policy(whole, monkeypatch):
    ticks = itertools.count()
    for clock in ("perf_counter", "process_time"):
        monkeypatch.setattr(time, clock, lambda: float(next(ticks)))
    slow = solved(seconds=1000)
    assert slow.summary["seconds"]["total"] > 20 and slow.summary["target"]["met"]
    assert np.array_equal(prices(slow), prices(whole))


def test_a_larger_budget_goes_through_the_same_rounds(whole):
    short, rounds = (
        solved(seconds=1e-3).summary["target"]["rounds"],
        whole.summary["target"]["rounds"],
    )
    assert 0 < len(short) < len(rounds) and short == rounds[: len(short)]


def test_the_seed_moves_the_reported_error_but_not_the_policy(whole):
    other = nlceq_hpc.solve(PRICE, FEW | {"errors.seed": 5}, parameters=PERSISTENT)
    assert np.array_equal(prices(other), prices(whole))
    assert other.summary["errors"]["global"] != whole.summary["errors"]["global"]
    assert (
        nlceq_hpc.measure_errors(other)["policy"]["max"] == other.summary["errors"]["policy"]["max"]
    )


def test_the_phases_add_up(whole):
    phases = dict(whole.summary["seconds"])
    assert phases.pop("total") == pytest.approx(sum(phases.values()))
    assert min(phases.values()) >= 0


def test_a_budget_ends_a_round_that_never_would(monkeypatch):
    hang_in_round(monkeypatch, 2)
    target = solved(seconds=0.5, tolerance=1e-12).summary["target"]
    assert "the budget of 0.5 s ran out in round 2" in target["stopped"]


def test_a_budget_ends_the_last_resorts_and_blames_only_the_time(monkeypatch):
    monkeypatch.setattr("nlceq_hpc.run.loop.LEAST_SECONDS", 0)
    monkeypatch.setattr("nlceq_hpc.methods.perturbation.solve", spin)
    hang_in_round(monkeypatch, 1)
    with pytest.raises(
        NumericalError, match=r"^the budget of 0.3 s ran out in round 1. Allow more"
    ):
        solved(seconds=0.3)


def test_both_budgets_end_a_set_up_that_never_would(nlceq, monkeypatch):
    monkeypatch.setattr("nlceq_hpc.api.solve.LEAST_SECONDS", 0)
    monkeypatch.setattr("nlceq_hpc.parallel.progress._LONGEST_SILENCE", 0.02)
    Path("slow.py").write_text("def model(m):\n    while True:\n        pass\n")
    done = nlceq("run", "slow.py", "--max-seconds", 0.3)
    assert done.status == 75 and "setting up: still at work" in done.err
    done = nlceq("run", "slow.py", "--set", "target.seconds=0.2")
    assert done.status == 3 and "ran out while setting up" in done.err


def test_a_stopped_run_leaves_its_best_round_and_resumes(nlceq, whole, monkeypatch):
    run = ["run", PRICE, *FLAGS, "--set=errors.points=100", "--out", "run"]
    with monkeypatch.context() as patch:
        hang_in_round(patch, 3, lambda: os.kill(os.getpid(), signal.SIGTERM))
        assert nlceq(*run).status == 75
    Path("states.csv").write_text("x\n" + "\n".join(map(str, STATES[:, 0])))
    assert nlceq("eval", "run", "--states", "states.csv").column("y") == pytest.approx(
        prices(whole), rel=1e-2
    )
    summary = nlceq_hpc.load("run").summary
    assert summary["unfinished"] and len(summary["target"]["rounds"]) == 2
    assert not Path("run/summary.json").exists() and "unfinished run" in nlceq(*run).err
    assert nlceq(*run, "--resume").status == 0
    assert prices(nlceq_hpc.load("run")) == pytest.approx(prices(whole), rel=1e-9)
    assert "unfinished" not in nlceq_hpc.load("run").summary


def test_resumes_that_are_too_short_for_anything_still_finish(nlceq):
    run = ["run", PRICE, "--set=errors.points=20", "--out", "run", "--resume"]
    statuses = (nlceq(*run, "--max-seconds", 1e-3).status for _ in range(100))
    assert sum(1 for _ in itertools.takewhile((75).__eq__, statuses)) > 3
    whole = nlceq_hpc.solve(PRICE, {"errors.points": 20})
    assert prices(nlceq_hpc.load("run")) == pytest.approx(prices(whole), rel=1e-9)
    assert Path("run/summary.json").exists()


def test_ctrl_c_is_no_error_that_a_loop_could_swallow(tmp_path, monkeypatch):
    hang_in_round(monkeypatch, 1, lambda: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        nlceq_hpc.solve(PRICE, out=tmp_path)


def test_an_inner_limit_does_not_hold_up_an_outer_one():
    work = Work()
    with work.limited(0.05) as outer:
        with Work().limited(1e3) as inner:
            spin()
        pytest.fail("the outer block went on")
    assert outer.expired and not inner.expired
    assert signal.getsignal(signal.SIGALRM) == signal.SIG_DFL
