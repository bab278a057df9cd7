import csv
import io
import re

import pytest

from nlceq_hpc.comparison.record import Findings, Row
from nlceq_hpc.report.comparison_folder import Comparison

NAMES = ["<script>", "=1+1", "@SUM(A1)", "a|b\n*c* [d](e) `f`", "\\input{x} & 5% $y_1^2$ #~"]


def named(name):
    """The name stands wherever a user's text can."""
    cells = {"error_max": 0.1 + 0.2, "welfare_cost": -1e-7}
    solved = Row(name, cells=cells, reasons={"bound": name}, binding={name: 0.5})
    solved.moments = {name: {"mean": -1.0}}
    return Comparison(Findings(model=name, reference=name, rows=[solved, Row("other", name)]), {})


@pytest.mark.parametrize("name", NAMES)
def test_csv_holds_no_formula_and_numbers_in_full(name):
    rows = list(csv.DictReader(io.StringIO(named(name).table("csv"))))
    assert rows[0]["model"].removeprefix("'") == name.replace("\n", " ")
    assert float(rows[0]["error_max"]) == 0.1 + 0.2
    cells = [cell for row in rows for pair in row.items() for cell in pair]
    assert [cell for cell in cells if cell.startswith(tuple("=+-@"))] == ["-1.0", "-1e-07"]


@pytest.mark.parametrize("name", NAMES)
def test_markdown_holds_no_markup_but_its_table(name):
    text = named(name).table("markdown")
    bare = re.sub(r"\\.", "", text)
    assert not set(bare) & set("<>*[]`$_")
    assert len({line.count("|") for line in bare.splitlines() if "|" in line}) == 1
    plain = re.sub(r"\\(.)", r"\1", text).replace("&lt;", "<").replace("&gt;", ">")
    assert plain.replace("&amp;", "&").startswith(f"Solutions of {' '.join(name.split())}\n")


def test_latex_holds_no_command_of_the_users():
    text = named(NAMES[-1]).table("latex")
    wanted = r"\textbackslash{}input\{x\} \& 5\% \$y\_1\textasciicircum{}2\$ \#\textasciitilde{}"
    assert rf"\caption{{Solutions of {wanted}}}" in text
    assert not set(re.sub(r"\\.", "", text)) & set("%$_^#~")
    assert r"\input" not in text
    assert r"\textless{}script\textgreater{}" in named("<script>").table("latex")
    assert r"\caption{Solutions of =1+1}" in named("=1+1").table("latex")


def test_text_and_notebooks_show_names_as_text():
    assert "\x1b" not in named("\x1b[2J").table()
    assert "<script>" not in named("<script>")._repr_html_()
