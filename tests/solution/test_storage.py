import os
import subprocess
import sys
from pathlib import Path

import closed_forms
import h5py
import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import InputError

STORED = Path(__file__).parents[1] / "data" / "solutions"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    nlceq_hpc.solve(closed_forms.brock_mirman, {"risk.treatment": "none"}, out=folder)
    return folder / "solution.h5"


@pytest.mark.parametrize(
    ("job", "settings"),
    [
        ("nk_zlb", {"grid.degree": 4}),
        ("borrowing", {"grid.kind": "adaptive", "grid.max_nodes": 200}),
        ("food_energy", {"grid.degree": 2}),
        ("borrowing", {"target.tolerance": 1e-2}),
        ("growth", {"target.tolerance": 1e-2}),
        ("world", {"model.defines.N": 2, "grid.level": 1}),
    ],
)
def test_a_solution_comes_back_whole(job, settings, tmp_path):
    solution = nlceq_hpc.solve(job, settings | {"errors.points": 0}, out=tmp_path)
    loaded = nlceq_hpc.load(tmp_path)
    states = solution.domain.sample(20, np.random.default_rng(0))
    states = np.hstack([states, np.ones((20, len(solution.model.chains)))])
    assert loaded.evaluate(states).array == pytest.approx(
        solution.evaluate(states).array, abs=1e-12
    )
    assert (loaded.job, loaded.summary, loaded.parameters) == (
        solution.job,
        solution.summary,
        solution.parameters,
    )
    assert type(loaded.domain) is type(solution.domain)


@pytest.mark.parametrize("name", ["fitted_v1", "fitted_expectations_v1", "iterated_v2"])
def test_stored_files_still_give_the_closed_form(name):
    states = closed_forms.sample()
    found = nlceq_hpc.load(STORED / f"{name}.h5").evaluate(states)
    assert found["c"] == pytest.approx(closed_forms.consumption(**states), abs=1e-6)
    assert found["k(+1)"] == pytest.approx(found["c"] * 0.285 / 0.715, abs=1e-6)


def test_a_version_1_file_fitted_in_logarithms_still_gives_the_closed_form():
    """It prices the growth of a dividend to the power 22; rho is 0.9, and sigma 0.002."""
    dividends = np.array([0.8, 1.0, 1.3])
    found = nlceq_hpc.load(STORED / "fitted_logarithms_v1.h5").evaluate({"d": dividends})
    assert found["p"] == pytest.approx(dividends**-2.2 * np.exp(0.044**2 / 2), rel=1e-5)


def test_stored_splines_still_give_the_closed_form():
    """It holds x = max(0, E z'), where z has the persistence 0.5."""
    z = np.array([-0.3, 0.0, 0.4])
    found = nlceq_hpc.load(STORED / "iterated_cubic_v2.h5").evaluate({"z": z})
    assert found["x"] == pytest.approx(np.maximum(0, z / 2), abs=1e-9)


def test_it_solves_and_evaluates_without_mpi_or_the_model(saved):
    script = f"""
import sys, nlceq_hpc
print(nlceq_hpc.load({str(saved)!r}).evaluate({{"k": 0.2, "a": 1}})["c"][0])
assert not {{"Tasmanian", "cyipopt", "closed_forms"}} & set(sys.modules)
assert nlceq_hpc.solve("growth").summary["ranks"] == 1
"""
    environment = os.environ | {"MPI4PY_LIBMPI": "no-such-library"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert float(output) == pytest.approx(closed_forms.consumption(0.2, 1), abs=1e-6)


def test_saving_does_not_overwrite_unless_asked(saved):
    with pytest.raises(InputError, match="overwrite"):
        nlceq_hpc.load(saved).save(saved)


def test_a_newer_format_is_refused_by_name(saved, tmp_path):
    (copy := tmp_path / "copy.h5").write_bytes(saved.read_bytes())
    with h5py.File(copy, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="version 99, needs a newer"):
        nlceq_hpc.load(copy)


def test_a_damaged_file_is_refused_not_misread(saved, tmp_path):
    data = bytearray(saved.read_bytes())
    with h5py.File(saved) as file:
        start = file["policy/regime0/coefficients"].id.get_chunk_info(0).byte_offset
    data[start + 5] ^= 1
    for content in (data, data[: len(data) // 2], b"text"):
        (tmp_path / "bad.h5").write_bytes(content)
        with pytest.raises(InputError, match="bad.h5: the file is damaged"):
            nlceq_hpc.load(tmp_path / "bad.h5")


@pytest.mark.parametrize("options", [{}, {"locking": False}, {"swmr": True}])
def test_a_file_that_is_open_elsewhere_for_reading_loads(saved, options):
    with h5py.File(saved, "r", **options):
        assert nlceq_hpc.load(saved).states == ["k", "a"]


def test_the_summary_names_time_iteration_and_keeps_its_key():
    solution = nlceq_hpc.load(STORED / "iterated_v3.h5")
    assert ["method", "time", "iteration"] in map(str.split, str(solution).splitlines())
    assert solution.summary["method"] == "nlceq"
