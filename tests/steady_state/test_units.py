"""Units never matter: a model in random units gives the same answer, errors and nodes."""

import functools
import itertools
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from nlceq_hpc import exp, maximum, minimum, solve, solve_paths
from nlceq_hpc.accuracy.measures import error_measures
from nlceq_hpc.jobs import find_job
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.expressions import variable
from nlceq_hpc.steady_state.search import steady_state

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
FAULTS = Path(__file__).parent.parent / "data" / "faults"
SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 13))]


def floor(m, limited=True):
    """A planner with a floor on investment, rough guesses and no domain."""
    u = {name: m.parameter(f"unit_{name}", 1) for name in UNITS[floor]}
    k = m.state("k", guess=3 * u["k"])
    a = m.ar1("a", 0.9, 0.013, mean=u["a"], logs=True)
    c, i = m.control("c", guess=u["c"]), m.control("i", guess=0.3 * u["i"])
    y = a / u["a"] * k**0.33 / u["k"] ** 0.33
    m.maximize(-u["utility"] * u["c"] / c, discount=0.96)
    m.law(k, 0.9 * k + i / u["i"] * u["k"])
    m.constraint("lam", u["goods"] * (c / u["c"] + i / u["i"]) == u["goods"] * y)
    if limited:
        m.constraint("mu", u["limit"] * i / u["i"] >= u["limit"] * 0.344)


def smooth(m):
    floor(m, limited=False)


def bound(m):
    """An equilibrium in deviations from zero, with a lower bound and a complementarity."""
    u = {name: m.parameter(f"unit_{name}", 1) for name in UNITS[bound]}
    z = m.ar1("z", 0.7, 0.003 * u["z"]) / u["z"]
    b = m.state("b", guess=0) / u["b"]
    x, p, r, tax = (m.control(name, guess=0) / u[name] for name in ("x", "p", "r", "tax"))
    m.equation("demand", u["demand"] * x == u["demand"] * (x.next - r + p.next + z - 0.1 * b))
    m.equation("supply", u["supply"] * p == u["supply"] * (0.99 * p.next + 0.05 * (exp(x) - 1)))
    m.equation("rule", u["rule"] * r == maximum(-0.01 * u["rule"], u["rule"] * (1.5 * p + 0.5 * x)))
    m.equation("debt", u["debt"] * b.next == u["debt"] * (0.6 * b - 0.5 * x - tax))
    m.complementary("ceiling", u["limit"] * b.next <= u["limit"] * 0.01, u["tax"] * tax >= 0)


UNITS = {
    floor: ["k", "a", "c", "i", "utility", "goods", "limit"],
    bound: ["z", "b", "x", "p", "r", "tax", "demand", "supply", "rule", "debt", "limit"],
}
# States at which each constraint binds, and others at which none does.
STATES = {
    floor: {"k": [3.2, 3.6, 4.2, 3.5], "a": [1.05, 1.0, 0.95, 0.93]},
    bound: {"b": [0.0, 0.009, -0.004, 0.005], "z": [0.004, -0.011, -0.012, 0.0]},
}
UNITS[smooth], STATES[smooth] = UNITS[floor], STATES[floor]
JOBS = {
    # With time to spare, no choice depends on the clock.
    "with risk": {"target": {"tolerance": 3e-2, "seconds": 1e6}},
    "fixed grid": {"grid": {"kind": "multilinear", "points": 9}},
    "expectations": {"grid": {"kind": "chebyshev", "degree": 4, "fit": "expectations"}},
    "adaptive": {"grid": {"kind": "adaptive", "tolerance": 1e-2, "max_nodes": 3000}},
    "perturbation": {"method.name": "perturbation", "perturbation.order": 2},
    "piecewise-linear": {"method.name": "piecewise-linear"},
}


