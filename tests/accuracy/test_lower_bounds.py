"""Lower bounds against closed forms, a general optimiser and published figures."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize

import nlceq_hpc
from nlceq_hpc import InputError, NlceqWarning, expect, log
from nlceq_hpc.accuracy.bounds import lower_bounds as module
from nlceq_hpc.accuracy.bounds.backward_errors import backward_errors
from nlceq_hpc.accuracy.bounds.lower_bounds import lower_bounds
from nlceq_hpc.analysis.simulation import Histories
from nlceq_hpc.cli.main import main
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.jobs import find_job
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.reproduction import error_bounds
from nlceq_hpc.reproduction.registry import exhibit
from nlceq_hpc.steady_state.search import steady_state

ALPHA, BETA = 0.3, 0.95
LINEAR = {"method.name": "perturbation", "errors.points": 0}
rng = np.random.default_rng(0)
STATES = np.column_stack([rng.uniform(0.1, 0.25, 40), rng.uniform(0.9, 1.1, 40)])


def brock_mirman(form, chain=False):
    """Log utility and full depreciation: the share alpha beta of output is saved."""

    def model(m):
        beta = m.parameter("beta", BETA)
        k = m.state("k", guess=0.17)
        if chain:
            a = m.markov("a", [0.9, 1, 1.1], [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0, 1]])
        else:
            a = m.ar1("a", 0.9, 0.02, logs=True)
        c = m.control("c", guess=0.4)
        payoff = (ALPHA * a * k ** (ALPHA - 1) / c).next
        if form == "planner":
            m.maximize(log(c), discount=beta)
            m.constraint("lam", c + k.next == a * k**ALPHA)
        elif form == "plain":
            m.equation("euler", 1 / c == beta * payoff)
            m.equation("budget", c + k.next == a * k**ALPHA)
        else:
            m.equation("euler", 1000 * log(c) == -1000 * log(beta * expect(payoff)))
            m.equation("budget", ((c + k.next) / a) ** (1 / ALPHA) == k)

    return find_job(model, {}).model()


class Rule(Policy):
    """Gives the named variables by formulas, and the rest their steady values."""

    def __init__(self, model, formulas):
        super().__init__(model, steady_state(model))
        self.formulas = formulas

    def __call__(self, states):
        variables = np.tile(self.steady.variables, (len(states), 1))
        for name, values in self.formulas(*states.T).items():
            variables[:, self.model.position[name]] = values
        return variables


def distorted(size):
    def formulas(k, a):
        y = a * k**ALPHA
        eaten = (1 - ALPHA * BETA) * y * (1 + size * np.sin(30 * k + 9 * a))
        return {"c": eaten, "k(+1)": ALPHA * BETA * y * (1 + size * np.cos(20 * k * a))}

    return formulas


def bounds(model, formulas, states=STATES, **options):
    return lower_bounds(Rule(model, formulas), states, quadrature(model, nodes=5), **options)


def tomorrow(a):
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    return a**0.9 * np.exp(0.02 * nodes), weights / weights.sum()


@pytest.mark.parametrize("chain", [False, True])
def test_the_exact_solution_has_no_error(chain):
    states = np.column_stack([STATES[:, 0], np.resize([0.9, 1, 1.1], 40)])
    model = brock_mirman("planner", chain)
    assert bounds(model, distorted(0), states).norm.max() < 1e-13
    assert bounds(model, distorted(1e-3), states).norm.min() > 1e-5


@pytest.mark.parametrize("size", [1e-7, 1e-3, 0.1])
def test_the_bound_never_exceeds_the_true_error(size):
    rough, true = distorted(size), distorted(0)
    found = bounds(brock_mirman("planner"), rough)
    for (k, a), norm in zip(STATES, found.norm):
        ours, best, later = rough(k, a), true(k, a), tomorrow(a)[0]
        errors = [best[name] / ours[name] - 1 for name in ours]
        errors += [*(true(best["k(+1)"], later)["c"] / rough(ours["k(+1)"], later)["c"] - 1)]
        assert 0 < norm <= np.linalg.norm(errors)


@pytest.mark.parametrize("form", ["planner", "rewritten"])
def test_rewriting_the_equations_does_not_change_the_bound(form):
    plain, other = (bounds(brock_mirman(name), distorted(0.02)) for name in ("plain", form))
    assert other.names == plain.names == ["k(+1)", "c"]
    np.testing.assert_allclose(other.deltas, plain.deltas, atol=1e-7, equal_nan=False)
    np.testing.assert_allclose(other.norm, plain.norm, rtol=1e-8)


def least_norm(constraints, weights):
    found = minimize(
        lambda x: weights @ x**2,
        np.zeros(len(weights)),
        jac="3-point",  # for the constraints too: one-sided differences keep it from settling
        method="SLSQP",
        constraints=constraints,
        options={"ftol": 1e-13},
    )
    assert found.success
    return np.sqrt(found.fun), found.x


@pytest.mark.parametrize("weight", [1, 25])
def test_a_general_optimiser_finds_the_same_changes(weight):
    rough = distorted(0.03)
    found = bounds(brock_mirman("planner"), rough, STATES[:4], weights={"c": weight})
    for (k, a), norm, deltas in zip(STATES, found.norm, found.deltas):
        today, (later, chances) = rough(k, a), tomorrow(a)

        def equations(x, k=k, a=a, today=today, later=later, chances=chances):
            saved, c = today["k(+1)"] * (1 + x[0]), today["c"] * (1 + x[1])
            eaten = rough(today["k(+1)"], later)["c"] * (1 + x[2:])
            payoff = chances @ (ALPHA * later * saved ** (ALPHA - 1) / eaten)
            return [BETA * c * payoff - 1, c + saved - a * k**ALPHA]

        size, x = least_norm({"type": "eq", "fun": equations}, np.array([1, *[weight] * 6]))
        assert norm == pytest.approx(size, rel=1e-6)
        np.testing.assert_allclose(deltas, x[:2], atol=1e-6)


def test_the_linearised_bound_differs_at_second_order():
    model, gaps = brock_mirman("plain"), []
    for size in (1e-3, 1e-4):
        exact, linear = (bounds(model, distorted(size), exact=e).norm for e in (True, False))
        gaps.append(np.abs(exact - linear).max())
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.1)


def test_the_nearest_side_of_a_borrowing_limit_is_found():
    def rough(b, y):
        return {"b(+1)": y * (0.995 + 0.01 * np.sin(90 * b)), "c": 2 * y - 1.05 * b, "mu": 0.01}

    model = find_job("borrowing", {}).model()
    states = np.column_stack([np.linspace(0.97, 1.03, 16), np.resize([0.98, 1, 1.03], 16)])
    found, winners = bounds(model, rough, states), set()
    nodes, chances = np.polynomial.hermite_e.hermegauss(5)
    for (b, y), norm in zip(states, found.norm):
        today = rough(b, y)
        later = rough(today["b(+1)"], y**0.9 * np.exp(0.0131 * nodes))["c"]

        def parts(x, b=b, y=y, today=today, later=later):
            debt, c = today["b(+1)"] * (1 + x[0]), today["c"] * (1 + x[1])
            wedge = 1 / c - 0.945 * 1.05 * chances @ (1 / (later * (1 + x[2:]))) / chances.sum()
            return np.array([c + 1.05 * b - y - debt, wedge, y - debt])

        sizes = [
            least_norm(
                [
                    {"type": "eq", "fun": lambda x, tight=tight: parts(x)[[0, tight]]},
                    {"type": "ineq", "fun": lambda x, tight=tight: parts(x)[3 - tight]},
                ],
                np.ones(7),
            )[0]
            for tight in (1, 2)
        ]
        winners.add(np.sign(round(sizes[0] - sizes[1], 6)))
        assert norm == pytest.approx(min(sizes), rel=1e-5)
    assert winners >= {-1, 1}


def floors(count):
    def model(m):
        j, z = m.index("goods", count), m.ar1("z", 0.5, 0.1)
        x = m.control("x", over=j, guess=2)
        m.equation("floor", x == nlceq_hpc.maximum(1, 2 * x - 2 + z))

    return find_job(model, {}).model()


@pytest.mark.parametrize("count", [2, 9])
def test_each_kink_gets_its_nearest_solution(count):
    # With z = 0.5 the solutions are x = 1 and x = 1.5, and the kink is at x = 1.25.
    def rough(z):
        return {f"x[{j + 1}]": 1.1 if j else 1.4 for j in range(count)}

    found = bounds(floors(count), rough, np.array([[0.5]]))
    np.testing.assert_allclose(found.deltas[0], [1.5 / 1.4 - 1] + [1 / 1.1 - 1] * (count - 1))
    assert found.summary()["every_branch"] == (count == 2)


def test_crossing_near_kinks_finds_what_trying_every_branch_does(monkeypatch):
    rough = {"errors.points": 0, "grid.level": 2, "grid.fit": "all"}
    solution = nlceq_hpc.solve("multicountry_floor", rough, parameters={"countries": 3})
    options = {"settings": {"errors.points": 100}, "sample": "sobol", "box": "test"}
    every = nlceq_hpc.lower_bounds(solution, **options)
    monkeypatch.setattr(module, "MAX_ENUMERATED_KINKS", 0)
    near = nlceq_hpc.lower_bounds(solution, **options)
    assert every.every_branch and not near.every_branch
    np.testing.assert_allclose(near.norm, every.norm, rtol=1e-5, equal_nan=False)


def test_a_variable_whose_steady_state_is_zero_has_an_error_relative_to_its_spread():
    def model(m):
        z = m.ar1("z", 0.5, 0.1)
        m.equation("gap", m.control("x", guess=0) == z)

    found = bounds(find_job(model, {}).model(), lambda z: {"x": 0 * z}, np.array([[0.0], [0.02]]))
    np.testing.assert_allclose(found.deltas[:, 0], [0, 0.02 / (0.1 / 0.75**0.5)], atol=1e-14)


@pytest.mark.parametrize("exact", [True, False])
def test_points_without_a_bound_are_counted_and_left_out(exact):
    def broken(k, a):
        found = distorted(1e-3)(k, a)
        return found | {"k(+1)": np.where(k == STATES[3, 0], -1.0, found["k(+1)"])}

    model = brock_mirman("planner")
    with np.errstate(invalid="ignore"):
        found = bounds(model, broken, exact=exact)
    summary = json.loads(json.dumps(found.summary(), allow_nan=False))
    assert (summary["failed"], summary["points"]) == (1, 40) and np.isnan(found.deltas[3]).all()
    others = bounds(model, distorted(1e-3), np.delete(STATES, 3, axis=0), exact=exact).summary()
    assert summary["mean"] == pytest.approx(others["mean"])


def test_an_equation_with_no_solution_gives_no_bound():
    def model(m):
        z = m.ar1("z", 0.5, 0.1, mean=1)
        m.equation("root", m.control("x") ** 2 == z)

    found = bounds(find_job(model, {}).model(), lambda z: {"x": 1.3}, np.array([[-1.0], [1.0]]))
    np.testing.assert_allclose(found.norm, [np.nan, 1 - 1 / 1.3])


def test_the_backward_error_recovers_the_discount_factor_that_a_rule_was_made_for():
    def patient(k, a):
        return {"c": (1 - ALPHA * 0.97) * a * k**ALPHA, "k(+1)": ALPHA * 0.97 * a * k**ALPHA}

    model = brock_mirman("planner")
    found = backward_errors(Rule(model, patient), STATES, quadrature(model), ["beta"])
    assert found.pairs == [("beta", "optimality of k(+1)")]
    np.testing.assert_allclose(found.implied, 0.97, rtol=1e-12)


@pytest.fixture(scope="module")
def growth():
    return nlceq_hpc.solve("growth", LINEAR)


def test_boxes_hold_the_simulation_or_the_test_domain(growth):
    def points(**options):
        return nlceq_hpc.lower_bounds(growth, {"errors.points": 105}, **options).states

    visited, grid, sobol = points(), points(sample="tensor"), points(sample="sobol", box="test")
    assert (len(visited), len(grid), len(sobol)) == (105, 100, 105)
    np.testing.assert_allclose([grid.min(0), grid.max(0)], [visited.min(0), visited.max(0)])
    assert growth.test.contains(sobol).all()
    assert (np.ptp(sobol, axis=0) > 1.9 * growth.test.radius).all()
    assert points(sample={"k": [0.9], "theta": [0.1]}).tolist() == [[0.9, 0.1]]


def test_workers_give_the_same_bounds(growth):
    options = {"settings": {"errors.points": 4500}, "sample": "tensor", "box": "test"}
    one, two = (nlceq_hpc.lower_bounds(growth, workers=n, **options) for n in (1, 2))
    np.testing.assert_array_equal(one.deltas, two.deltas)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {"c": 0}}, 'weight of "c"'),
        ({"weights": {"c": float("nan")}}, 'weight of "c"'),
        ({"weights": {"cc": 2}}, 'unknown variable "cc"'),
        ({"weights": {"lam": 2}}, '"lam" takes no weight'),
        ({"backward": ["betta"]}, 'did you mean "beta"'),
        ({"backward": ["sigma"]}, "no backward error"),
        ({"sample": "halton"}, "halton"),
        ({"box": "test"}, "needs the sample"),
        ({"settings": {"grid.level": 2}}, "only the settings"),
        ({"settings": {"errors.points": 0}}, "1 or more"),
        ({"settings": {"errors.points": 3}, "sample": "tensor"}, "sobol"),
    ],
)
def test_bad_requests_are_refused(growth, options, message):
    with pytest.raises(InputError, match=message):
        nlceq_hpc.lower_bounds(growth, **options)


@pytest.mark.parametrize("limit", ["MAX_EQUATIONS", "MAX_POINT_NUMBERS"])
def test_a_problem_past_a_limit_is_refused(growth, monkeypatch, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match="at most 2 equations|limit of 2 numbers"):
        nlceq_hpc.lower_bounds(growth)


def test_monte_carlo_expectations_get_a_warning(growth):
    with pytest.warns(NlceqWarning, match="overstate"):
        nlceq_hpc.lower_bounds(growth, {"errors.rule": "monte-carlo", "errors.points": 5})


def test_the_command_prints_what_python_returns(growth, tmp_path, capsys):
    growth.save(tmp_path / "solution.h5")
    words = ["bounds", str(tmp_path), "--weight", "c=4", "--backward", "d", "--linearised"]
    assert main([*words, "--json"]) == 0
    expected = nlceq_hpc.lower_bounds(growth, weights={"c": 4}, backward=["d"], exact=False)
    assert json.loads(capsys.readouterr().out) == expected.summary()
    assert main(words) == 0
    assert f"at least {expected.norm.max():.1e}" in capsys.readouterr().out
    assert main([*words, "--weight", "c"]) == 2


def test_second_order_lowers_the_new_keynesian_bound():
    found = [
        nlceq_hpc.lower_bounds(
            nlceq_hpc.solve("medium_nk", LINEAR | {"perturbation.order": order}),
            {"errors.points": 200},
        ).summary()
        for order in (1, 2)
    ]
    assert found[0]["failed"] == found[1]["failed"] == 0
    assert found[1]["norm"]["mean"] < found[0]["norm"]["mean"] / 3


MISSED = pytest.mark.xfail(strict=True, reason="0.56 above the paper's history: see the last test")
ROWS = [
    pytest.param(
        table, row, marks=[pytest.mark.slow] * (row != 2) + [MISSED] * ((table, row) == ("jmm1", 3))
    )
    for table, count in (("jmm1", 12), ("jmm3", 6))
    for row in range(count)
]


@pytest.mark.parametrize(("table", "row"), ROWS)
def test_the_growth_model_matches_judd_maliar_and_maliar(table, row):
    chosen = exhibit(table).rows[row]
    gaps = np.abs(np.subtract(chosen.compute(Work()), chosen.published))
    assert (gaps <= [0.3, 0.5, 0.3, 0.5]).all()


@pytest.mark.slow
def test_the_missed_bound_is_met_on_a_history_with_the_published_residual():
    linear, solution = (
        error_bounds._perturbed("growth", n, {"gamma": 0.1}, Work()) for n in (1, 2)
    )
    histories = Histories(linear.policy, linear.starting_state(), 10_000, 200).run(100, Work())[0]
    draws = quadrature(solution.model, nodes=10)
    largest = [error_bounds._residuals(solution.policy, x, draws, Work())[1] for x in histories]
    alike = histories[np.abs(np.subtract(largest, exhibit("jmm3").rows[3].published[1])).argmin()]
    found = error_bounds._bounds(solution.policy, alike, draws, Work())
    assert found == pytest.approx(exhibit("jmm1").rows[3].published, abs=0.25)
