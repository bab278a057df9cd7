"""A wrong or unsupported file gets a message with its place, and never another exception."""

import random
import re
import shutil
from pathlib import Path

import pytest

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.dynare import read_dynare

MODELS = Path(__file__).parent / "models"
HEAD = "var y a; varexo e; parameters rho; rho = 0.9;\n"
BLOCK = "model; y = rho*y(+1) + a; a = rho*a(-1) + e; end;"
REGIMES = "occbin_constraints; name 'low'; bind y < 0; end;"


def in_model(equation):
    """A file with `equation` alone on line 3."""
    return f"{HEAD}model; a = rho*a(-1) + e;\n{equation}\nend;\n"


def before_model(line):
    """A file with `line` alone on line 2."""
    return f"{HEAD}{line}\n{BLOCK}"


MISTAKES = [
    (in_model("y = (a + 1;"), '3:11: syntax error: expected "\\)", found ";"'),
    (in_model("y = a"), '4:1: syntax error: expected ";", found "end"'),
    (in_model("y = a − 1;"), "3:7: syntax error: .*U\\+2212"),
    (in_model("y = 0,5*a;"), '3:6: syntax error: expected ";", found ","'),
    (in_model("y = a^2^3;"), r"3:8: a\^b\^c is ambiguous"),
    (in_model("y = roh*a;"), '3:5: unknown name "roh"; did you mean "rho"'),
    (in_model("y = gammaln(a);"), '3:5: unknown function "gammaln"'),
    (in_model("y = max(a);"), r"3:5: max\(\) takes 2"),
    (in_model("y = a(0.5);"), "3:7: .*whole number of periods"),
    (in_model("y = a(-501);"), "3:5: leads and lags have a limit of 500"),
    (in_model("y = a; /* open"), "3:8: this comment is never closed"),
    (in_model("y = a; y = 2*a;"), "2:8: the model has 3 equation.* for 2 variable"),
    (in_model("a = 1;"), '1:5: "y" appears in no equation'),
    (in_model("# rho = 1; y = a;"), '3:3: "rho" is already declared by `parameters` on line 1'),
    (in_model("# u = u + 1; y = u;"), '3:7: the local "u" is used before its definition'),
    (in_model("[mcp='y > *'] y = a;"), "3:11: syntax error"),
    (in_model("[mcp='rho > 0'] y = a;"), "3:7: .*must bound one endogenous variable"),
    (in_model("[name='y', bind='lo'] y = 0;") + REGIMES, '3:23: .*no "lo"; did you mean "low"'),
    (in_model("[name='y', bind='low'] y = 0;") + REGIMES, '3:24: .*when "low" is relaxed'),
    (in_model("y = " + "(" * 9999 + "a" + ")" * 9999 + ";"), "3:55: .*limit of 50"),
    (in_model("y = a" + " < a" * 9999 + ";"), r"3:\d+: .*limit of 50"),
    (
        in_model("#u0 = a;" + "".join(f"#u{n + 1} = u{n} + u{n};" for n in range(60)) + "y = u60;"),
        r"3:\d+: .*limit of 1,000,000 operations",
    ),
    (before_model("M_.params(1) = 0.5;"), r"2:1: this MATLAB line sets M_.params\(1\)"),
    (before_model("if true\nrho = 0.5;\nend"), '3:1: "rho" is set by MATLAB.*model.matlab'),
    (before_model("x = data.mean;\nrho = x;"), '2:1: "x" is set by MATLAB'),
    (before_model("x = 1;\nif z, x = 2; end\nrho = x;"), '3:7: "x" is set by MATLAB'),
    (before_model("rho = log(-1);"), '2:1: the value for "rho" is nan'),
    (before_model("y = 1;"), '2:1: "y" is no parameter'),
    (before_model("ramsey_model;"), "2:1: ramsey_model needs a planner_objective"),
    (before_model("discretionary_policy;"), "2:1: discretionary_policy is not supported"),
    (before_model("load_params_and_steady_state('f');"), "2:1: .*f: cannot read the file"),
    (before_model("steady\nrho = 0.5;"), '3:5: syntax error: expected ";"'),
    (before_model("var z"), '3:1: syntax error: expected ";" to end the declaration'),
    (before_model("initval; yy = 1; end;"), '2:10: "yy" is not a variable; did you mean "y"'),
    (before_model("shocks; var ee = 1; end;"), '2:13: "ee" is not declared .* "e"'),
    (before_model("shocks; var e = -1; end;"), '2:13: the variance of "e" is negative'),
    (before_model("shocks; var e; periods 1 2; values 1; end;"), "2:37: .*2 period.* 1 value"),
    (before_model("shocks; var e; periods 1:999999999; values 1; end;"), "2:24: .*limit of"),
    (before_model("shocks(learned=2); end;"), '2:16: the option "learned"'),
    (HEAD.replace("rho = 0.9", "roh = 0.9") + BLOCK, '2:12: .*"rho" has no value .* "roh"'),
    (
        "var a; trend_var(growth_factor=1.1) A; var(deflator=A) y;\nmodel; a = 1; y = A + a; end;",
        "2:15: this equation does not fit the declared trends",
    ),
    ("", " the file has no model block"),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[pair[1] for pair in MISTAKES])
