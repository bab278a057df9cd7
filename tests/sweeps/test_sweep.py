import csv
import json
from pathlib import Path

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.exceptions import Stopped
from nlceq_hpc.kernels.compiler import Library
from nlceq_hpc.sweeps.point_task import PointTask
from nlceq_hpc.sweeps.points import Neighbours, Points

# With log utility and full depreciation, log capital is an AR(2) whose moments are known.
BROCK_MIRMAN = """
from nlceq_hpc import exp, log

def model(m):
    alpha, beta = m.parameter("alpha", 0.3), m.parameter("beta", 0.9, above=0, below=1)
    k = m.state("k", guess=0.15)
    z = m.ar1("z", 0.5, m.parameter("sigma", 0.01))
    c = m.control("c", guess=0.4)
    m.maximize(log(c), discount=beta)
    m.constraint("lam", c + k.next == exp(z) * k**alpha)
    m.output("log_k", log(k.next))
"""
QUICK = ["--set", "errors.points=20", "--set", "grid.kind=chebyshev", "--set", "grid.degree=5"]
QUICK += ["--set", "horizon.periods=30", "--periods", 100, "--burn", 20]


@pytest.fixture
def sweep(nlceq, monkeypatch):
    Path("model.py").write_text(BROCK_MIRMAN)

    def sweep(*words, plot=False):
        if not plot:  # which takes longer than the points
            monkeypatch.setattr("nlceq_hpc.sweeps.sweep._write_plot", lambda *_: None)
        return nlceq("sweep", "model.py", *QUICK, "--out", "out", *words)

    return sweep


def table():
    with open("out/sweep.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_every_combination_gets_its_true_moments_and_solution(sweep):
    done = sweep("--vary", "alpha=0.2:0.4:3", "--vary", "sigma=0.01,0.02", plot=True)
    assert done.status == 0 and "Solved 6 of 6" in done.out
    rows = table()
    assert [(r["alpha"], r["sigma"]) for r in rows[1:3]] == [("0.2", "0.02"), ("0.3", "0.01")]
    for row in rows:
        a, sigma = float(row["alpha"]), float(row["sigma"])
        sd = sigma * np.sqrt((1 + a / 2) / (1 - a / 2) / (1 - a * a) / 0.75)
        assert float(row["mean(log_k)"]) == pytest.approx(np.log(a * 0.9) / (1 - a), abs=sd / 8)
        assert float(row["sd(log_k)"]) == pytest.approx(sd, rel=0.06)
        assert float(row["equation_error_max"]) < 1e-4
        k = (a * 0.9) ** (1 / (1 - a))
        found = nlceq_hpc.load(f"out/solutions/{row['point']}.h5").evaluate({"k": k, "z": 0.0})
        assert found["c"] == pytest.approx((1 - a * 0.9) * k**a, rel=1e-5)
    assert [row["started_from"] for row in rows] == ["", "1", "1", "2", "3", "4"]
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_later_points_compile_nothing(sweep):
    sweep("--vary", "alpha=0.3")
    before = Library.compilations
    assert sweep("--vary", "alpha=0.21,0.37", "--vary", "sigma=0.013", "--overwrite").status == 0
    assert Library.compilations == before


def test_a_point_that_fails_costs_only_its_row(sweep):
    Path("points.csv").write_text(
        "\ufeffMy points\r\nalpha;beta\r\n0,3;0,9\r\n0,3;1,5\r\n0,3;0,8\r\n"
    )
    done = sweep("--points", "points.csv")
    assert done.status == 0 and "Solved 2 of 3" in done.out
    assert [row["status"] for row in table()] == ["solved", "failed", "solved"]
    assert "beta" in table()[1]["notes"] and table()[1]["mean(c)"] == ""
    assert json.loads(Path("out/sweep.json").read_text())["failed"] == [2]


def test_a_stopped_sweep_solves_only_what_it_lacks(sweep, monkeypatch):
    solved, call = [], PointTask.__call__

    def stop_at_the_third(task, item):
        solved.append(item[0])
        if solved == [0, 1, 2]:
            raise Stopped("stopped")
        return call(task, item)

    monkeypatch.setattr(PointTask, "__call__", stop_at_the_third)
    vary = ["--vary", "alpha=0.2:0.35:4"]
    assert sweep(*vary).status == 75
    assert sweep("--vary", "alpha=0.2:0.36:4", "--resume").status == 2
    assert sweep(*vary, "--resume").status == sweep(*vary, "--resume").status == 0
    assert solved == [0, 1, 2, 2, 3] and table()[2]["started_from"] == "2"
    assert "holds a sweep already" in sweep(*vary).err
    assert "differs in its moments" in sweep(*vary, "--resume", "--seed", 1).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "needs --vary"),
        (["--vary", "alpah=0.2,0.3"], "alpha"),
        (["--vary", "grid.degre=3,4"], "grid.degree"),
        (["--vary", "alpha=0.2,,0.3"], "must look like"),
        (["--vary", "alpha=0.2:0.3"], "FIRST:LAST:COUNT"),
        (["--vary", "alpha=0.2", "--vary", "model.parameters.alpha=0.3"], "2 times"),
        (["--vary", "alpha=0:1:1000", "--vary", "beta=0:1:1000"], "the limit is 100,000"),
        (["--vary", "alpha=0.2", "--moments", "cc"], '"cc"'),
        (["--vary", "alpha=0.2", "--group", 2], "at least 3 MPI ranks"),
    ],
)
def test_what_would_spoil_every_point_is_refused_first(sweep, words, message):
    done = sweep(*words)
    assert done.status == 2 and message in done.err and not Path("out").exists()


def test_a_dry_run_sends_a_small_sweep_to_a_laptop(sweep):
    done = sweep("--vary", "alpha=0.2:0.4:20", "--dry-run")
    assert "a laptop" in done.out and not Path("out").exists()


def test_neighbours_are_judged_by_each_keys_range():
    near = Neighbours(Points("ab", [[0, 0.0], [100, 0.0], [40, 0.01], [100, 0.01]]))
    assert near.nearest(2) is None
    near.add(0)
    near.add(3)
    assert near.nearest(2) == 3
    assert near.order(2) == [0, 1, 2, 3] and near.order(1) == [0, 2, 1, 3]


@pytest.mark.parametrize("first", [{}, {"risk.treatment": "none", "horizon.periods": 30}])
def test_a_start_from_other_parameters_leaves_no_trace_of_them(sweep, first):
    few = {"errors.points": 50}
    earlier = nlceq_hpc.solve("model.py", few | first, parameters={"alpha": 0.3})
    later = nlceq_hpc.solve("model.py", few, parameters={"alpha": 0.33}, start=earlier)
    assert later.parameters["alpha"] == 0.33 and later.summary["target"]["met"]
    k = np.array([0.16, 0.165])
    assert later.evaluate({"k": k, "z": 0.0})["c"] == pytest.approx(0.703 * k**0.33, rel=1e-5)
