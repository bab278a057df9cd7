import html
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import InputError
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.cli.main import main
from nlceq_hpc.report import sections
from nlceq_hpc.report.job_text import job_text
from nlceq_hpc.report.subject import Subject
from nlceq_hpc.run import driver

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")


def test_policy_slices_are_the_closed_form(solution, closed_form):
    truth, steady = closed_form[1], 0.27 ** (1 / 0.7)
    by_capital, by_shock = nlceq_hpc.plot(solution, "policies", show=["c"]).axes
    k, c = by_capital.lines[-1].get_data()
    assert (k[0], k[-1]) == (0.1, 0.22)
    np.testing.assert_allclose(c, truth(k, 1.0), rtol=1e-4)
    a, c = by_shock.lines[-1].get_data()
    np.testing.assert_allclose(c, truth(steady, a), rtol=1e-4)


def test_responses_are_the_closed_form(solution, closed_form):
    (axes,) = nlceq_hpc.plot(solution, "responses", show=["c"]).axes
    usual = closed_form[1](0.27 ** (1 / 0.7), 1.0)
    impacts = [line.get_ydata()[0] for line in axes.lines[1:]]
    np.testing.assert_allclose(impacts, usual * np.expm1([0.06, -0.06]), rtol=1e-3)


def test_the_shading_is_where_the_interest_rate_is_zero(zero_bound):
    (axes,) = nlceq_hpc.plot(zero_bound / "nlceq", "policies", show=["r", "beta"]).axes
    beta, rate = axes.lines[-1].get_data()
    (band,) = axes.patches
    assert 0 < np.mean(beta > band.get_x()) < 0.5
    np.testing.assert_array_equal(beta > band.get_x(), np.abs(rate) < 1e-12)


@pytest.mark.parametrize(
    "grid",
    [
        {"kind": "chebyshev", "degree": 3},
        {"kind": "multilinear", "points": 4},
        {"kind": "smolyak", "level": 2, "rule": "fejer2"},
        {"kind": "adaptive", "tolerance": 1e-3},
        {"kind": "dimension-adaptive", "tolerance": 1e-3},
    ],
    ids=lambda grid: grid["kind"],
)
def test_the_grid_drawn_is_the_grid_solved(closed_form, grid, monkeypatch):
    results, solve = [], driver.solve_once
    monkeypatch.setattr(driver, "solve_once", lambda *a: results.append(solve(*a)) or results[-1])
    found = nlceq_hpc.solve(closed_form[0], {"grid": grid, "errors.points": 0})
    drawn = nlceq_hpc.plot(found, "grid").axes[0].lines[0].get_xydata()
    grid = results[0][1].grid
    nodes = grid.points(0, grid.size)
    assert sorted(drawn.round(12).tolist()) == sorted(nodes.round(12).tolist())


def test_figures_keep_to_a_slanted_domain():
    def declare(m):
        z, x, y = m.ar1("z", 0.9, 0.01), m.state("x", guess=0), m.state("y", guess=0)
        m.law(x, 0.5 * x + z + m.ar1("u", 0, 0.002))
        m.law(y, 0.5 * y + x + m.ar1("w", 0, 0.002))

    found = nlceq_hpc.solve(declare, {"grid.level": 1, "errors.points": 0})
    assert isinstance(found.test, SlantedBox)
    subject = Subject(found)
    (ticks,), states = subject.spread([0], 9)
    np.testing.assert_allclose(states[:, 0], ticks, atol=1e-14)
    assert found.test.contains(states).all()
    nodes = found.domain.from_unit(np.vstack([np.zeros(5), np.eye(5), -np.eye(5)]))[:, [0, 2]]
    axes = nlceq_hpc.plot(found, "grid").axes[0]
    assert {*map(tuple, axes.lines[0].get_xydata().round(12))} == {*map(tuple, nodes.round(12))}
    sample = found.test.sample(500, np.random.default_rng(0))[:, [0, 2]]
    assert axes.patches[1].get_path().contains_points(sample).all()
    blank = nlceq_hpc.plot(found, "error-map").axes[0].collections[0].get_array().mask
    assert 0.1 < blank.mean() < 0.9


def test_plotting_leaves_the_users_settings_alone(solution):
    with matplotlib.rc_context({"text.parse_math": True, "font.size": 17}):
        nlceq_hpc.plot(solution, "timings")
        assert (matplotlib.rcParams["text.parse_math"], matplotlib.rcParams["font.size"]) == (
            True,
            17,
        )


def test_dollar_signs_are_not_mathematics_when_the_user_saves(solution, tmp_path):
    errors = solution.summary["errors"] | {"equations": {"$\\nonsense{$": {"max": 1, "mean": 1}}}
    figure = nlceq_hpc.plot(replace(solution, summary={"errors": errors}), "errors")
    figure.savefig(tmp_path / "errors.png")
    assert figure.axes[0].get_yticklabels()[0].get_text() == "$\\nonsense{$"


