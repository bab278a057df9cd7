"""With no settings, a run gives the true stochastic solution, and says how far off it is."""

import functools
from pathlib import Path

import numpy as np
import pytest
import true_solutions

import nlceq_hpc
from nlceq_hpc import InputError, NlceqWarning, NumericalError, exp, where

LITERATURE = Path(__file__).parents[1] / "data" / "literature"
SLOW = pytest.mark.slow

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")


@functools.cache
def solved(name, treatment=None):
    job, parameters = true_solutions.CASES[name]
    settings = {"risk.treatment": treatment} if treatment else {}
    return nlceq_hpc.solve(job, settings | {"target.seconds": 1000}, parameters=parameters)


def assert_honest(solution, true):
    estimate = solution.summary["errors"]["policy"]["max"]
    assert max(true, estimate) < 1e-6 or true / 3 <= estimate <= 30 * true


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        *(
            (name, 1e-4)
            for name in ("burnside", "burnside_persistent", "buffer", "olg", "portfolio", "caldara")
        ),
        ("bianchi", 1e-3),
        ("lifecycle", 1e-3),
        pytest.param("olg_30", 1e-4, marks=SLOW),
        pytest.param("burnside_wide", 1e-4, marks=SLOW),
        pytest.param("burnside_40", 1e-3, marks=SLOW),
    ],
)
def test_the_default_is_the_true_solution(name, bound):
    solution = solved(name)
    true = true_solutions.largest_error(name, solution)
    assert true < bound
    assert solution.summary["target"]["met"]
    assert "Risk was ignored" not in solution.summary["verdict"]
    assert_honest(solution, true_solutions.largest_error(name, solution, sure=True))


def test_the_long_tail_of_a_patient_savers_wealth_is_covered():
    solution = solved("buffer_patient")
    assert solution.domain.upper[0] > true_solutions.truth("buffer_patient")["b"].max()
    assert true_solutions.largest_error("buffer_patient", solution) < 1e-4


@pytest.mark.parametrize(
    "name", ["burnside", "burnside_persistent", "buffer", "lifecycle", "caldara", "burnside_wide"]
)
def test_ignored_risk_is_measured_and_named(name):
    solution = solved(name, "none")
    true = true_solutions.largest_error(name, solution)
    assert_honest(solution, true)
    assert true / 3 < solution.summary["errors"]["policy"]["risk"]["max"] < 3 * true
    assert "Risk was ignored: it moves" in solution.summary["verdict"]
    assert not solution.summary["verdict"].startswith(("Accurate", "Very accurate"))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"risk.treatment": "none"},
        {"method.name": "perturbation", "perturbation.order": 2},
        {"grid.degree": 2, "risk.treatment": "iterate"},
    ],
    ids=["loop", "riskless", "second order", "coarse"],
)
def test_the_estimate_holds_on_random_calibrations(settings, seed):
    rng = np.random.default_rng(seed)
    theta, rho = rng.uniform(-6, -1), rng.uniform(0.1, 0.85)
    sigma = rng.uniform(0.1, 0.3) * (1 - rho) / -theta
    parameters = {"theta": theta, "rho": rho, "sigma": sigma}
    solution = nlceq_hpc.solve(true_solutions.CASES["burnside"][0], settings, parameters=parameters)
    x = 0.0179 + sigma / np.sqrt(1 - rho**2) * np.linspace(-3, 3, 25)[:, None]
    true = true_solutions.burnside(x, theta, np.array([rho]), np.array([sigma]), 0.0179)
    assert_honest(solution, np.abs(solution.evaluate(x)["y"] / true - 1).max())


def test_the_equity_premium_is_the_true_one():
    found = solved("caldara").evaluate({"k": 9.6, "z": 0, "s": 0})
    assert 4e4 * (found["er"] - found["rf"]) == pytest.approx(2.272, rel=0.02)


@pytest.mark.parametrize(
    "settings", [[], ["--set", "risk.treatment=none"], ["--set", "method.name=perturbation"]]
)
def test_an_infinite_price_gets_no_solution(nlceq, settings):
    done = nlceq(
        "run",
        true_solutions.CASES["burnside"][0],
        "--out",
        "run",
        "--set",
        "model.parameters.sigma=0.1",
        *settings,
    )
    assert done.status == 3 and 'equation "euler" grows without bound' in done.err
    assert not Path("run/solution.h5").exists()


def test_a_price_that_is_only_just_infinite_gets_none():
    # Burnside's condition gives 1.004 here, and 0.996 at sigma = 0.0159.
    parameters = {"theta": -2.8, "rho": 0.9, "sigma": 0.0164}
    with pytest.raises(NumericalError, match="no solution under these shocks"):
        nlceq_hpc.solve(true_solutions.CASES["burnside"][0], parameters=parameters)


def test_many_solutions_are_refused():
    def passive(m):
        inflation, u = m.control("inflation", guess=0), m.ar1("u", 0.5, 0.01)
        m.equation("fisher", 0.5 * inflation + u == inflation.next)

    with pytest.raises(InputError, match="indeterminacy"):
        nlceq_hpc.solve(passive)


