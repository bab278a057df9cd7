"""A wrong argument to the Python interface raises the product's input error."""

import numpy as np
import pytest

from nlceq_hpc import (
    InputError,
    load,
    lower_bounds,
    measure_errors,
    solve,
    solve_paths,
    write_report,
)
from nlceq_hpc.analysis.table import Table

TABLE = Table(["x"], np.ones((1, 1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(None), "a job is a file, .* not None"),
        (lambda: solve("x" * 5000), "neither a file nor a bundled job"),
        (lambda: solve("growth", "grid.level=2"), "settings are a table"),
        (lambda: solve("growth", out=3), "`out` must be a folder"),
        (lambda: solve("growth", start="results"), "`start` must be a solution"),
        (lambda: solve_paths("growth", shocks=[0.1]), "`shocks` must be a table"),
        (lambda: measure_errors("results"), r"from solve\(\) or load\(\)"),
        (lambda: lower_bounds(None), "`solution` must be"),
        (lambda: load(None), "the path of a solution"),
        (lambda: write_report(None), "a solution, a comparison or a path"),
        (lambda: TABLE.to_csv(None), "a path or an open file"),
    ],
)
def test_wrong_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_table_cannot_be_written_into_a_missing_folder(tmp_path):
    with pytest.raises(InputError, match="x.csv: cannot write the file"):
        TABLE.to_csv(tmp_path / "missing" / "x.csv")


def test_what_a_model_file_prints_stays_out_of_the_data(nlceq, tmp_path):
    text = "def model(m):\n    print('hello')\n    m.equation('x', m.control('x') == 2)\n"
    (tmp_path / "loud.py").write_text(text)
    done = nlceq("path", "loud.py")
    assert done.out == "x\n2\n" and "hello" in done.err
