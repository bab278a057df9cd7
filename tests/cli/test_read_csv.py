import subprocess
import sys

import numpy as np
import pytest

from nlceq_hpc.cli.read_csv import read_points
from nlceq_hpc.exceptions import InputError, NlceqWarning
from nlceq_hpc.formats import csv_files
from nlceq_hpc.formats.csv_files import read_table
from nlceq_hpc.jobs import find_job

TWO = {"model.parameters.countries": 2}
NAMES = ["k[3]", "a[1,2]", "k(-1)"]
VALUES = [[1.5, -0.25, 3.0], [0.001, 2.0, 1234.5]]
CLEAN = 'k[3],"a[1,2]",k(-1)\n1.5,-0.25,3\n1e-3,2,1234.5\n'
GERMAN = "k[3];a[1,2];k(-1)\n1,5;-0,25;3\n1,0E-03;2;1.234,5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, known=None):
        path = tmp_path / "states.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        names, values = read_table(path, known)
        return names, values.tolist()

    return read


@pytest.mark.parametrize("known", [None, NAMES])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", ",,\n,,,,\n\n"),
        CLEAN.replace('"a[1,2]"', " a[1, 2] "),
        CLEAN.replace("-0.25", "−0.25").replace("1e-3", "1.0D-03"),
        "States for 2024, second try\n\n" + CLEAN + "# the end\n",
        "# " + CLEAN,
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "\t"),
        "k[3]  a[1,2]  k(-1)\n 1.5 -0.25  3\n1e-3     2  1234.5\n",
        ',k[3],"a[1,2]",k(-1)\n0,1.5,-0.25,3\n1,1e-3,2,1234.5\n',
    ],
)
def test_a_saved_file_reads_as_the_clean_one(read, content, known):
    assert read(content, known) == (NAMES, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("k,theta\n", "no rows"),
        ("1,2\n3,4\n", "line 1: expected the variables' names"),
        ("k,thta\n1,2\n", 'unknown column "thta"; did you mean "theta"'),
        ("k,k\n1,2\n", '"k" appears 2 times'),
        ("k,theta\n1,2\n\n3\n", "line 4: expected 2 values but found 1"),
        ("k,theta\n1,2,3\n", "line 2: expected 2 values but found 3"),
        ("k,theta\n1,\n", 'line 2, column "theta": the cell is empty'),
        ("k,theta\nnan,nan\n1,2\n", 'line 2, column "k": "nan" is not a finite'),
        ("k,theta\n1.0,2\n1,1e999\n", 'line 3, column "theta": "1e999" is not a finite'),
        ("k,theta\n#DIV/0!,2\n1,2\n", '"#DIV/0!" is not a number'),
        ("k,theta\n1_0,2\n", '"1_0" is not a number'),
        ("k,,theta\n1,2,3\n", "column 2 has a value but no name"),
        ("k\n1,5\n", "decimal marks"),
        ('k,theta\n"1,234",2\n', "decimal comma or a thousands separator"),
        ("k;theta\n1,5;1.234\n", "use one decimal mark"),
    ],
)
def test_a_bad_file_gets_its_place_and_cause(read, content, message):
    with pytest.raises(InputError, match="states.csv: .*" + message):
        read(content, ["k", "theta"])


def test_columns_of_remarks_are_passed_over(read):
    text = "case,k,theta,Remarks\nlow,1,2,from run 3\nhigh,3,4\n"
    assert read(text, ["k", "theta"]) == (["k", "theta"], [[1, 2], [3, 4]])
    with pytest.raises(InputError, match='unknown column "capital"'):
        read("capital,theta\nNaN,2\n1,2\n", ["k", "theta"])


def test_letter_case_is_forgiven_where_only_one_name_can_be_meant(read):
    with pytest.warns(NlceqWarning, match='"K" as "k"'):
        assert read("K,B\n1,2\n", ["k", "b", "B"])[0] == ["k", "B"]
    with pytest.raises(InputError, match='unknown column "Ab"'):
        read("Ab\n1\n", ["ab", "AB"])


def test_a_bad_first_row_is_not_taken_for_the_header(read):
    with pytest.raises(InputError, match='line 2, column "k"'):
        read("k,theta\nnan,NA\n1,2\n")


def test_numbers_keep_full_precision(read):
    random = np.random.default_rng(0)
    values = (random.normal(size=(200, 3)) * 10.0 ** random.integers(-200, 200, (200, 3))).tolist()
    assert read("a,b,c\n" + "\n".join(",".join(map(repr, row)) for row in values))[1] == values


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(csv_files, "SIZE_LIMIT", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(CLEAN)


def test_a_dash_is_standard_input():
    code = "from nlceq_hpc.formats.csv_files import read_table; print(read_table('-')[1].tolist())"
    done = subprocess.run([sys.executable, "-c", code], input=CLEAN, text=True, capture_output=True)
    assert done.stdout.strip() == str(VALUES)


@pytest.fixture
def points(tmp_path):
    def points(text):
        (tmp_path / "points.csv").write_text(text)
        keys, rows = read_points(tmp_path / "points.csv", find_job("rbc200", TWO))
        return dict(zip(keys, rows.T.tolist()))

    return points


@pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
@pytest.mark.parametrize(
    "text",
    [
        "Beta,COUNTRIES,Grid.Level\n0.9,3,2\n",
        "case,beta,countries,grid.level,Remarks\nlow,0.9,3,2,from run 3\n",
        "Values of beta , alpha , gamma and delta\nbeta;countries;grid.level\n0,9;3;2\n",
    ],
)
def test_a_sweeps_table_is_read_as_other_tables_are(points, text):
    assert points(text) == {"beta": [0.9], "countries": [3], "grid.level": [2]}


@pytest.mark.parametrize(
    "text",
    [
        "alpha,beta\nn/a,0.985\n0.335,0.99\n",
        "alpha,beta\nn/a,n/a\n0.335,0.99\n",
        "model.defines.A,model.defines.B\nn/a,1\n2,3\n",
        "beta,model.defines.A\n0.9,n/a\n",
    ],
)
def test_a_gap_in_a_sweeps_first_row_is_named(points, text):
    with pytest.raises(InputError, match='line 2, column ".*": "n/a" is not a number'):
        points(text)
