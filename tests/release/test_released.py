"""What release d9ec0f0 offered and stored still works. `pin.py` wrote the data with that commit."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from release import interface, pin

import nlceq_hpc

RELEASE = Path(__file__).parents[1] / "data" / "release_1"
POLICIES = json.loads((RELEASE / "policies.json").read_text())
OFFERED = json.loads((RELEASE / "interface.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")


def assert_policies(solution, name, tolerance=1e-10):
    expected = POLICIES[name]
    found = solution.evaluate(np.array(expected["states"]))
    for column, values in zip(expected["names"], np.transpose(expected["values"])):
        assert found[column] == pytest.approx(values, rel=tolerance, abs=tolerance), column


@pytest.fixture(scope="module")
def offered_now():
    return interface.describe()


def test_every_exported_name_takes_the_calls_that_it_took(offered_now):
    for name, before in OFFERED["names"].items():
        now = offered_now["names"][name]
        positional = [argument for argument in before if argument[1] != "KEYWORD_ONLY"]
        assert [a[:2] for a in now[: len(positional)]] == [a[:2] for a in positional], name
        defaults, known = {a[0]: a[2] for a in now}, {a[0] for a in before}
        for argument, _, default in before:
            assert argument in defaults and default in (None, defaults[argument]), (name, argument)
        assert all(a[2] is not None for a in now if a[0] not in known), name


def test_every_command_keeps_its_flags_and_their_choices(offered_now):
    for command, flags in OFFERED["commands"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(offered_now["commands"][command][flag]), (command, flag)


def test_every_job_and_job_key_remains(offered_now):
    assert set(OFFERED["jobs"]) <= set(offered_now["jobs"])
    for key, words in OFFERED["keys"].items():
        assert set(words) <= set(offered_now["keys"][key]), key


@pytest.mark.parametrize("name", pin.SOLUTIONS)
def test_a_released_solution_gives_the_same_policies(name):
    solution = nlceq_hpc.load(RELEASE / "solutions" / name)
    assert_policies(solution, f"solutions/{name}")
    summary = json.loads((RELEASE / "solutions" / name / "summary.json").read_text())
    assert solution.summary == summary
    assert summary["verdict"] in repr(solution)


@pytest.mark.parametrize("name", pin.SOLUTIONS)
def test_resuming_a_finished_run_returns_it(name, tmp_path):
    job, settings = pin.SOLUTIONS[name]
    folder = shutil.copytree(RELEASE / "solutions" / name, tmp_path / name)
    solution = nlceq_hpc.solve(job, pin.FEW | settings, out=folder, resume=True)
    assert solution.summary == nlceq_hpc.load(RELEASE / "solutions" / name).summary


def resumed(name, tmp_path):
    job, settings, _ = pin.STOPPED[name]
    folder = shutil.copytree(RELEASE / "stopped" / name, tmp_path / name)
    return nlceq_hpc.solve(job, pin.FEW | settings, out=folder, resume=True)


@pytest.mark.parametrize("name", ["nodes", "errors"])
def test_a_stopped_run_resumes(name, tmp_path):
    assert_policies(resumed(name, tmp_path), f"stopped/{name}")


@pytest.mark.parametrize("name", ["iterated", "default"])
def test_a_stopped_run_whose_method_was_replaced_ends_as_a_new_one_does(name, tmp_path):
    job, settings, _ = pin.STOPPED[name]
    solution, fresh = resumed(name, tmp_path), nlceq_hpc.solve(job, pin.FEW | settings)
    states = np.array(POLICIES[f"stopped/{name}"]["states"])
    assert solution.evaluate(states).array == pytest.approx(fresh.evaluate(states).array, rel=1e-9)
    assert_policies(solution, f"stopped/{name}", tolerance=2e-2)


def test_a_stopped_run_is_not_solved_again(tmp_path, capsys):
    job, settings, _ = pin.STOPPED["nodes"]
    folder = shutil.copytree(RELEASE / "stopped" / "nodes", tmp_path / "run")
    nlceq_hpc.solve(job, pin.FEW | settings, out=folder, resume=True, progress=True)
    assert "nodes: 1 of 2 batches were saved" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["stopped/nodes", "solutions/multilinear"])
@pytest.mark.parametrize(
    ("change", "part"),
    [({"horizon.periods": 90}, "horizon"), ({"model.parameters.sigma": 0.02}, "parameters")],
)
def test_another_job_is_still_refused(kind, change, part, tmp_path):
    group, name = kind.split("/")
    job, settings, *_ = (pin.STOPPED if group == "stopped" else pin.SOLUTIONS)[name]
    folder = shutil.copytree(RELEASE / kind, tmp_path / "run")
    with pytest.raises(nlceq_hpc.InputError, match=f"differs .*in its {part}"):
        nlceq_hpc.solve(job, pin.FEW | settings | change, out=folder, resume=True)
