import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import InputError
from nlceq_hpc.accuracy.sample_points import uniform_states
from nlceq_hpc.cli.main import main
from nlceq_hpc.report.comparison_folder import load_comparison

STORED = Path(__file__).parent / "stored" / "comparison_v1"
LINEAR = {"method.name": "perturbation", "errors.points": 0}


def table(text):
    return {row["method"]: row for row in csv.DictReader(io.StringIO(text))}


@pytest.fixture(scope="module")
def linear(closed_form):
    return nlceq_hpc.solve(closed_form[0], LINEAR)


def test_distance_bound_and_moments_agree_with_the_closed_form(solution, linear, closed_form):
    found = nlceq_hpc.compare([solution, linear])
    best, rough = found.findings.rows
    assert (found.findings.reference, rough.label) == ("nlceq", "first-order")
    states = uniform_states(solution.model, solution.test, 200, 0)
    truth = closed_form[1](*states.T)
    gaps = np.abs(linear.evaluate(states)["c"] - truth)
    assert rough.distances["c"]["max"] == pytest.approx(gaps.max() / truth.mean(), rel=1e-2)
    assert 100 * best.cells["bound_max"] < rough.cells["bound_max"] < 2 * (gaps / truth).max()
    # Log consumption is an AR(2) with roots alpha and rho.
    variance = 0.02**2 * (1 + 0.24) / ((1 - 0.24) * (1 - 0.09) * (1 - 0.64))
    moments = best.moments["c"]
    assert moments["sd"] / moments["mean"] == pytest.approx(variance**0.5, rel=0.04)
    assert rough.cells["welfare_cost"] > 3 * rough.cells["welfare_standard_error"] > 0
    assert best.cells["error_max"] == solution.summary["errors"]["global"]["max"]


def test_a_solution_meets_the_same_points_and_shocks_as_its_copy(solution):
    first, second = nlceq_hpc.compare([solution, solution]).findings.rows
    assert first.label != second.label
    assert (first.moments, first.equations) == (second.moments, second.equations)
    assert second.cells["distance_max"] == second.cells["welfare_cost"] == 0


def test_ignoring_the_zero_lower_bound_ranks_last_as_published(zero_bound):
    rows = table((zero_bound / "comparison.csv").read_text())
    # Table 10 of Cai, Judd and Steinbuks.
    assert float(rows["first-order"]["residual_max"]) == pytest.approx(1.1e-2, rel=0.1)
    assert float(rows["nlceq"]["residual_max"]) == pytest.approx(1.8e-3, rel=0.1)
    assert "The most accurate" in rows["nlceq"]["notes"]
    assert "planner" in rows["value-iteration"]["notes"]
    assert rows["first-order"]["welfare_cost"] == ""
    assert "no objective" in rows["first-order"]["notes"]


def test_the_folder_holds_the_solutions_and_gives_the_same_tables(zero_bound):
    again = load_comparison(zero_bound)
    for format, suffix in (("csv", "csv"), ("markdown", "md"), ("latex", "tex")):
        assert again.table(format) == (zero_bound / f"comparison.{suffix}").read_text()
    assert nlceq_hpc.load(zero_bound / "first-order").summary["method"] == "perturbation"
    assert not (zero_bound / "value-iteration").exists()


@pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
def test_perturbation_without_a_steady_state_gets_a_row_that_says_why():
    def cake(m):
        size, c = m.state("size", domain=(0.5, 1.5)), m.control("c", guess=0.1)
        m.maximize(nlceq_hpc.log(c), discount=0.9)
        m.law(size, size - c)
        m.terminal(10 * nlceq_hpc.log(size))

    quick = {"horizon.periods": 10, "errors.points": 20}
    found = nlceq_hpc.compare(cake, quick, methods=["first-order", "nlceq"])
    assert "steady state" in found.findings.rows[0].failure
    assert found.solutions["nlceq"].evaluate({"size": 1})["c"] == pytest.approx(0.1, rel=1e-4)
    with pytest.raises(InputError, match="(?s)no method gave a solution.*steady state"):
        nlceq_hpc.compare(cake, quick, methods=["first-order"])


def test_other_parameters_and_models_are_refused_by_name(linear, closed_form, zero_bound):
    patient = nlceq_hpc.solve(closed_form[0], LINEAR, parameters={"beta": 0.91})
    with pytest.raises(InputError, match="beta is 0.9 in the first and 0.91 in the second"):
        nlceq_hpc.compare([linear, patient])
    with pytest.raises(
        InputError, match='models differ.*nk_zlb.*only solution 1 has the state "k"'
    ):
        nlceq_hpc.compare([linear, zero_bound / "nlceq"])


def test_a_changed_equation_is_refused_by_name():
    def solved(slope):
        def declare(m):
            z, x = m.ar1("z", 0.5, 0.01), m.control("x", guess=1)
            m.equation("demand", x == 1 + slope * z)

        return nlceq_hpc.solve(declare, LINEAR)

    with pytest.raises(InputError, match='differ in the equation "demand"'):
        nlceq_hpc.compare([solved(2), solved(3)])


def test_a_comparison_is_replaced_only_on_request(tmp_path, capsys):
    command = ["compare", "growth", "--set", "errors.points=20", "--out", str(tmp_path)]
    assert main([*command, "--methods", "first-order", "--format", "csv"]) == 0
    before = (tmp_path / "comparison.csv").read_text()
    assert capsys.readouterr().out == before
    assert main([*command, "--methods", "second-order"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "comparison.csv").read_text() == before
    assert main([*command, "--methods", "second-order", "--overwrite"]) == 0
    assert list(table((tmp_path / "comparison.csv").read_text())) == ["second-order"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["growth", "--methods", "nlceq,firstorder"], 'did you mean "first-order"'),
        ([STORED / "nlceq"], "or 2 to 16 solutions"),
        ([STORED / "nlceq", "nowhere"], "nowhere: there is no such solution"),
        ([STORED / "nlceq", STORED / "first-order", "--set", "grid.level=2"], 'only "errors"'),
        (["growth", "--out", STORED / "nlceq", "--overwrite"], "holds a run"),
    ],
)
def test_bad_arguments_are_refused(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["compare", *map(str, words)]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_version_1_still_opens():
    found = load_comparison(STORED)
    assert list(found.solutions) == ["nlceq", "first-order"]
    assert found.verdict.startswith("nlceq is the most accurate")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda record: record.update(format_version=2), "needs a newer"),
        (lambda record: record.update(reference="other"), "damaged"),
        (lambda record: record["rows"][0].update(folder="../nlceq"), "a folder beside it"),
        (lambda record: record["rows"][0].pop("label"), "damaged"),
        (lambda record: record["rows"][0]["cells"].update(seconds="x"), "must be a number"),
    ],
)
def test_a_damaged_record_is_refused(damage, message, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    record = json.loads((STORED / "comparison.json").read_text())
    damage(record)
    (tmp_path / "comparison.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=f"comparison.json: .*{message}"):
        nlceq_hpc.write_report(tmp_path)
