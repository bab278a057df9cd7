"""The MATLAB around a model: read as data, run in Octave, or taken from a Dynare run's results."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from nlceq_hpc import InputError
from nlceq_hpc.jobs import find_job
from nlceq_hpc.steady_state.search import steady_state

RESULTS = Path(__file__).parent / "results"
HEAD = "var y k; varexo e; parameters g h; g = 1;\n"
# At rest k = 2 g, and y = 2 h k.
MODEL = "\nmodel; y = 0.5*y(+1) + h*k; k = 0.5*k(-1) + g + e; end;\n"
OCTAVE = {"model.matlab": "octave"}


def loaded(file, settings=None):
    return find_job(file, settings).model()


@pytest.mark.parametrize(
    "lines",
    [
        "x = 1.5;\nset_param_value('h', 2*x*g)",
        "load values\nh = three;",
        "s = load('values.mat');\nh = s.three;",
        "load table.txt\nh = table(2, 1);",
        "load_params_and_steady_state('listed.txt');",
        "h = 3;\nx = 1; h = 5;",  # a MATLAB line sets only MATLAB's variable
        "h = 3;" + MODEL + "steady;\nfor x = 1:9\nM_.params(2) = f(x);\nsteady;\nend",
    ],
)
def test_data_are_read_with_no_octave(mod, tmp_path, lines):
    savemat(tmp_path / "values.mat", {"three": 3.0})
    (tmp_path / "table.txt").write_text("1 2\n3 4\n")
    (tmp_path / "listed.txt").write_text("h 3\ny 12\n")
    assert loaded(mod(HEAD + lines + MODEL * (MODEL not in lines))).parameters["h"] == 3


def test_code_is_not_run_unless_asked_and_the_refusal_names_the_key(mod, tmp_path):
    (tmp_path / "calibrate.m").write_text("fclose(fopen('ran', 'w')); x = 3;")
    with pytest.raises(InputError, match='set model.matlab = "octave"'):
        loaded(mod(HEAD + "calibrate\nh = x;" + MODEL))
    assert not (tmp_path / "ran").exists()


STEADY_FILES = {
    "Dynare 5": """function [ys, params, check] = main_steadystate(ys, exo, M_, options_)
        for i = 1:M_.param_nbr, eval([M_.param_names{i} ' = M_.params(i);']); end
        h = fsolve(@gap, 1, optimset('TolFun', 1e-14, 'TolX', 1e-14), 2*g, 12);
        ys = [12; 2*g]; params = [g; h]; check = 0; save -v7 litter.mat ys
        function f = gap(h, k, y)
        f = 2*h*k - y;""",
    "Dynare 4": """function [ys, check] = main_steadystate(ys, exo)
        global M_
        g = M_.params(strmatch('g', M_.param_names, 'exact'));
        M_.params(2) = csolve(@(h) 4*h*g - 12, 1, [], 1e-12, 100); ys = [12; 2*g]; check = 0;""",
}


@pytest.mark.parametrize(("version", "g"), [("Dynare 5", 1), ("Dynare 4", 2)])
def test_steady_state_file_calibrates_and_leaves_the_folder_alone(mod, tmp_path, version, g):
    (tmp_path / "main_steadystate.m").write_text(STEADY_FILES[version])
    file = mod(HEAD + MODEL + "steady; stoch_simul;")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    model = loaded(file, OCTAVE | {"model.parameters.g": g})
    assert model.parameters["h"] == pytest.approx(3 / g)
    assert steady_state(model).variables[0] == pytest.approx(12)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_octave_follows_loops_functions_and_results_up_to_the_first_solution(tmp_path):
    (tmp_path / "own").mkdir()
    savemat(tmp_path / "shared.mat", {"weights": [1.0, 2.0]})
    (tmp_path / "own" / "tenth.m").write_text("function y = tenth(x)\ny = x/10;")
    (file := tmp_path / "own" / "main.mod").write_text(
        HEAD
        + "here = pwd; cd('..'); load shared; cd(here);\nh = 0;\n"
        + "for w = weights\nset_param_value('h', h + w);\nend"
        + MODEL
        + "steady;\nshocks; var e; stderr tenth(oo_.steady_state(1)); end;\n"
        + "stoch_simul;\nerror('never reached')"
    )
    model = loaded(file, OCTAVE)
    assert (model.parameters["h"], model.deviations) == (3, pytest.approx((1.2,)))


@pytest.mark.parametrize(
    ("line", "settings", "message"),
    [
        ("x = absent(1);", {}, "main.mod:2:1: Octave stopped: 'absent' undefined$"),
        ("while true, end", {"model.matlab_seconds": 1}, "stopped after 1 sec.*matlab_seconds"),
        ("exit(3)", {}, "Octave ended with status 3"),
    ],
)
def test_octave_that_fails_or_hangs_gets_a_message(mod, line, settings, message):
    with pytest.raises(InputError, match=message):
        loaded(mod(f"{HEAD}{line}\nh = 1;{MODEL}"), OCTAVE | settings)


def test_missing_octave_is_named_only_if_it_is_needed(mod, monkeypatch):
    monkeypatch.setenv("PATH", os.devnull)
    assert loaded(mod(f"{HEAD}h = 1;{MODEL}"), OCTAVE).parameters["h"] == 1
    with pytest.raises(InputError, match="needs Octave.*apt-get install octave"):
        loaded(mod(f"{HEAD}x = f(1);\nh = x;{MODEL}"), OCTAVE)


def save_as_version_73(path):
    """MATLAB's layout: a header, matrices transposed, text as numbers, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["M_/params"], file["M_/Sigma_e"] = [[1.0, 3.0]], [[0.04]]
        file["oo_/steady_state"], file["oo_/exo_steady_state"] = [[12.0, 2.0]], [[0.0]]
        for kind, names in {"endo": "yk", "exo": "e", "param": "gh"}.items():
            for name in names:
                file[f"#refs#/{name}"] = np.array([[ord(name)]], dtype=np.uint16)
                file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
            cells = [[file[f"#refs#/{name}"].ref for name in names]]
            file.create_dataset(f"M_/{kind}_names", data=cells, dtype=h5py.ref_dtype)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


