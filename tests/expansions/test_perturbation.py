"""Perturbation against closed forms and published figures."""

import numpy as np
import pytest

from nlceq_hpc import InputError, NlceqWarning, exp, expect, log, maximum, measure_errors, solve
from nlceq_hpc.policies.base import Policy

ALPHA, BETA, RHO, SIGMA = 0.3, 0.95, 0.8, 0.05
MULTICOUNTRY = {"model": {"name": "multicountry"}}
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the domain")


def perturb(job, order=1, logs=False, points=0, more=None, **parameters):
    settings = {"method.name": "perturbation", "errors.points": points}
    settings |= {"perturbation.order": order, "perturbation.logs": logs}
    return solve(job, settings | (more or {}), parameters=parameters)


def brock_mirman(m):
    """The solution is k' = alpha beta a k^alpha."""
    k = m.state("k", guess=0.2)
    a = m.ar1("a", RHO, SIGMA, logs=True)
    c = m.control("c", guess=0.4)
    m.maximize(log(c), discount=BETA)
    m.constraint("lam", c + k.next == a * k**ALPHA)
    m.output("log_c", log(c))


def claim(m):
    """The solution is p = a^rho exp(sigma^2 / 2)."""
    a, p = m.ar1("a", RHO, SIGMA, logs=True), m.control("p")
    m.equation("price", p == expect(a.next))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("logs", [True, ["k", "a", "c"]])
def test_log_linear_model_is_solved_exactly_in_logs(order, logs):
    k, a = np.random.default_rng(0).uniform([0.1, 0.7], [0.3, 1.3], (20, 2)).T
    found = perturb(brock_mirman, order, logs).evaluate({"k": k, "a": a})
    np.testing.assert_allclose(found["k(+1)"], ALPHA * BETA * a * k**ALPHA, rtol=1e-11)
    np.testing.assert_allclose(found["c"], (1 - ALPHA * BETA) * a * k**ALPHA, rtol=1e-11)


def test_second_order_in_levels_is_the_closed_forms_taylor_polynomial():
    rest = (ALPHA * BETA) ** (1 / (1 - ALPHA))
    x, z = np.random.default_rng(1).uniform(-0.2, 0.2, (2, 20))
    found = perturb(brock_mirman, 2).evaluate({"k": rest * (1 + x), "a": 1 + z})
    expected = rest * (1 + ALPHA * x + z + ALPHA * x * z + ALPHA * (ALPHA - 1) * x**2 / 2)
    np.testing.assert_allclose(found["k(+1)"], expected, rtol=1e-11)


def test_risk_term_carries_the_convexity_of_an_exogenous_law():
    a = np.array([0.9, 1.0, 1.2])
    found = perturb(claim, 2, True).evaluate({"a": a})["p"]
    np.testing.assert_allclose(found, a**RHO * np.exp(SIGMA**2 / 2), rtol=1e-12)


def test_moments_are_those_of_the_closed_form():
    moments = perturb(brock_mirman, 2).summary["perturbation"]["moments"]
    # Log consumption is an autoregression with the roots alpha and rho.
    variance = SIGMA**2 * (1 + ALPHA * RHO) / ((1 - ALPHA * RHO) * (1 - ALPHA**2) * (1 - RHO**2))
    c = (1 - ALPHA * BETA) * (ALPHA * BETA) ** (ALPHA / (1 - ALPHA))
    shared = {"autocorrelation": (ALPHA + RHO) / (1 + ALPHA * RHO)}
    assert moments["log_c"] == pytest.approx(
        {"steady_state": np.log(c), "mean": np.log(c), "sd": variance**0.5} | shared, rel=1e-10
    )
    assert moments["c"] == pytest.approx(
        {"steady_state": c, "mean": c * (1 + variance / 2), "sd": c * variance**0.5} | shared,
        rel=1e-10,
    )