def test_parts_that_cannot_be_made_say_why(closed_form, tmp_path):
    unmeasured = {"errors.points": 0, "risk.treatment": "none"}
    calm = nlceq_hpc.solve(closed_form[0], unmeasured, parameters={"sigma": 0})
    page = nlceq_hpc.write_report(calm, tmp_path / "page.html", figures=tmp_path).read_text()
    reasons = re.findall("Not shown: (.*?)</p>", page)
    assert ["no shocks" in reason for reason in reasons] == [False] * 2 + [True] * 4
    assert "not estimated" in reasons[0] and "errors.points was 0" in reasons[1]
    assert "nothing is known" in page
    saved = {path.stem: path.read_bytes()[:4] for path in tmp_path.glob("*.pdf")}
    assert saved == dict.fromkeys(["policies", "error-map", "grid", "timings"], b"%PDF")


def test_a_simulation_that_breaks_down_says_so_and_the_job_reproduces(tmp_path, capsys):
    model = tmp_path / "wild.py"
    model.write_text(
        "from nlceq_hpc import log\n"
        "def model(m):\n"
        "    z = m.ar1('z', 0.9, 0.3, domain=(-0.1, 0.1))\n"
        "    x, y = m.control('x', guess=1), m.control('y', guess=0)\n"
        "    m.equation('x', x == 1 + z)\n"
        "    m.equation('y', y == log(x))\n"
    )
    first = nlceq_hpc.solve(model, {"grid.fit": ["x"], "grid.degree": 3}, out=tmp_path / "out")
    figures = ["--figures", str(tmp_path / "figures"), "--format", "png"]
    assert main(["report", str(tmp_path / "out"), *figures]) == 0
    assert capsys.readouterr().out == f"{tmp_path / 'out' / 'report.html'}\n"
    assert (tmp_path / "figures" / "policies.png").read_bytes()[1:4] == b"PNG"
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Not shown: the simulation broke down" in page
    job = html.unescape(re.search('<pre class="job">(.*?)</pre>', page, re.S)[1])
    (tmp_path / "job.toml").write_text(job)
    assert nlceq_hpc.solve(tmp_path / "job.toml").job == first.job


def test_awkward_settings_survive_as_toml():
    values = {"k[1]": [1e-9, 2.0], 'é "q"': "a\\b\n", "on": True, "far": float("inf")}
    job = {"model": {"file": "C:\\a 'b'.py", "parameters": values}}
    assert tomllib.loads(job_text(job)) == job


def test_a_page_that_is_not_ours_is_kept(solution, tmp_path):
    page = tmp_path / "report.html"
    page.write_text("mine")
    with pytest.raises(InputError, match="is not a report"):
        nlceq_hpc.write_report(solution, page)
    assert page.read_text() == "mine"


def test_wrong_names_are_refused_with_a_hint(solution):
    with pytest.raises(InputError, match='did you mean "policies"'):
        nlceq_hpc.plot(solution, "policy")
    with pytest.raises(InputError, match='did you mean "a_shock"'):
        nlceq_hpc.plot(solution, "responses", show=["ashock"])
    with pytest.raises(InputError, match="no occasionally binding constraint"):
        nlceq_hpc.plot(solution, "binding")


def test_the_banner_follows_the_error_in_the_variables_and_names_ignored_risk():
    """Burnside's price is far off without risk, though its equation nearly holds."""
    file = Path(__file__).parents[1] / "data/risk/burnside.py"
    found = nlceq_hpc.solve(file, {"risk.treatment": "none", "errors.points": 100})
    assert found.summary["errors"]["global"]["max"] < 5e-2
    banner = sections.verdict(Subject(found))
    assert 'class="bad"' in banner
    moved = re.search(r'class="risk">Risk was ignored: it moves .*? by up to (\S+)', banner)
    assert float(moved[1]) == pytest.approx(0.23, rel=0.3)
    drawn = nlceq_hpc.plot(found, "error-map").axes[0]
    (low, high), errors = drawn.get_ylim(), drawn.lines[0].get_ydata()
    assert np.ptp(errors) > 0.5 * (high - low)
    marks = nlceq_hpc.plot(found, "variable-errors").axes[0].lines[1].get_xdata()
    assert marks == pytest.approx([found.summary["errors"]["policy"]["max"]])

    unestimated = {"global": {"max": 1e-9}}
    old = replace(found, summary={"errors": unestimated, "verdict": "Very accurate: yes."})
    banner = sections.verdict(Subject(old))
    assert 'class="middling"' in banner and "was not estimated" in banner
