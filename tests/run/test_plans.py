"""A plan fixes what a run chose, so that solving on it is a smooth function of the parameters."""

import sys

import closed_forms
import numpy as np
import pytest
import true_solutions
from scipy.optimize import least_squares

import nlceq_hpc
from nlceq_hpc import InputError, exp

BURNSIDE = true_solutions.CASES["burnside"][0]


def growth(m):
    gamma, sigma = m.parameter("gamma", 3), m.parameter("sigma", 0.015)
    beta, delta = m.parameter("beta", 0.96), m.parameter("delta", 0.1)
    k, z, c = m.state("k", guess=3), m.ar1("z", 0.9, sigma), m.control("c", guess=1)
    m.equation(
        "euler", c**-gamma == beta * (c**-gamma * (1 - delta + 0.33 * exp(z) * k**-0.67)).next
    )
    m.law(k, (1 - delta) * k + exp(z) * k**0.33 - c)


def saver(m):
    limit, beta = m.parameter("limit", 1), m.parameter("beta", 0.93)
    b, c = m.state("b", lower=-limit, guess=0), m.control("c", guess=1)
    m.maximize(-1 / c, discount=beta)
    m.law(b, 1.04 * b + m.markov("y", [0.7, 1.3], [[0.8, 0.2], [0.2, 0.8]]) - c)


@pytest.fixture(scope="module")
def first():
    return nlceq_hpc.solve(growth)


def test_a_plan_follows_the_steady_state_and_the_shocks_to_a_closed_form(first):
    # Brock and Mirman's capital is a sixteenth of the plan's, and its shocks are twice as large.
    found = nlceq_hpc.solve(first.plan, parameters={"gamma": 1, "delta": 1, "sigma": 0.03})
    k, z = np.array([0.15, 0.18, 0.22]), np.array([-0.12, 0, 0.12])
    exact = (1 - 0.33 * 0.96) * np.exp(z) * k**0.33
    assert found.evaluate({"k": k, "z": z})["c"] == pytest.approx(exact, rel=1e-6)
    assert found.parameters["delta"] == 1 and found.summary["errors"] == {}


def test_a_plan_prices_another_risk_as_burnside_does():
    plan = nlceq_hpc.solve(BURNSIDE).plan
    found = nlceq_hpc.solve(plan, parameters={"theta": -3, "rho": 0.3, "sigma": 0.02})
    x = 0.0179 + np.linspace(-0.05, 0.05, 5)[:, None]
    exact = true_solutions.burnside(x, -3, np.array([0.3]), np.array([0.02]), 0.0179)
    assert found.evaluate(x)["y"] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "states", "near", "far"),
    [
        (growth, [[3.2, 0.01], [3.5, -0.03]], {"gamma": 2.5}, {"gamma": 6, "sigma": 0.03}),
        (saver, [[-1, 0.7], [0.3, 1.3]], {"limit": 1.2}, {"limit": 0.6, "beta": 0.92}),
    ],
)
def test_the_start_leaves_no_trace(model, states, near, far, tmp_path):
    origin = nlceq_hpc.solve(model, {"errors.points": 0})
    plan = origin.plan
    away = nlceq_hpc.solve(plan, parameters=far)
    one, other = (nlceq_hpc.solve(plan, parameters=near, start=s) for s in (None, away))
    away.save(tmp_path / "away.h5")
    back = nlceq_hpc.solve(nlceq_hpc.load(tmp_path / "away.h5").plan, parameters=origin.parameters)
    assert one.evaluate(states)["c"] == pytest.approx(other.evaluate(states)["c"], rel=1e-11)
    assert back.evaluate(states)["c"] == pytest.approx(origin.evaluate(states)["c"], rel=1e-11)
    anew = nlceq_hpc.solve(model, {"errors.points": 0}, parameters=near)
    assert one.evaluate(states).names == anew.evaluate(states).names
    assert ("value" in one.evaluate(states).names) == (model is saver)
    assert one.evaluate(states)["c"] == pytest.approx(anew.evaluate(states)["c"], rel=3e-4)


def test_a_plan_is_solved_with_no_file_simulation_or_measurement(tmp_path):
    (tmp_path / "price.py").write_text(true_solutions.FOLDER.joinpath("burnside.py").read_text())
    plan, called = nlceq_hpc.solve(tmp_path / "price.py").plan, set()
    (tmp_path / "price.py").unlink()
    nlceq_hpc.solve(plan)

    def note(frame, event, function):
        called.add(function.__name__ if event == "c_call" else frame.f_code.co_filename)

    sys.setprofile(note)
    try:
        nlceq_hpc.solve(plan, parameters={"sigma": 0.03})
    finally:
        sys.setprofile(None)
    assert any(name.endswith("fixed_point.py") for name in called) and "open" not in called
    assert not [name for name in called if "simulation" in name or "/accuracy/" in name]


def test_an_optimiser_that_takes_differences_recovers_the_parameters(first):
    def statistics(solution):
        moments = solution.simulate(100, histories=10).moments
        return np.r_[solution.evaluate([[3.2, 0]])["c"], moments["c"]["sd"]]

    def gap(x):
        start, values = solutions[-1], {"gamma": x[0], "sigma": x[1]}
        solutions.append(
            nlceq_hpc.solve(growth, {"errors.points": 0}, parameters=values, start=start)
        )
        return statistics(solutions[-1]) / statistics(first) - 1

    solutions = [None]
    found = least_squares(gap, [2, 0.02], bounds=([1.1, 0.001], [8, 0.05])).x
    assert found == pytest.approx([3, 0.015], rel=1e-4)


def test_a_start_whose_plan_falls_short_is_refined():
    rough = nlceq_hpc.solve(saver, {"target.tolerance": 3e-2})
    fine = nlceq_hpc.solve(saver, start=rough)
    assert fine.summary["target"]["rounds"][0]["nodes"] == rough.summary["nodes"]
    assert fine.summary["target"]["met"] and fine.summary["nodes"] > rough.summary["nodes"]


def test_what_a_plan_cannot_do_is_refused(first):
    with pytest.raises(InputError, match="no settings"):
        nlceq_hpc.solve(first.plan, {"grid.degree": 3})
    with pytest.raises(InputError, match='did you mean "gamma"'):
        nlceq_hpc.solve(first.plan, parameters={"gama": 2})
    with pytest.raises(InputError, match="does not fit these parameters"):
        trees = nlceq_hpc.solve(closed_forms.orchard, {"errors.points": 0}, parameters={"trees": 1})
        nlceq_hpc.solve(trees.plan, parameters={"trees": 2})
    with pytest.raises(InputError, match="has no plan"):
        nlceq_hpc.solve(nlceq_hpc.solve(growth, {"method.name": "perturbation"}).plan)


def test_of_two_solutions_a_plan_finds_the_one_that_longer_horizons_lead_to():
    def fold(m):
        a, b = m.parameter("a", 0), m.parameter("b", 0)
        z, x = m.ar1("z", 0, 1), m.control("x", guess=0.1)
        m.equation("price", x == 0.1 + (a * z**2 + (1 - b * z**2) * x**2).next)

    plan = nlceq_hpc.solve(fold, {"errors.points": 0}).plan
    # x = 0.24 + x² has the roots 0.4 and 0.6, and this start lies near the second.
    start = nlceq_hpc.solve(plan, parameters={"a": 0.45, "b": 0.9})
    found = nlceq_hpc.solve(plan, parameters={"a": 0.14}, start=start)
    assert start.evaluate({"z": 0})["x"] > 0.58
    assert found.evaluate({"z": 0})["x"] == pytest.approx(0.4, rel=1e-9)