def test_pruning_keeps_finite_a_rule_that_explodes_and_gives_its_theoretical_mean(mod):
    text = "var x; varexo e; model; x = 0.8*x(-1) + x(-1)^2 + e; end; shocks; var e = 0.04; end;"
    solution = perturb(mod(text), 2)
    paths = solution.simulate(400, histories=64, burn=50).paths
    x, e = (paths[name][:400] for name in ("x", "e"))
    assert x.max() > 1  # past 0.2, the rule itself never comes back
    mean = 0.04 / (1 - 0.8**2) / (1 - 0.8)
    assert solution.summary["perturbation"]["moments"]["x"]["mean"] == pytest.approx(mean)
    assert paths["x"].mean() == pytest.approx(mean, rel=0.06)

    paths = solution.simulate(50).paths
    linear = second = 0.0
    for x, e in zip(paths["x"], paths["e"]):
        linear, second = 0.8 * linear + e, 0.8 * second + linear**2
        assert x == pytest.approx(linear + second, abs=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_only_what_follows_a_unit_root_lacks_moments(mod, order):
    file = mod(
        """var level change y; varexo e; model; level = level(-1) + change;
        change = 0.5*change(-1) + e; y = 0.5*y(+1) + exp(level); end; shocks; var e = 1e-4; end;"""
    )
    solution = perturb(file, order, points=20)
    moments = solution.summary["perturbation"]["moments"]
    assert moments["y"]["sd"] is None and moments["level"]["mean"] is None
    assert moments["change"]["sd"] == pytest.approx(0.01 / 0.75**0.5)
    assert moments["change"]["mean"] == pytest.approx(0, abs=1e-12)
    assert solution.summary["errors"]["not_finite"] == 0


@pytest.mark.parametrize(
    ("text", "states", "expected"),
    [
        ("var y; model; y = 1 + 0.5*y(+1); end;", np.zeros((1, 0)), 2),
        ("var y; model; y = 0.5*y(-1) + y(-1)^2; end;", [[0.01]], 0.0051),
        ("var y; varexo e; model; y = exp(e); end;", [[0.01]], 1.01005),
    ],
)
def test_model_may_lack_states_shocks_or_leads(mod, text, states, expected):
    assert perturb(mod(text), 2, points=4).evaluate(states)["y"] == pytest.approx(expected)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("logs", [False, True])
def test_tomorrows_variables_at_draws_are_the_rules_own(order, logs):
    policy = perturb(MULTICOUNTRY, order, logs, countries=2).policy
    random = np.random.default_rng(2)
    today = policy(random.uniform(0.9, 1.1, (5, 4)))
    draws = random.uniform(0.9, 1.1, (3, 7, 2))
    found = policy.ahead(today, 0, [4, 1, 2])(slice(1, 4), draws)
    for row in range(3):
        states = np.hstack([np.tile(today[row + 1, policy.model.carried], (7, 1)), draws[row]])
        np.testing.assert_allclose(found[row], policy(states)[:, [4, 1, 2]], rtol=1e-12)


@pytest.mark.parametrize("logs", [False, True])
def test_error_shrinks_with_the_cube_of_the_distance_among_ten_countries(logs):
    def error(width):
        box = {"k": [1 - width, 1 + width], "theta": [1 - width, 1 + width]}
        more = {"domain.test": box, "errors.draws": 4}
        solution = perturb(MULTICOUNTRY, 2, logs, 20, more, countries=10, sigma=0)
        return solution.summary["errors"]["global"]["max"]

    assert error(0.02) / error(0.01) == pytest.approx(8, rel=0.1)


@pytest.mark.parametrize(("order", "largest", "mean"), [(1, 1.1e-2, 1.4e-3), (2, 1.2e-2, 1.2e-3)])
def test_errors_at_the_zero_lower_bound_are_the_published_ones(order, largest, mean):
    """Cai, Judd and Steinbuks, Table 10, where the rate is cut off at zero afterwards."""
    solution = perturb("nk_zlb", order, points=2000)
    # Uncut, the rule meets the published equations and breaks the bound, which must show.
    broken = solution.summary["errors"]["equations"]["static equations"]["max"]
    assert broken == pytest.approx(largest, rel=0.2)
    local, rate = solution.policy, solution.model.position["r"]

    class Floored(Policy):
        def __call__(self, states):
            variables = local(states)
            variables[:, rate] = np.maximum(variables[:, rate], 0)
            return variables

    solution.policy = Floored(local.model, local.steady)
    errors = measure_errors(solution)["equations"]["euler"]
    assert (errors["max"], errors["mean"]) == pytest.approx((largest, mean), rel=0.2)


def test_planner_keeps_the_regime_of_its_steady_state():
    binding = perturb("borrowing", 2).evaluate({"b": [0.9], "y": [1.1]})
    assert (binding["b(+1)"], binding["c"]) == pytest.approx((1.1, 2.2 - 1.05 * 0.9))
    slack = perturb("investment_floor", 2).evaluate({"k": [3.5], "a": [0.8]})
    assert slack["mu"] == pytest.approx(0, abs=1e-12) and slack["i"] < 0.3


def test_steady_state_on_a_kink_is_flagged_and_one_side_is_taken():
    def model(m):
        z, y = m.ar1("z", RHO, SIGMA), m.control("y")
        m.equation("floor", y == maximum(2 * z, exp(z) - 1))

    with pytest.warns(NlceqWarning, match='on a kink of "floor"'):
        assert perturb(model, 2).evaluate({"z": [0.1]})["y"] == pytest.approx(0.105)


def chain(m):
    z, y = m.markov("z", [1, 2], [[0.9, 0.1], [0.1, 0.9]]), m.control("y")
    m.equation("level", y == z)


@pytest.mark.parametrize(
    ("job", "arguments", "message"),
    [
        (chain, {}, 'Markov chain "z"'),
        ("food_energy", {}, "no steady state was found, and perturbation needs one"),
        ("nk_zlb", {"phi_pi": 0.5}, "indeterminacy"),
        ("growth", {"logs": ["theta"]}, '"theta" is 0 in the steady state'),
        ("growth", {"logs": ["lamb"]}, 'did you mean "lam"'),
        ("growth", {"order": 4}, "at most 3"),
        ("rbc200", {"order": 3}, "past the limit of 20,000,000"),
        ("rbc200", {"order": 2}, "past the limit of 50,000,000"),
    ],
)
def test_what_cannot_be_perturbed_is_refused_with_its_cause(job, arguments, message):
    with pytest.raises(InputError, match=message):
        perturb(job, **arguments)
