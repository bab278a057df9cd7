"""Rows of the published tables that an independent implementation has confirmed."""

import pytest

from nlceq_hpc import solve
from nlceq_hpc.parallel import Work
from nlceq_hpc.reproduction.registry import FIGURES, TABLES, exhibit

CLOSE, TWOFOLD = (0.8, 1.2), (0.5, 2)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "row", "limits"),
    [
        ("2", "degree 4", TWOFOLD),
        ("3", "N 10, level 2, T 20", TWOFOLD),
        ("4", "degree 10", CLOSE),
        ("8", "21 x 21", CLOSE),
        ("10", "degree 4", CLOSE),
        ("10", "degree 10", CLOSE),
        ("unequal", "degree 4", TWOFOLD),
        ("perturbation", "investment floor, logs, order 2", CLOSE),
        ("perturbation", "zero lower bound, levels, order 1", CLOSE),
        slow("1", "beta 0.99, gamma 0.25, eta 0.1", TWOFOLD),
        slow("3", "N 200, level 1, T 20", TWOFOLD),
        slow("4", "degree 20", CLOSE),
        slow("9", "degree 4", TWOFOLD),
        slow("9", "degree 8", TWOFOLD),
        slow("giB", "piecewise linear", CLOSE),
    ],
)
def test_row_is_near_the_published_one(name, row, limits):
    table = exhibit(name)
    (chosen,) = (item for item in table.rows if item.name == row)
    for ours, published in zip(chosen.compute(Work()), chosen.published, strict=True):
        assert limits[0] <= table.ratio(ours, published) <= limits[1]


# With c and mu fitted, both grids are near the error of ignoring risk, which no grid can lower.
@pytest.mark.parametrize(("fit", "margin"), [("expectations", 1.0), (["c", "mu"], 1.1)])
def test_adaptive_grid_matches_the_even_one_with_a_fifth_of_its_nodes(fit, margin):
    settings = {"grid.fit": fit, "errors": {"approximation_points": 0, "split": False}}
    even = solve("investment_floor", settings).summary
    adaptive = solve("investment_floor_adaptive", settings).summary
    assert 5 * adaptive["nodes"] <= even["nodes"] == 101 * 101
    assert adaptive["errors"]["global"]["max"] <= margin * even["errors"]["global"]["max"]


def test_the_adaptive_job_has_the_published_error_of_the_even_grid():
    assert solve("investment_floor_adaptive").summary["errors"]["global"]["max"] <= 3.6e-4


@pytest.mark.parametrize("name", TABLES)
def test_every_row_has_a_place_for_each_column(name):
    table = exhibit(name)
    assert {len(row.published) for row in table.rows} == {len(table.columns)}


def test_command_prints_ours_beside_the_published_figure(nlceq):
    outcome = nlceq("reproduce", "10", "--markdown")
    assert outcome.status == 0
    assert "| degree 6 | 3.1e-3 / 3.1e-3 (1.00) |" in outcome.out


def test_command_lists_everything(nlceq):
    names = [line.split()[0] for line in nlceq("reproduce", "--list").out.splitlines()]
    assert names == [*TABLES, *FIGURES]


def test_command_writes_a_figure(nlceq, tmp_path):
    assert nlceq("reproduce", "figure4", "--out", "figures").status == 0
    assert (tmp_path / "figures" / "figure4.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "cause"), [(["10", "12"], 'unknown table "12"'), (["10", "figure2"], "give --out")]
)
def test_bad_request_is_refused_before_any_work(nlceq, words, cause):
    outcome = nlceq("reproduce", *words)
    assert (outcome.status, outcome.out) == (2, "") and cause in outcome.err
