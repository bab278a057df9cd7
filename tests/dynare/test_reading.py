"""What a file means: its parameters, its states, and what is said about the rest."""

import codecs
import math
import re
from pathlib import Path

import pytest

import nlceq_hpc.library
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.dynare import read_dynare
from nlceq_hpc.model.encoding import decode, encode
from nlceq_hpc.model.expressions import exogenous, symbol

MODELS = Path(__file__).parent / "models"
LIBRARY = Path(nlceq_hpc.library.__file__).parent
SMALL = """var y a; varexo e; parameters rho half;
rho = 0.9; half = rho/2;
model; y = half*y(+1) + a; a = rho*a(-1) + e; end;
"""


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-3^2", -9),
        ("2^-1*4", 2),
        ("2*-3^2", -18),
        ("8/4/2 - 1 - 1", -1),
        ("1 + 1 < 3 == 1", 1),
        ("1.5D1 + .5 + 2.", 17.5),
        ("EXP(1)*cos(pi)", -math.e),
        ("cbrt(-8) + sign(0)", -2),
        ("sinh(1) + cosh(1) + erfc(0)", math.e + 1),
        ("asinh(2) + acosh(3) + atanh(0.5)", math.asinh(2) + math.acosh(3) + math.atanh(0.5)),
        ("normcdf(1.959963984540054)", 0.975),
    ],
)
def test_formula_has_its_mathematical_value(read, formula, value):
    assert read(SMALL + f"half = {formula};").parameters["half"] == pytest.approx(value)


def test_new_parameter_value_reaches_those_that_depend_on_it(read):
    old, new = read(SMALL), read(SMALL, {"rho": 0.5})
    assert dict(new.parameters) == {"rho": 0.5, "half": 0.25}
    assert new.equations == old.equations


def test_new_parameter_value_reaches_the_steady_state_block():
    model = read_dynare(MODELS / "calibrated.mod", {"hours": 0.25})
    consumption = 1 - 0.025 * 0.36 / (1 / 0.99 - 0.975)
    assert model.parameters["chi"] == pytest.approx(0.64 / 0.25 * 0.75 / consumption)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"roh": 1}, 'unknown parameter "roh"; did you mean "rho"'),
        ({"rho": "high"}, '"rho" must be a number'),
        ({"rho": math.nan}, '"rho" must be a number'),
    ],
)
def test_bad_parameter_setting_is_refused(read, parameters, message):
    with pytest.raises(InputError, match=message):
        read(SMALL, parameters)


def test_world_has_two_states_a_country():
    model = read_dynare(LIBRARY / "world.mod", defines={"N": 200})
    countries = range(1, 201)
    assert model.state_names == [f"k_{j}(-1)" for j in countries] + [f"a_{j}" for j in countries]


@pytest.mark.parametrize(
    ("equations", "states"),
    [
        ("y = a; a = 0.9*a(-1) + e + u;", ["a"]),
        ("y = a + u; a = 0.9*a(-1) + e;", ["a", "u"]),
        ("y = a; a = a(-1) - 0.3*a(-2) + e;", ["a", "a(-1)"]),
        ("y = a(+1); a = 0.9*a(-1) + e(-2);", ["a", "e", "e(-1)"]),
        ("y = a(-1) + e; a = 0.9*a(-1) + e;", ["a(-1)", "e"]),
        ("y = 0.5*y(+1) + a; a = e + u;", ["a"]),
        ("y = 0.5*y(+1) + a; a = 0.9*a(-1) + 0.1*y(-1) + e;", ["y(-1)", "a(-1)", "e"]),
        ("y = 0.5*y(+1) + a; a + exp(a) = a(-1) + e;", ["a(-1)", "e"]),
        ("y = exp(a)*y(-1)^0.3; a = 0.9*a(-1) + e;", ["y(-1)", "a"]),
        ("y = (y(+2)/y)^0.5*exp(a(+2) - a); a = 0.9*a(-1) + e;", ["a"]),
    ],
)
def test_state_space_is_no_larger_than_needed(read, equations, states):
    model = read(f"var y a; varexo e u; model; {equations} end; initval; y = 1; end;")
    assert model.state_names == states


@pytest.mark.parametrize(
    "equation",
    [
        "log(a) = 0.5*log(a(-1)) + e",
        "a = a(-1)^0.5*exp(e)",
        "0 = e - log(a/sqrt(a(-1)))",
        "1/a = exp(-e)/a(-1)^0.5",
        "a^1.5 = a(-1)^0.75*exp(1.5*e)",
        "3*a - a = 2*sqrt(a(-1))*exp(e)",
        "log10(a) = (0.5*log(a(-1)) + e)/log(10)",
    ],
)
def test_process_is_solved_for_its_state_however_it_is_written(read, equation):
    model = read(f"var y a; varexo e; model; y = a; {equation}; end; initval; a = 1; end;")
    (state,) = model.states
    value = evaluate([state.law], {exogenous("a"): 4.0, symbol("shock", "e"): 0.1})[0]
    assert value == pytest.approx(2 * math.exp(0.1))


def test_variable_with_no_guess_starts_at_one_where_zero_is_undefined(read):
    model = read("var y a; varexo e; model; y = a(+1); log(a) = 0.5*log(a(-1)) + e; end;")
    assert (model.variables[0].guess, model.states[0].guess) == (0, 1)


