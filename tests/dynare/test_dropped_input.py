"""Each input is used as the newest Dynare manual says, or a message says that it is not."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.stats import lognorm, norm

from nlceq_hpc import InputError, solve_paths
from nlceq_hpc.model.dynare import read_dynare

FAULTS = Path(__file__).parents[1] / "data" / "faults"
# From k(-1), k is 0.5 k(-1) + e, and y is the sum of the k that are expected, halved each period.
MODEL = "var y k; varexo e; model; y = 0.5*y(+1) + k; k = 0.5*k(-1) + e; end; steady;\n"
SIMULATE = "\nperfect_foresight_setup(periods=40); perfect_foresight_solver;"
LEARN = SIMULATE.replace("foresight", "foresight_with_expectation_errors")


def path(file):
    return solve_paths(file, all_periods=True)


@pytest.mark.parametrize(
    ("name", "message"),
    [("unnamed_index", "holds 4, 8. Are these periods?"), ("no_column", "names no shock")],
)
def test_shocks_whose_dates_or_names_are_in_doubt_are_refused(nlceq, name, message):
    done = nlceq(
        "path", FAULTS / "growth.mod", "--shocks", FAULTS / f"shocks_{name}.csv", "--all-periods"
    )
    assert done.status == 2 and message in done.err


def test_absent_data_file_is_named():
    with pytest.raises(InputError, match=r"datafile.mod:11:1: .*paths.csv: cannot read"):
        path(FAULTS / "datafile.mod")


@pytest.mark.parametrize("suffix", ["csv", "mat", "m"])
def test_data_file_gives_the_start_and_the_shocks(tmp_path, suffix):
    x = np.r_[1, 1, 1.2, np.ones(99)]
    series = {"k": np.full(102, 12.0), "c": np.full(102, 1.5), "x": x}
    data = tmp_path / f"paths.{suffix}"
    if suffix == "csv":
        np.savetxt(data, np.transpose(list(series.values())), delimiter=",", header="k,c,x")
    elif suffix == "mat":
        savemat(data, series)
    else:
        data.write_text("".join(f"{name} = {v.tolist()};\n" for name, v in series.items()))
    file = Path(shutil.copy(FAULTS / "datafile.mod", tmp_path))
    file.write_text(file.read_text().replace("paths.csv", data.name))
    found = path(file)
    assert found["k(-1)"][0] == 12
    assert found["x"][:3] == pytest.approx([1, 1.2, 1])


def test_path_starts_from_initval_beside_a_steady_state_model():
    assert path(FAULTS / "ssm_initval.mod")["k(-1)"][0] == 6


def test_bound_that_dynare_would_ignore_gets_a_note(mod):
    text = (FAULTS / "mcp.mod").read_text()
    assert "Dynare ignores it unless" in read_dynare(mod(text)).notes[-1]
    assert not read_dynare(mod(text.replace("_solver;", "_solver(lmmcp);"))).notes


def test_mshocks_multiply_the_steady_state_and_leave_variances_alone():
    assert path(FAULTS / "mshocks.mod")["x"][:3] == pytest.approx([1.2, 1.1, 1])
    assert read_dynare(FAULTS / "mshocks_ow.mod").deviations == (0.01,)


def test_bare_define_is_true():
    assert read_dynare(FAULTS / "define.mod").parameters["rho"] == 0.9


def test_steady_state_of_a_shock_moves_with_that_of_the_variables():
    found = path(FAULTS / "steady_state_of_shock.mod")
    assert found["gap"][0] == pytest.approx(1.1 ** (-1 / 0.7) - 1 + 0.5 * (1 - 1.1))
    assert found["gap"][-1] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("experiment", "y"),
    [
        ("shocks; var e; periods 3; values 3; end;" + SIMULATE, [1, 2, 4, 2]),
        ("shocks(surprise); var e; periods 3; values 3; end; occbin_solver;", [0, 0, 4, 2]),
        ("shocks(learnt_in=2); var e; periods 3; values 3; end;" + LEARN, [0, 2, 4, 2]),
        (
            "shocks; var e; periods 3; values 3; end;"
            "shocks(learnt_in=3); var e; periods 3; add -3; end;" + LEARN,
            [1, 2, 0, 0],
        ),
        ("endval(learnt_in=3); e = 3; end;" + LEARN, [0, 0, 8, 10]),
    ],
)
def test_shocks_move_expectations_only_once_they_are_learnt(mod, experiment, y):
    assert path(mod(MODEL + experiment))["y"][:4] == pytest.approx(y, abs=1e-7)


def test_block_that_is_not_supported_stops_the_files_own_path(mod):
    file = mod(MODEL + "shock_paths; var e; periods 1:end; values 1; end;" + SIMULATE)
    with pytest.raises(InputError, match="2:1: shock_paths is not supported"):
        path(file)


@pytest.mark.parametrize(
    ("ending", "note"),
    [
        ("simul(periods=9, linear_approximation);", '"linear_approximation" of simul is not used'),
        ("stoch_simul(partial_information);", "partial_information is not used"),
        ("histval; y(0) = 1; k(0) = 1; end;", 'past values of "y" are not used'),
        ("homotopy_setup; e, 1; end; steady;", "only for a `steady` with a homotopy_mode"),
        ("ramsey_constraints; y > 0; end;", "there is no ramsey_model"),
    ],
)
def test_what_is_read_but_not_used_is_named(read, ending, note):
    assert note in read(MODEL + ending).notes[-1]


def test_equations_are_replaced_and_removed(mod):
    text = """var y k z; varexo e; parameters idle; model; [name='y'] y = k; k = 0.5*k(-1) + 1 + e;
    [name='z'] z = y; end; model_replace('y'); y = 3*k; end; model_remove('z');"""
    found = solve_paths(mod(text))
    assert found["y"] == pytest.approx(6) and "z" not in found.names


def test_static_equation_pins_down_a_unit_root(mod):
    text = """var p y; varexo e; model; [static] p = 3; [dynamic] p = p(-1) + e;
    y = 0.5*y(+1) + p; end;"""
    assert solve_paths(mod(text))["y"] == pytest.approx(6)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("logncdf(k, 0.5, 2)", lognorm(2, scale=np.exp(0.5)).cdf(2)),
        ("lognpdf(k, 0.5, 2)", lognorm(2, scale=np.exp(0.5)).pdf(2)),
        ("norminv(0.4875*k)", norm.ppf(0.975)),
        ("log(debt) - log(2*debt(-1))", -np.log(2)),
    ],
)
def test_functions_have_matlabs_values(mod, term, value):
    text = f"""var y k debt; varexo e; model; y = 0.5*y(+1) + {term};
    k = 0.5*k(-1) + 1 + e + 0*y; debt = -k; end; initval; k = 2; debt = -2; end; steady;"""
    assert solve_paths(mod(text))["y"] == pytest.approx(2 * value, abs=1e-9)


def test_regimes_whose_equations_jump_rest_on_the_threshold_between_them(mod):
    # Above 1 a tax of 0.5 is due, so for x from 1 to 1.5 each regime leads to the other.
    text = """var y x; varexo e; model; x = 0.5*x(-1) + e; [name='y', relax='tax'] y = x;
    [name='y', bind='tax'] y = x - 0.5; end; occbin_constraints; name 'tax'; bind y > 1; end;"""
    found = solve_paths(mod(text), {"x": [0.8, 1.2, 1.9]})
    assert found["y"] == pytest.approx([0.8, 1, 1.4], abs=1e-4)


@pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
def test_data_file_reads_as_a_spreadsheet_saves_it(tmp_path):
    rows = "".join(f"{2000 + t}Q1;12,5;1,5;7;checked\r\n" for t in range(102))
    (tmp_path / "paths.csv").write_text("date;K;C;other;Remarks\r\n" + rows)
    model = read_dynare(Path(shutil.copy(FAULTS / "datafile.mod", tmp_path)))
    assert model.scenario.initial == {"k(-1)": 12.5, "x": 1}
    assert 'holds "other"' in model.notes[0] and 'no values for "x"' in model.notes[1]
