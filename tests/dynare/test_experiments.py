"""A file's MATLAB formulas and its perfect-foresight experiment mean what they do in Dynare."""

import math

import numpy as np
import pytest

from nlceq_hpc import InputError, solve_paths

# At rest k = 2 (g + e). From k(-1), k is 0.5 k(-1) + g + e.
MODEL = """var y k; varexo e; parameters g h; g = 1;
model; y = 0.5*y(+1) + k; k = 0.5*k(-1) + g + e; end;
"""
BLOCK = "steady_state_model; k = 2*(g + e); y = 2*k; end;\n"
SIMULATE = "\nperfect_foresight_setup(periods=30); perfect_foresight_solver;"
FIND = "steady;\ni = {};\nrest = oo_.steady_state(i);\nhistval; k(0) = rest/4; end;"


@pytest.mark.parametrize(
    ("experiment", "first", "last"),
    [
        ("endval; e = 1; end; steady;", 2, 4),
        (BLOCK + "initval; e = 1; end; steady;", 4, 4),
        (BLOCK + "initval; e = 1; k = 6; end;", 5, 4),  # as in Dynare 6
        ("steady; g = 2; endval; y = 8; end; steady;", 3, 4),
        ("steady; endval; e = 1; end; g = 2; steady;", 4, 6),
        (BLOCK + "steady; g = 2; endval; y = 8; end; steady;", 3, 4),
        ("steady; g = 2; steady;", 4, 4),
        ("steady; mshocks; var e; periods 1; values 3; end; endval; e = 1; end; steady;", 5, 4),
        ("steady; histval; k(0) = 0.5*k; end;", 1.5, 2),
        ("steady; initval; k = 0.5*k; end;", 1.5, 2),
        ("steady; endval; e = 0.25*y; end; steady;", 3, 4),
        (FIND.format("varlist_indices('k', M_.endo_names)"), 1.25, 2),
        (FIND.format("strmatch('k', M_.endo_names, 'exact')"), 1.25, 2),
        (BLOCK + FIND.format("find(strcmp(M_.endo_names, 'k'))"), 1.25, 2),
        ("x = fzero(@f, 1);\ninitval; k = x; y = 2*k; end; steady;", 2, 2),
        ("steady;\nv = 0.5.^(1:3)';\nshocks; var e; periods 1:3; values (v); end;", 2.5, 2),
    ],
)
def test_path_starts_and_ends_where_dynares_does(mod, experiment, first, last):
    k = solve_paths(mod(MODEL + experiment + SIMULATE), all_periods=True)["k"]
    assert (k[0], k[-1]) == pytest.approx((first, last))


@pytest.mark.parametrize(
    "experiment",
    [
        "x = xlsread('a.xls');\nshocks; var e; periods 1:3; values (x); end;",
        "x = fzero(@f, 1);\nhistval; k(0) = x; end;",
        "x = fzero(@f, 1);\ninitval; k = x; end;",
        "oo_.exo_simul(2) = 1;",
    ],
)
def test_experiment_that_needs_matlab_stops_only_the_files_own_path(mod, nlceq, experiment):
    file = mod(MODEL + experiment + SIMULATE)
    with pytest.raises(InputError, match="main.mod:3:.*MATLAB"):
        solve_paths(file)
    assert nlceq("path", file).status == 2
    assert solve_paths(file, {"k": 1})["y"] == pytest.approx(8 / 3)


@pytest.mark.parametrize(
    ("lines", "formula", "value"),
    [
        ("x = 2^3^2 + ...  more\n 2.^-1;", "x", 64.5),
        ("x = -2^2*true;", "x + eps", -4),
        ("x = [1 -2, 3 - 4 g (5)];", "x(2) + 10*x(3) + 100*x(5)", 488),
        ("x = [1 2; 3 4]*[1; 10]/2;", "x(2)", 21.5),
        ("x = [1 2; 3 4]';\nz = x(1, 2);", "z + x(3)", 6),
        ("x = zeros(5, 1);\nx(2:2:4) = [1 2];\nn = 4;", "x(n) + sum(x) + length(x)", 10),
        ("x = mean(linspace(0, 1, 5).*(0:0.25:1));", "x", 0.375),
        ("", "power(2, 3) + round(-2.5) + norminv(0.975) + gamma(4)", 11 + 1.959963984540054),
        ("x = get_param_by_name('g')*exp(1);", "x + M_.params(1)", math.e + 1),
    ],
)
def test_matlab_formula_has_matlabs_value(read, lines, formula, value):
    assert read(f"{MODEL}{lines}\nh = {formula};").parameters["h"] == pytest.approx(value)


@pytest.mark.parametrize(
    "line",
    ["x = ones(1e5);", "x = 1:1e9;", "x = [1 2]/[3 4];", "x = " + "(" * 99 + "1", "x.a = 1;"],
    ids=lambda line: line[:20],
)
def test_matlab_that_is_not_followed_gives_no_value(read, line):
    with pytest.raises(InputError, match='"x" is set by MATLAB'):
        read(f"{MODEL}{line}\ng = x(1);")


@pytest.mark.parametrize(
    ("ending", "note"),
    [
        ("%{\ng = 2;\n%}", "3:1: %{ starts no comment in Dynare"),
        ("initval; k = 2; end; histval; y(0) = 1; end;", 'histval leaves out "k'),
        ("initval; k = 1; end; endval; k = 3; end; simul;", "but here it ends at rest"),
        ("endval; e = 1; end; steady; simul;", "a path starts from zero"),
        ("estimated_params; h, 0.1; end; stoch_simul; smoother2histval;", 'stand for "h"'),
    ],
)
def test_what_dynare_reads_against_the_writers_intent_is_flagged(read, ending, note):
    assert note in read(MODEL + ending).notes[-1]