def test_declarations_on_the_fly_and_changes_of_type_are_followed(read):
    text = """parameters a; var rho; change_type(var) a; change_type(parameters) rho; rho = 0.5;
    model; [endogenous='y'] y = half|p*y(+1) + a; a = rho*a(-1) + e|x; end; half = 0.25;"""
    assert read(text).equations == read(SMALL).equations


def test_one_note_lists_everything_skipped():
    (note,) = read_dynare(MODELS / "latin1.mod").notes
    assert note.endswith(
        "skipped MATLAB (lines 2, 3, 7, 10, 11, 34, 35, 36), verbatim (line 24), resid (line 32)"
    )


@pytest.mark.parametrize(
    ("ending", "note"),
    [
        ("stoch_simul;\nrho = 0.1;", "5:1: ignored, as it follows the first solution: .*rho"),
        ("stoch_simul;\nset_param_value('rho', 0.1)", "5:1: ignored.*set_param_value\\('rho'"),
        ("stoch_simul;\nshocks; var e = 4; end;", "5:1: ignored.*shocks block"),
        ("my_calibration;", '4:1: MATLAB\'s "my_calibration" is not run'),
        ("load values.mat", '4:1: MATLAB\'s "load" is not run'),
        ("oo_.exo_simul(2) = 1;", r"4:1: .* sets oo_.exo_simul\(2\) is not run"),
        ("estimation(datafile=x);", "4:1: estimation is not run"),
        ("steady_state_model; y = 1; a = 0; end;", "3:8: steady_state_model does not solve"),
        ("steady_state_model; [y, a] = helper(rho); end;", r"4:30: helper\(\) is not run"),
        ("steady_state_model; y = helper(rho); end;", r"4:25: helper\(\) is not run"),
    ],
)
def test_what_may_matter_is_flagged_with_its_place(read, ending, note):
    model = read(SMALL + ending)
    assert (model.parameters["rho"], model.deviations) == (0.9, (0,))
    assert re.search("main.mod:" + note, model.notes[-1])


def test_estimation_gives_starting_values_to_what_has_no_other(read):
    model = read(
        SMALL
        + """parameters first second; rho.prior(shape=beta, mean=0.5, stdev=0.1);
        estimated_params; rho, 0.1; first, 0.2, 0, 1, beta_pdf, 0.5, 0.1;
        second, NORMAL_PDF, 0.3, 0.1, , ; stderr e, , 0, inf, inv_gamma_pdf, 0.4, inf; end;"""
    )
    assert dict(model.parameters) == {"rho": 0.9, "half": 0.45, "first": 0.2, "second": 0.3}
    assert model.deviations == (0.4,)
    assert model.notes[-1].endswith('estimated_params stand for "first", "second", "e"')


def test_steady_state_script_is_flagged(read, tmp_path):
    (tmp_path / "main_steadystate.m").touch()
    assert "main_steadystate.m is not run" in read(SMALL).notes[0]


def test_later_shocks_blocks_add_to_or_replace_earlier_ones(read):
    text = SMALL + "varexo u; initval; u = 2; end; shocks; var e = 4; end;"
    assert read(text + "shocks; var u; stderr 3; end;").deviations == (2, 3)
    assert read(text + "shocks(overwrite); var u; stderr 3; end;").deviations == (0, 3)
    scenario = read(text + "mshocks; var u; periods 2; values 1.5; end;").scenario
    assert scenario.shocks == (("u", 1, 1.0),)


@pytest.mark.parametrize(
    ("mark", "encoding", "line_end"),
    [(codecs.BOM_UTF8, "utf-8", "\r\n"), (b"", "utf-16", "\r\n"), (b"", "cp1252", "\r")],
)
def test_file_reads_the_same_however_it_was_saved(tmp_path, mark, encoding, line_end):
    text = (MODELS / "latin1.mod").read_text("latin-1").replace("= ", "=\u00a0")
    (tmp_path / "saved.mod").write_bytes(mark + text.replace("\n", line_end).encode(encoding))
    saved, clean = read_dynare(tmp_path / "saved.mod"), read_dynare(MODELS / "latin1.mod")
    assert (saved.equations, saved.parameters) == (clean.equations, clean.parameters)


def test_names_and_the_first_request_for_output_stay_with_the_model(read):
    text = SMALL.replace("var y", "var y $Y$ (long_name='output')") + (
        "stoch_simul(ORDER=1, nograph, conditional_variance_decomposition=[1:2 8], irf_shocks=(e))"
        " a, y; stoch_simul(order=2) y;"
    )
    file = decode(encode(read(text))).dynare
    assert (file.variables, file.shocks, file.shown) == (("y", "a"), ("e",), ("a", "y"))
    assert (file.long_names, file.tex_names) == ({"y": "output"}, {"y": "Y"})
    assert file.options == {
        "order": 1,
        "nograph": True,
        "conditional_variance_decomposition": [1, 2, 8],
        "irf_shocks": ["e"],
    }


def test_deterministic_shocks_and_histval_are_kept_for_the_export(read):
    text = "var y; varexo e; varexo_det g; model; y = 0.5*y(-2) + e + g; end;"
    described = decode(encode(read(text + "histval; y(0) = 10; y(-1) = 4; end;")) + " ").dynare
    assert (described.shocks, described.deterministic) == (("e", "g"), ("g",))
    assert described.histval == (("y", 0, 10), ("y", -1, 4))
    assert read(text).dynare.histval is None