def drawn(model, seed):
    """Seed 0 is the model's own units."""
    powers = np.random.default_rng(seed).uniform(-12, 12, len(UNITS[model])) * bool(seed)
    units = defaultdict(lambda: 1.0, zip(UNITS[model], 10**powers))
    parameters = {f"unit_{name}": unit for name, unit in units.items()}
    units["lam"], units["mu"] = (units["utility"] / units[name] for name in ("goods", "limit"))
    units["k.shadow"], units["value"] = units["utility"] / units["k"], units["utility"]
    return units, parameters


def states_in(model, units):
    return {name: units[name] * np.array(column) for name, column in STATES[model].items()}


def plain(table, units):
    names = [name for name in table.names if name not in ("row", "period")]
    return np.column_stack([table[name] / units[name.removesuffix("(+1)")] for name in names])


@functools.cache
def paths(model, seed, solver):
    units, parameters = drawn(model, seed)
    settings = {"method.solver": solver, "horizon.periods": 30}
    table = solve_paths(
        model, states_in(model, units), settings, parameters=parameters, all_periods=True
    )
    return plain(table, units)


@functools.cache
def outcome(model, seed, job):
    units, parameters = drawn(model, seed)
    found = solve(model, JOBS[job] | {"errors.points": 100}, parameters=parameters)
    return plain(found.evaluate(states_in(model, units)), units), found.summary


@pytest.mark.parametrize("seed", range(1, 21))
def test_the_steady_state(seed):
    units, parameters = drawn(floor, seed)
    model = find_job(floor, {"model": {"parameters": parameters}}).model()
    found = dict(zip(model.variable_names, steady_state(model).require("the test").variables))
    k = (0.33 / (1 / 0.96 - 0.9)) ** (1 / 0.67)
    c = k**0.33 - 0.1 * k
    assert found["k(+1)"] / units["k"] == pytest.approx(k, rel=1e-10)
    assert abs(found["lam"]) / units["lam"] == pytest.approx(c**-2, rel=1e-10)
    assert abs(found["mu"]) / units["mu"] < 1e-12


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("model", [floor, bound])
@pytest.mark.parametrize(("solver", "within"), [("newton", 1e-10), ("ipopt", 1e-7)])
def test_paths_and_their_constraints(model, seed, solver, within):
    usual = paths(model, 0, "newton")
    assert paths(model, seed, solver) == pytest.approx(usual, rel=within, abs=within)


def test_the_constraints_bind_at_some_of_the_states_only():
    for model, name, limit in ((floor, "i", 0.344), (bound, "r", -0.01), (bound, "b(+1)", 0.01)):
        binds = np.isclose(solve_paths(model, STATES[model])[name], limit)
        assert binds.any() and not binds.all()


QUICK = [(floor, "fixed grid"), (smooth, "with risk"), *((bound, job) for job in JOBS)]
QUICK.remove((bound, "expectations"))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("model", "job"),
    [
        pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
        for case in itertools.product(UNITS, JOBS)
    ],
)
def test_the_answer_its_errors_and_its_nodes(model, seed, job):
    (usual, expected), (found, summary) = outcome(model, 0, job), outcome(model, seed, job)
    assert found == pytest.approx(usual, rel=1e-7, abs=1e-9)
    assert summary["nodes"] == expected["nodes"]
    for kind, key in itertools.product(("global", "policy"), ("max", "mean")):
        error = expected["errors"][kind][key]
        assert summary["errors"][kind][key] == pytest.approx(error, rel=1e-4, abs=1e-11)
    words = [re.sub(r"\d[\d.e+-]*", "", item["verdict"]) for item in (summary, expected)]
    # With no floor, the two multipliers are one number, and rounding decides which is named.
    assert words[0].replace("k.shadow", "lam") == words[1].replace("k.shadow", "lam")


@pytest.mark.parametrize(("level", "aversion"), [(3, 40), (10, 40), (0.01, 20)])
def test_a_tiny_expectation_gives_the_right_interest_rate(level, aversion):
    z, parameters = np.array([0.05, -0.3]), {"cbar": level, "gam": aversion}
    found = solve_paths(FAULTS / "ez_tiny_expectation.mod", {"z": z}, parameters=parameters)
    assert found["rf"] == pytest.approx(np.exp(-0.1 * z / 1.5) / 0.99, rel=1e-9)