@pytest.mark.parametrize("version", [7, 7.3])
def test_results_of_a_dynare_run_give_what_its_matlab_computed(tmp_path, version):
    results = RESULTS / "rooted_results.mat" if version == 7 else save_as_version_73(tmp_path / "r")
    model = loaded(RESULTS / "rooted.mod", {"model.results": str(results)})
    assert (model.parameters["h"], *model.deviations) == pytest.approx((3, 0.2))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("+ g + e", "+ 2*g + e", "do not solve this equation"), ("g h;", "g h z;", 'they lack "z"')],
)
def test_results_of_another_model_are_refused(mod, old, new, message):
    file = mod((RESULTS / "rooted.mod").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        loaded(file, {"model.results": str(RESULTS / "rooted_results.mat")})


@pytest.mark.parametrize("length", [0, 100, 900])
def test_damaged_results_are_refused(tmp_path, length):
    (tmp_path / "cut.mat").write_bytes((RESULTS / "rooted_results.mat").read_bytes()[:length])
    with pytest.raises(InputError, match="cut.mat: this is no readable MATLAB data file"):
        loaded(RESULTS / "rooted.mod", {"model.results": str(tmp_path / "cut.mat")})


def test_line_that_only_reads_dynares_inner_workings_does_not_refuse_the_file(mod):
    model = loaded(mod(f"{HEAD}h = 2;{MODEL}n = M_.nspred;\nstoch_simul;"), OCTAVE)
    assert model.parameters["h"] == 2 and "the model needs no MATLAB" in model.notes[-1]


def test_function_that_sets_a_parameter_unseen_is_flagged(mod, tmp_path):
    (tmp_path / "tune.m").write_text("function tune(x)\nset_param_value('h', x);")
    file = mod(f"{HEAD}h = 1;\ntune(3);{MODEL}")
    assert "tune.m is not run" in loaded(file).notes[-1]
    assert loaded(file, OCTAVE).parameters["h"] == 3