def test_mistake_is_named_with_its_place(read, text, message):
    with pytest.raises(InputError, match="main.mod:" + message):
        read(text)


def test_syntax_error_is_placed_through_loops_substitutions_and_includes(read, tmp_path):
    (tmp_path / "part.inc").write_text("// one\n@#for j in 1:2\n  y = @{1000*j}*a + * 2;\n@#endfor")
    with pytest.raises(InputError, match=r'part.inc:3:21: syntax error: .* found "\*"'):
        read(in_model('@#include "part.inc"'))
    with pytest.raises(InputError, match=r'main.mod:3:9: unknown name "b"'):
        read(in_model('y = a + @{"1 + b"};'))


def test_deepest_nesting_that_is_allowed_loads(read):
    deep = "1 + 2*-a^-exp(" * 50 + "y(+2)" + ")" * 50
    assert read(in_model(f"y = {deep};")).state_names[0] == "a"


SPLINTERS = [
    *";()[],=^-/'\"#}$%⟂|:<0é\n\0",
    *["@{", "/*", "...", "1e999", "(-1)", "(+2)", "(-3)", "0*", "end;", "var", "model;"],
    *["steady;", "inf", "log", "steady_state(", "\n@#if "],
]


def mutated(text, generator):
    pieces = re.findall(r"\w+|\s+|.", text)
    for _ in range(generator.randint(1, 3)):
        place, other = generator.randrange(len(pieces)), generator.randrange(len(pieces))
        kind = generator.randrange(5)
        if kind == 0:
            del pieces[place : place + generator.choice([1, 1, 2, 5, 30])]
        elif kind == 1:
            pieces.insert(place, generator.choice(SPLINTERS))
        elif kind == 2:
            pieces[place:place] = pieces[other : other + generator.randint(1, 20)]
        else:
            # A word for a word usually still parses, and so reaches the later stages.
            words = [index for index, piece in enumerate(pieces) if piece[0].isalnum()]
            word = pieces[generator.choice(words)] if kind == 3 else generator.choice("01")
            pieces[generator.choice(words)] = word
    return "".join(pieces)


@pytest.mark.parametrize("count", [60, pytest.param(2000, marks=pytest.mark.slow)])
def test_mutated_files_load_or_raise_an_input_error(tmp_path, count):
    shutil.copy(MODELS / "region.inc", tmp_path)
    path, loaded, refused = tmp_path / "mutant.mod", 0, 0
    for original in sorted(MODELS.glob("*.mod")):
        text = original.read_text("latin-1" if original.stem == "latin1" else "utf-8")
        for seed in range(count):
            path.write_text(mutated(text, random.Random(f"{original.stem} {seed}")))
            try:
                read_dynare(path)
                loaded += 1
            except InputError as error:
                assert str(error).startswith(str(tmp_path))
                refused += 1
    assert min(loaded, refused) > count