@pytest.mark.parametrize("command", ["check", "simulate", "irf"])
def test_notes_are_shown_once_even_if_the_model_then_fails(mod, nlceq, command):
    done = nlceq(command, mod(MODEL.replace("0.5*k", "1.5*k") + "load values"))
    assert done.status == 2 and done.err.count('"load" is not run') == 1


@pytest.mark.parametrize(
    ("bounds", "rest", "verdict"),
    [
        ("y > 3", 3, "Binding"),
        ("y > 1", 2, "Slack"),
        ("y < 1", 1, "Binding"),
        ("y < 3", 2, "Slack"),
        ("3 < y < 4", 3, "Binding"),
        ("0 < y < 1", 1, "Binding"),
        ("0 < y < 4", 2, "Slack"),
    ],
)
def test_complementarity_binds_when_its_variable_is_at_a_bound(mod, nlceq, bounds, rest, verdict):
    file = mod(f"var y; model; y = 0.5*y(+1) + 1 _|_ {bounds}; end;")
    shown = nlceq("check", file).out
    assert f"{verdict} in" in shown and (verdict == "Binding" or "Binding" not in shown)
    assert solve_paths(file)["y"] == pytest.approx(rest)


def test_initial_values_of_an_estimation_come_before_its_priors(read):
    text = "estimated_params; h, 0.1; end; estimated_params_init; h, 0.2; end;"
    assert read(MODEL + text).parameters["h"] == 0.2


def test_comparison_is_not_taken_for_an_equation(read):
    with pytest.raises(InputError, match="2:10: an equation is written with =, not =="):
        read(MODEL.replace("y = 0.5", "y == 0.5"))


def test_hours_with_no_guess_start_where_leisure_is_positive(mod):
    text = """var c n k; model; 1/c = 0.95/c(+1)*0.3*k^(-0.7)*n(+1)^0.7;
    c/(1 - n) = 0.7*k(-1)^0.3*n^(-0.3); c + k = k(-1)^0.3*n^0.7; end;"""
    np.testing.assert_allclose(solve_paths(mod(text))["n"], 0.7 / (0.7 + 1 - 0.3 * 0.95))


def from_data(mod, equation, options, setup="(periods=2)"):
    path = mod(
        f"var y; varexo x; model; {equation}; end; initval_file(datafile='rows.csv'{options});"
        f"perfect_foresight_setup{setup}; perfect_foresight_solver;"
    )
    path.with_name("rows.csv").write_text("y,x\n" + "".join(f"{10 * t},{t}\n" for t in range(1, 8)))
    return solve_paths(path, all_periods=True)["y"].tolist()


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ("", 1),
        (", first_obs=3", 3),
        (", first_obs=2, nobs=4", 2),
        (", last_obs=6", 1),
        (", last_obs=6, nobs=3", 4),
    ],
)
def test_options_select_dynares_rows_with_and_without_a_lag(mod, options, first):
    assert from_data(mod, "y = x", options) == pytest.approx([first, first + 1])
    one = 5 * first + first + 1
    assert from_data(mod, "y = y(-1)/2 + x", options) == pytest.approx([one, one / 2 + first + 2])


def test_simulation_periods_count_rows_and_give_the_length(mod):
    options = ", first_simulation_period=3, last_simulation_period=5"
    assert from_data(mod, "y = x", options, "") == pytest.approx([3, 4, 5])
    assert from_data(mod, "y = x(-2) + x(+1)", options, "") == pytest.approx([5, 7, 9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (", first_obs=2, first_simulation_period=2", "disagree on the first row"),
        (", first_obs=2, last_obs=6, nobs=3", "disagree on the first row"),
        (", last_obs=9", "has 7 rows, and rows 1 to 9 are asked for"),
        (", first_simulation_period=1", r"1 row\(s\) are needed"),
        (", last_simulation_period=8", "needs 8 rows"),
    ],
)
def test_rows_that_are_not_there_are_refused(mod, options, message):
    with pytest.raises(InputError, match=message):
        from_data(mod, "y = y(-1)/2 + x", options)


@pytest.mark.parametrize("start", ["y = 2; end; steady;", "y = 7; end;"])
def test_a_surprise_is_a_deviation_from_the_steady_state(mod, start):
    text = "var y; varexo x; model; y = y(-1)/2 + x; end; initval; x = 1; " + start
    text += "shocks(surprise); var x; periods 1 3; values 0.1 1; end; occbin_setup; occbin_solver;"
    assert solve_paths(mod(text), all_periods=True)["y"][:3] == pytest.approx([2.1, 2.05, 3.025])


@pytest.mark.parametrize("digits", [9, 5000])
def test_a_long_path_meets_the_limit(read, digits):
    with pytest.raises(InputError, match="limit of 100,000"):
        read(f"var y; model; y = y(-1)/2; end; perfect_foresight_setup(periods=1{'0' * digits});")


def test_a_planners_objective_is_not_retimed(mod):
    text = """var c k; predetermined_variables k; model; k(+1) = sqrt(k) - c; end;
    initval; k = 0.35; c = 0.24; end; planner_objective log(c) + log(k)/2;
    ramsey_model(planner_discount=0.8);"""
    assert solve_paths(mod(text))["k"] == pytest.approx(0.36)  # as Dynare 5.3 gives it
    bounded = text.replace("0.35", "0.4") + "ramsey_constraints; k < 0.3; end;"
    assert solve_paths(mod(bounded), {"k(-1)": 0.36})["k"] == pytest.approx(0.3)
