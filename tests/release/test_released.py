"""What the releases offered, returned and stored still works.

`pin.py` wrote release_1 with commit d9ec0f0, and release_2 with 30c79f2.
"""

import contextlib
import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from release import interface, pin, returns
from scipy.io import loadmat

import nlceq_hpc
from nlceq_hpc.report.comparison_folder import load_comparison

FIRST, SECOND = RELEASES = [Path(__file__).parents[1] / "data" / f"release_{n}" for n in (1, 2)]
JOBS = {
    "solutions": pin.SOLUTIONS | pin.LATER_SOLUTIONS,
    "stopped": pin.STOPPED | pin.LATER_STOPPED,
}

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def read(path):
    return json.loads(path.read_text())


def each_run(group, names=None, slow=()):
    runs = {
        f"{release.name}-{run.name}": run
        for release in RELEASES
        for run in sorted((release / group).iterdir())
        if names is None or run.name in names
    }
    cases = [pytest.param(x, id=k, marks=[pytest.mark.slow] * (k in slow)) for k, x in runs.items()]
    return pytest.mark.parametrize("run", cases)


def pinned(run):
    return read(run.parents[1] / "policies.json")[f"{run.parent.name}/{run.name}"]


def assert_policies(solution, run, tolerance=1e-10):
    expected = pinned(run)
    found = solution.evaluate(np.array(expected["states"]))
    for column, values in zip(expected["names"], np.transpose(expected["values"])):
        assert found[column] == pytest.approx(values, rel=tolerance, abs=tolerance), column


def resumed(run, change=None, **options):
    job, settings, *_ = JOBS[run.parent.name][run.name]
    folder, settings = shutil.copytree(run, "copy"), pin.FEW | settings | (change or {})
    return nlceq_hpc.solve(job, settings, out=folder, resume=True, **options)


@pytest.fixture(autouse=True)
def among_the_files(tmp_path):
    with contextlib.chdir(tmp_path):
        returns.write_files()
        yield


@pytest.fixture(scope="module")
def offered_now():
    return interface.describe()


@each_release
def test_every_exported_name_takes_the_calls_that_it_took(release, offered_now):
    offered = read(release / "interface.json")
    for name, before in offered["names"].items():
        now = offered_now["names"][name]
        positional = [argument for argument in before if argument[1] != "KEYWORD_ONLY"]
        assert [a[:2] for a in now[: len(positional)]] == [a[:2] for a in positional], name
        defaults, known = {a[0]: a[2] for a in now}, {a[0] for a in before}
        for argument, _, default in before:
            assert argument in defaults and default in (None, defaults[argument]), (name, argument)
        assert all(a[2] is not None for a in now if a[0] not in known), name


@each_release
def test_every_command_keeps_its_flags_and_their_choices(release, offered_now):
    offered = read(release / "interface.json")
    for command, flags in offered["commands"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(offered_now["commands"][command][flag]), (command, flag)


@each_release
def test_every_job_and_job_key_remains(release, offered_now):
    offered = read(release / "interface.json")
    assert set(offered["jobs"]) <= set(offered_now["jobs"])
    for key, words in offered["keys"].items():
        assert set(words) <= set(offered_now["keys"][key]), key


def test_results_are_of_the_classes_that_the_manual_named():
    solution = nlceq_hpc.load(SECOND / "solutions" / "first_order")
    history = solution.simulate(2)
    results = [history.paths, history, solution.ergodic(histories=2), solution.stoch_simul()]
    for result, path in zip(results, interface.CLASSES):
        assert isinstance(result, interface.named(path))


# The second release solves with risk by time iteration, which has no paths and no horizon. So it
# already lacked the errors against paths, and the settings that the run had left unused.
OF_PATHS_ALONE = re.compile(
    r"/(errors/(approximation|sources|horizon_doubling)"
    r"|job/(horizon/periods|risk/treatment|target/seconds))\b.* is gone|/horizon was number"
)


def losses(group, name, now):
    first, second = (read(release / "returns.json")[group].get(name, {}) for release in RELEASES)
    excused = set(filter(OF_PATHS_ALONE.search, returns.losses(first, second)))
    return sorted({*returns.losses(first, now), *returns.losses(second, now)} - excused)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "wide")) for n in returns.SOLVED]
)
def test_a_solution_keeps_its_columns_and_keys(name):
    assert not losses("solving", name, returns.of_solving(name))


@pytest.mark.parametrize("name", returns.CALLS)
def test_a_call_returns_all_that_it_did(name):
    assert not losses("calls", name, returns.of_call(name))


