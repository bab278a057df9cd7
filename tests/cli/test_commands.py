import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nlceq_hpc.jobs import find_job
from nlceq_hpc.runtime.bundle import bundled_jobs

MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
# With log utility and full depreciation, c = (1 - alpha beta) A k^alpha at theta = 0.
EXACT = ["growth", "--set", "model.parameters.d=1"]


def consumption(k):
    return (1 / (0.33 * 0.99) - 1) * np.array(k) ** 0.33


def test_run_then_eval_errors_simulate_and_irf(nlceq):
    done = nlceq("run", *EXACT, "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    assert done.status == 0 and summary["verdict"] in done.out
    assert {"setup", "solve", "fit", "errors", "total"} <= set(summary["seconds"])
    assert sorted(path.name for path in Path("out").iterdir()) == ["solution.h5", "summary.json"]

    Path("states.csv").write_text("k\n0.9\n1.1\n")
    evaluated = nlceq("eval", "out", "--states", "states.csv")
    assert evaluated.column("c") == pytest.approx(consumption([0.9, 1.1]), abs=1e-5)
    assert 'no value for "theta": using the steady state' in evaluated.err

    again = json.loads(nlceq("errors", "out", "--json").out)
    assert again["global"] == pytest.approx(summary["errors"]["global"])
    assert nlceq("irf", "out", "--periods", 2).column("theta") == pytest.approx([0.01, 0.0095])

    fitted = nlceq("simulate", "out", "--periods", 30, "--histories", 2)
    fresh = nlceq("simulate", *EXACT, "--periods", 30, "--histories", 2)
    exact = consumption(fresh.column("k")) * np.exp(fresh.column("theta"))
    assert fresh.column("c") == pytest.approx(exact, abs=1e-9)
    assert fitted.column("c") == pytest.approx(exact, abs=1e-5)


def test_path_prints_period_zero_or_every_period(nlceq):
    Path("states.csv").write_text("theta;k\r\n0;0,8\r\n")
    assert nlceq("path", *EXACT, "--states", "states.csv").column("c") == pytest.approx(
        consumption([0.8])
    )
    whole = nlceq("path", *EXACT, "--states", "states.csv", "--all-periods")
    assert whole.column("k")[:4] == pytest.approx(0.8 ** (0.33 ** np.arange(4)))
    Path("shocks.csv").write_text("period,theta_shock\n2,1\n")
    shocked = nlceq("path", *EXACT, "--shocks", "shocks.csv", "--all-periods")
    assert shocked.column("theta")[:4] == pytest.approx([0, 0, 0.01, 0.0095])


def test_a_result_is_overwritten_only_on_request(nlceq):
    assert nlceq("run", "growth").status == 0
    stored = Path("results/growth/solution.h5").read_bytes()
    refused = nlceq("run", "growth")
    assert refused.status == 2 and "--overwrite" in refused.err
    assert nlceq("run", "growth", "--resume").status == 0
    changed = nlceq("run", "growth", "--resume", "--set", "model.parameters.beta=0.9")
    assert changed.status == 2 and "parameters" in changed.err
    assert Path("results/growth/solution.h5").read_bytes() == stored
    assert nlceq("run", "growth", "--overwrite", "--set", "grid.degree=3").status == 0
    assert json.loads(Path("results/growth/summary.json").read_text())["nodes"] == 16


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run --set grid.levle=2", 'unknown key "grid.levle"; did you mean "grid.level"?'),
        ("run --set gird.level=2", 'did you mean "grid.level"?'),
        ("run --set grid.level=two", '"grid.level" must be a whole number, not "two"'),
        ("run --set grid.rule=fejer", 'did you mean "fejer2"?'),
        ("run --set horizon.periods=0", "at least 1"),
        ("run --set grid=3", "must be a table"),
        ("run --set model.parameters.beta=1", 'parameter "beta" is 1.0'),
        ("run --set model.parameters.gamma=[1,2]", "has 2 values; give one number or 200"),
        ("run growth --set domain.fit.k=[1,1]", "an empty domain"),
        ("run growth --set domain.fit.kk=[1,2]", 'did you mean "k"?'),
        ("run --set grid.level=4", "GiB of memory"),
        ("run --set grid.kind=chebyshev", "GiB of memory"),
        ("run --set errors.rule=gauss-hermite", "monomial rule or Monte Carlo"),
        ("run --set nonsense", "KEY=VALUE"),
        ("run --set a=" + "[" * 3000, "nested deeper"),
        ("run grwth", 'did you mean "growth"?'),
        ("rnu", 'did you mean "run"?'),
        ("eval nowhere --states x.csv", "no such solution"),
        ("irf growth --shock theta", 'did you mean "theta_shock"?'),
    ],
    ids=lambda value: value[:40],
)
def test_bad_input_exits_2_with_its_cause_and_leaves_nothing(nlceq, words, message):
    done = nlceq(*words.split())
    assert done.status == 2 and message in done.err
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_a_malformed_row_and_a_malformed_job_are_placed(nlceq):
    Path("states.csv").write_text("k,theta\n1,0\n1,zero\n")
    done = nlceq("path", "growth", "--states", "states.csv")
    assert done.status == 2 and "states.csv: line 3" in done.err
    Path("job.toml").write_text("[model]\nname = growth\n")
    done = nlceq("run", "job.toml")
    assert done.status == 2 and "job.toml" in done.err and "line 2" in done.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_jobs_and_models_read_the_same_however_they_were_saved(nlceq, encoding):
    nlceq("init")
    clean = nlceq("path", "job.toml")
    for path in map(Path, ("job.toml", "model.py")):
        path.write_text("# café\n" + path.read_text(), encoding=encoding, newline="\r\n")
    assert nlceq("path", "job.toml").out == clean.out
    assert clean.column("k") == pytest.approx([((1 / 0.96 - 0.9) / 0.33) ** (-1 / 0.67)])


def test_a_node_without_a_solution_exits_3_and_writes_no_result(nlceq):
    done = nlceq("run", "growth", "--set", "domain.fit.k=[-1,3]")
    assert done.status == 3 and "k = -1" in done.err and "worst equation" in done.err
    assert not Path("results/growth/solution.h5").exists()
    assert nlceq("run", "growth").status == 0


def test_bad_input_is_printed_once_on_three_ranks(tmp_path):
    command = [MPIRUN, "-n", "3", sys.executable, "-m", "nlceq_hpc", "run", "--set", "grid.levle=2"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=120)
    assert done.returncode == 2
    assert done.stderr.count("unknown key") == 1 and "Traceback" not in done.stderr


def test_a_dry_run_counts_the_nodes_and_writes_nothing(nlceq):
    done = nlceq("run", "rbc10_level2_T20", "--dry-run")
    assert done.out.split()[:2] == ["nodes", "841"] and "suggested ranks" in done.out
    assert not list(Path().iterdir())


def test_help_does_not_wait_for_numpy():
    script = "import sys; from nlceq_hpc.cli.main import main\ntry: main(['run', '--help'])\n"
    script += "finally: print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("False\n")


def test_every_bundled_job_is_valid_and_listed(nlceq):
    listed = nlceq("list").out
    for name in bundled_jobs():
        assert find_job(name).settings.model.name and name in listed
    assert sum(name.count("_level") and "_T" in name for name in bundled_jobs()) == 14
