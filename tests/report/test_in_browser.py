import json

import pytest
from report.chromium import Chromium

import nlceq_hpc
from nlceq_hpc.cli.main import main

EVERY_FIGURE = [
    "policies",
    "binding",
    "variable-errors",
    "errors",
    "error-map",
    "responses",
    "paths",
    "distribution",
    "grid",
    "timings",
]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium = Chromium(tmp_path_factory.mktemp("profile"))
    yield chromium
    chromium.close()


def each(browser, selector, value):
    return browser.evaluate(f"[...document.querySelectorAll('{selector}')].map(e => {value})")


def check_page(browser, path, figures):
    assert browser.open(path) == ([], [])
    assert browser.evaluate("document.scripts.length") == 0
    assert each(browser, "main > :first-child", "e.id") == ["verdict"]
    assert each(browser, "figure", "e.id") == [f"figure-{name}" for name in figures]
    assert min(each(browser, "img", "e.naturalWidth")) > 400
    assert all(each(browser, "nav a", "!!document.querySelector(e.hash)"))
    assert not any(each(browser, "html, .scroll", "e.scrollWidth > e.clientWidth"))


def test_the_browser_notices_errors_and_requests(browser, tmp_path):
    page = tmp_path / "faulty.html"
    page.write_text('<img src="absent.png"><script>console.error("one"); two()</script>')
    messages, requests = browser.open(page)
    assert len(messages) == 3
    assert requests == [(tmp_path / "absent.png").as_uri()]


@pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
def test_a_run_with_400_states_is_a_short_page(browser, tmp_path):
    few = {"errors.points": 8, "errors.draws": 20, "errors.split": False}
    nlceq_hpc.solve("rbc200", few, out=tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    check_page(browser, tmp_path / "report.html", [n for n in EVERY_FIGURE if n != "binding"])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert " ".join(each(browser, "#verdict p", "e.innerText")) == summary["verdict"]
    assert "400 states" in each(browser, "header", "e.innerText")[0]
    assert browser.evaluate("document.body.scrollHeight") < 7000
    assert (tmp_path / "report.html").stat().st_size < 2**20


def test_the_zero_lower_bound_comparison_shows_every_method(browser, zero_bound, tmp_path):
    check_page(browser, nlceq_hpc.write_report(zero_bound, tmp_path / "page.html"), EVERY_FIGURE)
    rows = each(browser, "#comparison tbody tr", "e.innerText")
    assert [row.split()[0] for row in rows] == ["first-order", "value-iteration", "nlceq"]
    assert "planner" in rows[1]
    assert each(browser, "tr.best th", "e.innerText") == ["nlceq"]


def test_names_stay_text_in_the_page(browser, tmp_path):
    name, equation = "<script>alert(1)</script>", '</td><img src=x> $\\frac{ & "$'

    def declare(m):
        z, x = m.ar1("z", 0.5, 0.01, domain=(-0.1, 0.1)), m.control("x", guess=1)
        m.equation(equation, x == 1 + z + 0.5 * nlceq_hpc.expect(x.next))

    declare.__name__ = name
    found = nlceq_hpc.compare(declare, {"errors.points": 20}, methods=["nlceq", "first-order"])
    page = nlceq_hpc.write_report(found, tmp_path / "page.html")
    check_page(browser, page, [n for n in EVERY_FIGURE if n != "binding"])
    assert each(browser, "h1", "e.textContent") == [name]
    assert equation in each(browser, "th", "e.textContent")
