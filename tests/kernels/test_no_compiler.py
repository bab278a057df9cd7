"""A stored solution evaluates where there is no compiler, and gives the same numbers."""

import json
from pathlib import Path

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.kernels.compiler import CompilerError

RELEASE = Path(__file__).parents[1] / "data" / "release_1"
POLICIES = json.loads((RELEASE / "policies.json").read_text())
KINDS = sorted(folder.name for folder in (RELEASE / "solutions").iterdir())

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")


@pytest.fixture
def remove_compiler(tmp_path, monkeypatch):
    def remove():
        monkeypatch.setenv("CC", "no-such-compiler")
        monkeypatch.setenv("NLCEQ_CACHE", str(tmp_path / "empty"))
        monkeypatch.setattr("nlceq_hpc.kernels.compiler._loaded", {})
        monkeypatch.setattr("nlceq_hpc.kernels.compiler._failed", set())

    return remove


@pytest.mark.parametrize("kind", KINDS)
def test_every_released_kind_of_solution_evaluates(kind, remove_compiler):
    remove_compiler()
    expected = POLICIES[f"solutions/{kind}"]
    with pytest.warns(nlceq_hpc.NlceqWarning, match="no-such-compiler.*more slowly"):
        solution = nlceq_hpc.load(RELEASE / "solutions" / kind)
    found = solution.evaluate(np.array(expected["states"]))
    for column, values in zip(expected["names"], np.transpose(expected["values"])):
        assert found[column] == pytest.approx(values, rel=1e-10, abs=1e-10), column


@pytest.mark.parametrize("largest_dense", [1, 150])
def test_a_constrained_period_is_solved_alike_far_outside_the_domain(
    largest_dense, remove_compiler, monkeypatch
):
    compiled = nlceq_hpc.load(RELEASE / "solutions" / "iterated")
    states = compiled.domain.centre * np.random.default_rng(0).uniform(0.45, 1.6, (100, 2))
    states[0, 0] = np.nan
    expected = compiled.policy(states)
    remove_compiler()
    monkeypatch.setattr("nlceq_hpc.kernels.newton.in_numpy._LARGEST_DENSE", largest_dense)
    found = nlceq_hpc.load(RELEASE / "solutions" / "iterated").policy(states)
    assert np.isnan(found[0]).all() and np.isfinite(found).mean() > 0.5  # some have no solution
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "grid", [{"kind": "adaptive", "max_nodes": 150}, {"kind": "chebyshev", "degree": 4}]
)
def test_a_solution_by_time_iteration_evaluates(grid, remove_compiler, tmp_path):
    settings = {"risk.treatment": "iterate", "grid": grid, "errors.points": 0}
    solution = nlceq_hpc.solve("borrowing", settings, out=tmp_path / "run")
    states = solution.policy.visited[:50]
    expected = solution.policy(states)
    remove_compiler()
    loaded = nlceq_hpc.load(tmp_path / "run")
    assert loaded.policy.kind == "iterated" and not loaded.policy.fit.compiled
    np.testing.assert_allclose(loaded.policy(states), expected, rtol=1e-8, atol=1e-9)


def test_solving_says_what_to_install(remove_compiler):
    remove_compiler()
    with pytest.raises(CompilerError, match="Install gcc or clang"):
        nlceq_hpc.solve("growth")
