"""The macro language, against the examples and rules of Dynare's manual."""

import pytest

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.dynare.macros.expand import expand


@pytest.fixture
def expanded(tmp_path):
    def run(text, **defines):
        path = tmp_path / "main.mod"
        path.write_text(text)
        return " ".join(expand(path, defines).text.split())

    return run


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("1 + 2*3 - 4/8", "6.5"),
        ("-2^2", "-4"),
        ("1/3", "0.333333333333333"),
        ("1:4", "[1, 2, 3, 4]"),
        ("[1:2]", "[[1, 2]]"),
        ("3:1", "[]"),
        ("6:-2.5:-2", "[6, 3.5, 1, -1.5]"),
        ("1:2+1", "[1, 2, 3]"),
        ("[i in 1:5 when mod(i,2) == 0]", "[2, 4]"),
        ("[i^2 for i in 1:5 when mod(i,2) == 0]", "[4, 16]"),
        ("[(j, i+1) for (i,j) in (1:2)^2]", "[(1, 2), (2, 2), (1, 3), (2, 3)]"),
        ("[(j, i+1) for (i,j) in (1:2)*(1:2) when i < j]", "[(2, 2)]"),
        ("[1,2,3] - [2] | [4, 1]", "[1, 3, 4]"),
        ("[1,2,3] & [3,2]", "[3, 2]"),  # this and the next six are as Dynare 5.3 prints them
        ("[1,1] | [2,2,1]", "[1, 1, 2]"),
        ("0:0.1:0.3", "[0, 0.1, 0.2]"),
        ("sum([0.1,0.2,0.3]) == 0.6", "false"),
        ("true in [1]", "false"),
        ("[1] == [true]", "false"),
        ("round(0.49999999999999994)", "0"),
        ('"b" in ["a", "b"] && !false', "true"),
        ("true || undefined", "true"),
        ('"region"[2:4] + "}"', "egi}"),
        ("sum(1:4) + length([]) + round(2.5)", "13"),
        ('(real) "1" + 2', "3"),
        ("(array) 5 + (array) 6", "[5, 6]"),
        ("(bool) 0 && true", "false"),
        ('isreal("a") || isboolean(0)', "false"),
    ],
)
def test_expression_has_its_documented_value(expanded, expression, value):
    assert expanded(f"@{{{expression}}}") == value


def test_function_reads_variables_when_it_is_called(expanded):
    text = '@#define y = ["B", "C"]\n@#define i = 2\n@#define f(x) = x + y[i]\n@#define i = 1\n'
    assert expanded(text + '@{f("D")}') == "DB"


@pytest.mark.parametrize(("value", "chosen"), [(1, "one"), (2, "two"), (3, "many")])
def test_first_true_branch_is_taken(expanded, value, chosen):
    text = "@#if n == 1\none\n@#elseif n < 3\ntwo\n@# else\nmany\n@#endif"
    assert expanded(text, n=value) == chosen


def test_given_definition_replaces_a_guarded_default(expanded):
    text = "@#ifndef N\n@#define N = 1\n@#endif\n@#for j in 1:N\nx@{j}\n@#endfor"
    assert (expanded(text), expanded(text, N=3)) == ("x1", "x1 x2 x3")


def test_given_definition_that_has_no_effect_is_refused(expanded):
    with pytest.raises(InputError, match=r'main.mod:1:10: this line overwrites .* "N"'):
        expanded("@#define N = 1\n@{N}", N=3)
    with pytest.raises(InputError, match='never uses .*"regoins"; did you mean "regions"'):
        expanded("@#ifdef regions\n@#endif", regoins=3)


def test_include_is_found_through_includepath_and_beside_its_includer(expanded, tmp_path):
    (tmp_path / "parts" / "deep").mkdir(parents=True)
    (tmp_path / "parts" / "deep" / "first.inc").write_text('a\n@#include "second.inc"')
    (tmp_path / "parts" / "deep" / "second.inc").write_text("b")
    assert expanded('@#includepath "parts"\n@#include "deep/first.inc"\nc') == "a b c"


def test_include_cycle_is_named(expanded, tmp_path):
    (tmp_path / "other.inc").write_text('\n@#include "main.mod"')
    with pytest.raises(InputError, match="other.inc:2:1: .* main.mod -> other.inc -> main.mod"):
        expanded('@#include "other.inc"')


RUNAWAYS = {
    "range": "@#for i in 1:1e12\n@#endfor",
    "endless range": "@{1:1e999}",
    "loops": "@#for i in 1:99999\n@#for j in 1:99999\n@#endfor\n@#endfor",
    "text": "@#for i in 1:99999\n" + "x" * 9999 + "\n@#endfor",
    "string": '@#define s = "ab"\n@#for i in 1:99\n@#define s = s + s\n@#endfor',
    "tree": "@#define a = [1]\n@#for i in 1:99\n@#define a = [a, a]\n@#endfor",
    "chain": "@#define a = [1]\n@#for i in 1:9999\n@#define a = [a]\n@#endfor",
    "product": "@{(1:99)^99}",
    "recursion": "@#define f(x) = f(x) + f(x)\n@{f(1)}",
    "brackets": "@{" + "(" * 9999 + "1" + ")" * 9999 + "}",
    "directives": "@#if 1\n" * 9999 + "@#endif\n" * 9999,
}


@pytest.mark.parametrize("kind", RUNAWAYS)
def test_runaway_is_refused_at_a_stated_limit(expanded, kind):
    with pytest.raises(InputError, match=r"main.mod:\d+:\d+: .* limit of \d"):
        expanded(RUNAWAYS[kind])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n@#for i in 1:2", "2:1: this @#for has no @#endfor"),
        ("@#if 1\n@#endfor", "2:1: this @#endfor matches no open"),
        ("@#defin x = 1", '1:1: unknown macro directive .* "define"'),
        ("ab @{1 +}", '1:9: expected a value .* found "}"'),
        ('@{1 + "a"}', '1:5: cannot apply "\\+" to the real 1 and the string a'),
        ("@{[1][2]}", "1:3: the index 2 is outside 1 to 1"),
        ('@#error "too " + "few"', "1:1: the file stops with @#error: too few"),
        ('@#include "absent.mod"', '1:1: cannot find the included file "absent.mod"'),
    ],
)
def test_mistake_is_named_with_its_place(expanded, text, message):
    with pytest.raises(InputError, match="main.mod:" + message):
        expanded(text)
