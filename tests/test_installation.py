"""The package works without IPOPT, and refuses a system that it cannot run on."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.paths.ipopt.installation import why_no_ipopt

ROOT = Path(__file__).parents[1]
FLOOR = {"horizon.periods": 30}


@pytest.fixture
def no_ipopt(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    why_no_ipopt.cache_clear()
    yield
    why_no_ipopt.cache_clear()


def floor(m):
    k = m.state("k", domain=(2.5, 5))
    c, i = m.control("c", guess=1.2, lower=0.5), m.control("i", guess=0.35, lower=0.32)
    m.maximize(nlceq_hpc.log(c), discount=0.96)
    m.law(k, 0.9 * k + i)
    m.constraint("lam", c + i == k**0.33)


def test_the_main_job_needs_no_ipopt(no_ipopt):
    solution = nlceq_hpc.solve("rbc200", {"errors.points": 20}, parameters={"countries": 10})
    assert solution.summary["errors"]["global"]["max"] == pytest.approx(2.4e-2, rel=0.5)  # Table 3


def test_a_run_that_asks_for_ipopt_says_how_to_get_it(no_ipopt, nlceq):
    done = nlceq("run", "growth", "--solver", "ipopt")
    assert done.status == 1
    assert "not installed" in done.err and "pip install cyipopt" in done.err


def test_without_ipopt_a_node_with_no_path_is_still_a_failed_node(no_ipopt):
    with pytest.raises(nlceq_hpc.NumericalError, match="worst equation.*pip install cyipopt"):
        nlceq_hpc.solve_paths(floor, np.array([[0.001]]), FLOOR)


def test_windows_is_refused_at_once(nlceq, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.delitem(vars(nlceq_hpc), "solve", raising=False)  # as at its first use
        done = nlceq("list")
        with pytest.raises(nlceq_hpc.NlceqError, match="wsl --install"):
            nlceq_hpc.solve()
    assert done.status == 1 and "wsl --install" in done.err and not done.out


@pytest.mark.parametrize(
    ("needs", "status", "packages"),
    [
        (["sh:dash", "absent:one", "--optional", "lacking:two,three"], 1, "one two three"),
        (["sh:dash", "--optional", "lacking:two,three"], 0, "two three"),
    ],
)
def test_what_cannot_be_installed_is_named_in_one_message(needs, status, packages, tmp_path):
    (tmp_path / "id").write_text("#!/bin/sh\necho 1000\n")  # anyone but root
    (tmp_path / "id").chmod(0o755)
    done = subprocess.run(
        [ROOT / "scripts" / "system-packages.sh", *needs],
        env={"PATH": f"{tmp_path}:/usr/bin:/bin"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == status
    assert re.findall(r"apt-get install (.*)", done.stderr) == [packages]


def test_the_conda_environment_asks_for_the_declared_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = (ROOT / "environment.yml").read_text().replace("-base", "").replace(" >=", ">=")
    for requirement in project["dependencies"] + project["optional-dependencies"]["ipopt"]:
        assert requirement.startswith("Tasmanian") or f"- {requirement}\n" in listed