def test_a_tiny_multiplier_is_not_taken_for_zero(nlceq):
    file = FAULTS / "tiny_multiplier.mod"
    checked = nlceq("check", file)
    assert checked.status == 0 and "6.308442e-23" in checked.out
    moved = solve_paths(file, {"k(-1)": [379892.5353815] * 2, "a": [0, 0.01]})["c"]
    assert np.diff(moved) / 1e4 == pytest.approx([0.00576895], rel=1e-5)


def test_an_exact_solution_in_small_units_is_called_accurate():
    summary = solve(FAULTS / "small_units_verdict.mod", {"grid.kind": "chebyshev"}).summary
    assert summary["errors"]["global"]["max"] < 1e-12
    assert summary["verdict"].startswith("Very accurate")


def test_a_small_output_is_refined_as_a_large_one():
    settings = {"grid": {"kind": "adaptive", "tolerance": 1e-2}, "errors.points": 0}
    a, b = np.random.default_rng(0).uniform(-0.07, 0.07, (2, 500))
    true, nodes = np.maximum(0, a + 0.5 * b - 0.03), set()
    for size in (1e-6, 1):
        found = solve(FAULTS / "adaptive_small_output.mod", settings, parameters={"T": size})
        error = np.abs(found.evaluate({"a": a, "b": b})["tiny"] / size - true).max()
        assert error < 2e-2 * true.max()
        nodes.add(found.summary["nodes"])
    assert len(nodes) == 1


@pytest.mark.parametrize("limit", [0.05, 1e12])
def test_a_bound_that_stands_for_none_sets_no_size(limit):
    def capped(m):
        x, y = m.ar1("x", 0.5, 0.1), m.control("y", guess=0)
        m.equation("cap", y == minimum(x + 0.5 * y.next, limit))

    found = solve_paths(capped, {"x": [-0.03, 1e-4, 0.06]})["y"]
    assert found == pytest.approx([-0.04, 1e-4 / 0.75, min(0.08, limit)], rel=1e-9)


def test_a_steep_ramp_does_not_loosen_its_equation():
    def ramped(m):
        x, y = m.ar1("x", 0.5, 0.1), m.control("y", guess=0)
        m.equation("tax", y == x - 0.5 * minimum(maximum(y - 1, 0), 1e-8) / 1e-8)

    assert solve_paths(ramped, {"x": [0.8, 2]})["y"] == pytest.approx([0.8, 1.5], rel=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_moments_of_third_order_and_of_stoch_simul(seed):
    def spreads(seed, order):
        units, parameters = drawn(floor, seed)
        job = {"method.name": "perturbation", "perturbation.order": order, "errors.points": 0}
        found = solve(floor, job, parameters=parameters)
        stored = found.summary["perturbation"]["moments"]
        own = (
            found.stoch_simul(["c", "i"]).own.sd if order == 1 else [stored[n]["sd"] for n in "ci"]
        )
        return np.array(own) / [units["c"], units["i"]]

    for order in (1, 3):
        assert spreads(seed, order) == pytest.approx(spreads(0, order), rel=1e-7)


def test_a_steady_state_on_a_harsh_limit_does_not_hide_errors():
    def saver(m):
        b, c = m.state("b", guess=0), m.control("c", guess=1)
        m.equation("budget", b.next == 1.04 * b + 1 - c)
        mu = m.control("mu", guess=0)
        m.equation("euler", c**-2 == 0.99 * c.next**-2 + mu)
        m.complementary("limit", b.next >= -24.99, mu >= 0)

    model = find_job(saver, {}).model()
    steady = steady_state(model).require("the test")
    euler = next(item for item in error_measures(model, steady) if item.name == "euler")
    values = steady.constants(model) | {variable("c", 0): 1, variable("c", 1): 1, variable("mu"): 0}
    assert evaluate(euler.expressions, values) == pytest.approx([0.01], rel=0.01)