def test_an_explosive_state_is_refused():
    def explosive(m):
        x = m.state("x", guess=0)
        m.law(x, 1.05 * x + m.ar1("u", 0.5, 0.01))

    with pytest.raises(InputError, match='"x" has no steady state that it returns to'):
        nlceq_hpc.solve(explosive)


def test_a_state_that_only_reports_stays_off_the_grid(mod):
    text = """var z p growth level; varexo e;
    model; z = 0.8*z(-1) + e; p = 0.9*(p(+1) + exp(z(+1)));
    growth = p/p(-1); level = level(-1) + log(growth); end;
    initval; p = 9; growth = 1; end; shocks; var e; stderr 0.05; end;"""
    solution = nlceq_hpc.solve(mod(text))
    assert solution.summary["risk"]["arguments"] == 1
    found = solution.evaluate({"z": 0.1, "p(-1)": 3, "level(-1)": 7})
    assert found["level"] == pytest.approx(7 + np.log(found["p"] / 3))


def test_a_debt_that_no_other_equation_shows_still_feeds_back():
    def permanent_income(m):
        b, c, y = m.state("b", guess=0), m.control("c", guess=1), m.ar1("y", 0.5, 0.1, mean=1)
        m.equation("euler", c == c.next)
        m.equation("budget", b.next == 1.04 * b + y - c)

    found = nlceq_hpc.solve(permanent_income).evaluate({"b": 0.5, "y": 1.1})
    assert found["c"] == pytest.approx(1 + 0.04 * 0.5 + 0.04 / 0.54 * 0.1, rel=1e-6)


def test_an_announced_change_is_priced_at_every_date():
    def taxed_tree(m):
        t, z, p = m.date("t", 6), m.ar1("z", 0, 0.2), m.control("p", guess=9)
        m.equation("price", p == 0.9 * (p + where(t >= 5, 0.5, 1) * exp(z)).next)

    found = nlceq_hpc.solve(taxed_tree).evaluate({"t": np.arange(6), "z": 0})["p"]
    later = np.arange(1, 400)
    exact = [np.exp(0.02) * (0.9**later * np.where(t + later >= 5, 0.5, 1)).sum() for t in range(6)]
    assert found == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("bequest", [0, 2])
def test_a_cake_is_eaten_by_the_final_date(bequest):
    def cake(m):
        w, c = m.state("w", guess=1, domain=(0.1, 1.2), lower=0), m.control("c", guess=0.2)
        m.date("t", 5, final=True)
        m.maximize(nlceq_hpc.log(c), discount=0.9)
        m.law(w, w - c)
        if bequest:
            m.terminal(bequest * nlceq_hpc.log(w))

    left = 5 - np.arange(5)
    found = nlceq_hpc.solve(cake).evaluate({"w": 0.6, "t": np.arange(5)})["c"]
    assert found == pytest.approx(0.6 / ((1 - 0.9**left) / 0.1 + bequest * 0.9**left), rel=1e-4)


def test_the_best_round_is_kept_when_the_time_ends(capsys, monkeypatch):
    monkeypatch.setattr("nlceq_hpc.run.loop.LEAST_SECONDS", 1e3)  # the machine may be slow
    job = true_solutions.CASES["bianchi"][0]
    with pytest.warns(NlceqWarning, match="not met: the budget of 0.01 s ran out in round 2"):
        solution = nlceq_hpc.solve(job, {"target.seconds": 0.01}, progress=True)
    assert capsys.readouterr().err.count("round ") == len(solution.summary["target"]["rounds"]) == 1
    assert solution.summary["errors"]["policy"]["max"] > 1e-4


def test_long_run_risk_has_its_closed_form_at_unit_elasticity():
    found = nlceq_hpc.solve(
        LITERATURE / "long_run_risk.py", parameters={"psi": 1 + 1e-6, "sigma_h": 0}
    )
    slope = 0.998 / (1 - 0.998 * 0.979)
    level = 0.998 / 0.002 * (0.0015 - 9 / 2 * 0.0078**2 * (1 + (0.044 * slope) ** 2))
    x = np.linspace(-0.003, 0.003, 5)
    assert found.evaluate({"x": x, "h": 0})["v"] == pytest.approx(
        np.exp(level + slope * x), rel=1e-4
    )


@SLOW
def test_a_medium_scale_model_meets_a_tolerance():
    assert nlceq_hpc.solve("medium_nk", {"target.tolerance": 1e-3}).summary["target"]["met"]


@SLOW
def test_small_residuals_do_not_hide_a_large_error_in_investment():
    settings = {"grid": {"kind": "dimension-adaptive", "max_nodes": 30000, "fit": "expectations"}}
    solution = nlceq_hpc.solve("multicountry_floor", settings)
    errors = solution.summary["errors"]
    assert (
        errors["policy"]["variable"] in ("i", "mu")
        and errors["policy"]["max"] > 10 * errors["global"]["max"]
    )
    assert not solution.summary["verdict"].startswith(("Accurate", "Very accurate"))