def test_commands_keep_their_exit_codes_output_and_files():
    lost = {name: losses("commands", name, now) for name, now in returns.of_commands().items()}
    assert not {name: found for name, found in lost.items() if found}


def test_the_second_release_is_pinned_for_every_case():
    before = read(SECOND / "returns.json")
    assert [*before["solving"], *before["calls"]] == [*returns.SOLVED, *returns.CALLS]
    assert len(before["commands"]) == len(returns.COMMANDS)


@each_run("solutions")
def test_a_released_solution_gives_the_same_policies(run):
    solution, summary = nlceq_hpc.load(run), read(run / "summary.json")
    assert_policies(solution, run)
    assert solution.summary == summary
    assert summary["verdict"] in repr(solution)


@each_run("solutions", ["wedge", "wedge_planner", "splines", "third_order"])
def test_a_released_solution_is_measured_simulated_and_saved_again(run):
    solution = nlceq_hpc.load(run)
    errors = nlceq_hpc.measure_errors(solution, pin.FEW | {"errors.split": False})
    assert errors["global"]["max"] < 5 * solution.summary["errors"]["global"]["max"]
    assert np.isfinite(solution.simulate(5).paths.array).all()
    solution.save("again.h5")
    assert_policies(nlceq_hpc.load("again.h5"), run)


@each_run("solutions", slow=["release_2-dated"])
def test_resuming_a_finished_run_returns_it(run):
    assert resumed(run).summary == read(run / "summary.json")


@each_run("stopped", ["nodes", "errors"], slow=["release_2-errors"])
def test_a_stopped_run_resumes(run):
    assert_policies(resumed(run), run)


@each_run(
    "stopped",
    ["iterated", "default", "rounds", "wedge"],
    slow=["release_2-default", "release_2-iterated"],
)
def test_a_stopped_run_whose_method_may_have_changed_ends_as_a_new_one_does(run):
    job, settings, _ = JOBS["stopped"][run.name]
    solution, fresh = resumed(run), nlceq_hpc.solve(job, pin.FEW | settings)
    states = np.array(pinned(run)["states"])
    assert solution.evaluate(states).array == pytest.approx(fresh.evaluate(states).array, rel=1e-9)
    assert_policies(solution, run, tolerance=2e-2)


@each_run("stopped", ["nodes"])
def test_a_stopped_run_is_not_solved_again(run, capsys):
    resumed(run, progress=True)
    assert "nodes: 1 of 2 batches were saved" in capsys.readouterr().err


@each_release
@pytest.mark.parametrize("kind", ["stopped/nodes", "solutions/multilinear"])
@pytest.mark.parametrize(
    ("change", "part"),
    [({"horizon.periods": 90}, "horizon"), ({"model.parameters.sigma": 0.02}, "parameters")],
)
def test_another_job_is_still_refused(release, kind, change, part):
    with pytest.raises(nlceq_hpc.InputError, match=f"differs .*in its {part}"):
        resumed(release / kind, change)


@pytest.mark.parametrize("name", ["sweep", "stopped_sweep"])
def test_a_released_sweep_resumes(name, nlceq):
    shutil.copytree(SECOND / name, "copy")
    assert nlceq(*pin.SWEEP.split(), "--out", "copy", "--resume").status == 0
    before, now = (
        list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))
        for folder in (SECOND / "sweep", Path("copy"))
    )
    for old, new in zip(before, now, strict=True):
        assert old.keys() <= new.keys() and new["status"] == "solved"
        assert float(new["mean(p[1])"]) == pytest.approx(float(old["mean(p[1])"]), rel=1e-2)
    assert [
        nlceq_hpc.load(f).parameters["beta"] for f in sorted(Path("copy/solutions").iterdir())
    ] == [0.4, 0.5, 0.6]


def test_a_released_comparison_opens():
    found = load_comparison(SECOND / "comparison")
    assert found.verdict.startswith("nlceq is the most accurate")
    assert found.table("csv").split() == (SECOND / "comparison/comparison.csv").read_text().split()


def test_an_export_keeps_its_layout_and_figures():
    nlceq_hpc.solve("small.mod", {"method.name": "perturbation"}).export("now.mat")
    paths = SECOND / "results.mat", Path("now.mat")
    assert not returns.losses(*(returns.in_file(path, "") for path in paths))
    before, now = (loadmat(path, simplify_cells=True)["oo_"] for path in paths)
    for name in ("mean", "var", "steady_state", "endo_simul"):
        assert now[name] == pytest.approx(before[name], abs=1e-9)
    assert now["irfs"]["y_e"] == pytest.approx(before["irfs"]["y_e"])
