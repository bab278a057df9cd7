"""`check`, and the commands on stored perturbation and piecewise-linear solutions."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from nlceq_hpc import InputError, load
from nlceq_hpc.cli.main import main

STORED = Path(__file__).parents[1] / "data" / "solutions"


@pytest.fixture
def nlceq(capsys):
    def run(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    return run


def test_stored_perturbation_opens_and_keeps_the_borrowing_limit_binding():
    found = load(STORED / "perturbed_v1.h5").evaluate({"b": [0.99], "y": [1.01]})
    assert found["b(+1)"] == pytest.approx(1.01, rel=1e-12)
    assert found["c"] == pytest.approx(2.02 - 1.05 * 0.99, abs=5e-5)  # first order misses by 5e-4


def test_stored_piecewise_solution_opens_and_switches_regime():
    found = load(STORED / "piecewise_v1.h5").evaluate({"b": [1, 1], "y": [0.95, 1.05]})
    assert found["c"][0] == pytest.approx(1.9 - 1.05)
    assert found["mu"][1] == pytest.approx(0, abs=1e-14) and found["b(+1)"][1] < 1.04


@pytest.mark.parametrize(
    ("kind", "array"), [("perturbed", "curvature"), ("perturbed", "logs"), ("piecewise", "news")]
)
def test_array_of_the_wrong_shape_is_reported_as_damage(tmp_path, kind, array):
    path = shutil.copy(STORED / f"{kind}_v1.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        del file[f"policy/{array}"]
        file[f"policy/{array}"] = np.zeros(3)
    with pytest.raises(InputError, match="damaged"):
        load(path)


@pytest.mark.parametrize(
    ("method", "order"), [("perturbation", 2), ("perturbation", 3), ("piecewise-linear", 1)]
)
def test_commands_work_on_what_a_run_stores(nlceq, tmp_path, method, order):
    settings = [f"--set=method.name={method}", f"--set=perturbation.order={order}"]
    assert nlceq("run", "borrowing", "--out", tmp_path / "run", *settings)[0] == 0
    (tmp_path / "states.csv").write_text("b,y\n1,0.95\n")
    status, out, _ = nlceq("eval", tmp_path / "run", "--states", tmp_path / "states.csv")
    row = dict(zip(*(line.split(",") for line in out.splitlines())))
    assert status == 0 and float(row["c"]) == pytest.approx(1.9 - 1.05)
    for command, *more in (["errors"], ["simulate", "--periods=20"]):
        assert nlceq(command, tmp_path / "run", *more)[0] == 0
    fall = load(tmp_path / "run").irf("y_shock", -1, periods=3)
    assert fall["c"][0] == pytest.approx(2 * np.expm1(-0.0131))


def test_check_shows_the_steady_state_and_roots_of_a_closed_form(nlceq, tmp_path):
    (tmp_path / "main.mod").write_text(
        """var c k a; varexo e; model; 1/c = 0.95*0.3*exp(a(+1))*k^(-0.7)/c(+1);
        c + k = exp(a)*k(-1)^0.3; a = 0.8*a(-1) + e; end; initval; k = 0.2; c = 0.4; end;"""
    )
    status, out, _ = nlceq("check", tmp_path / "main.mod")
    assert status == 0 and "Blanchard-Kahn conditions hold" in out
    assert f"{0.285 ** (1 / 0.7):.7g}" in out
    assert "first: 0.3\n" in out and f"first: {1 / 0.285:.6g}\n" in out and "(1): 0.8\n" in out


def test_check_of_400_states_fits_a_screen(nlceq):
    status, out, _ = nlceq("check", "rbc200")
    assert status == 0 and "k[*] (200)" in out and len(out.splitlines()) < 40


def test_check_accepts_a_terminal_value_in_place_of_a_steady_state(nlceq):
    status, out, _ = nlceq("check", "food_energy")
    assert status == 0 and "No steady state was found" in out and "centre was solved" in out
    assert nlceq("check", "food_energy", "--set=horizon.terminal=steady")[0] == 2


@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        ("y = 2*y(+1) + e;", "indeterminacy"),
        ("y = 2*y(-1) + e;", "Blanchard-Kahn conditions fail"),
        ("[name='impossible'] exp(y) + y^2 + 1 = e;", 'equation "impossible" is still off'),
    ],
)
def test_check_of_an_unsolvable_model_shows_what_it_can_and_exits_2(
    nlceq, tmp_path, equations, cause
):
    (tmp_path / "main.mod").write_text(f"var y; varexo e; model; {equations} end;")
    status, out, error = nlceq("check", tmp_path / "main.mod")
    assert status == 2 and cause in error and "residual" in out
