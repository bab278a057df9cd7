import warnings

import closed_forms
import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import InputError, NlceqWarning, NumericalError, expect
from nlceq_hpc.jobs import find_job
from nlceq_hpc.paths.node_solver import NodeSolver
from nlceq_hpc.period.period_solver import Implicit
from nlceq_hpc.steady_state.search import steady_state

QUIET = {"errors.points": 0}
short_horizons = pytest.mark.filterwarnings("ignore:the horizon is too short")


@pytest.mark.parametrize(
    ("grid", "tolerance"),
    [
        ({"kind": "smolyak", "level": 5}, 1e-8),
        ({"kind": "smolyak", "level": 4, "rule": "fejer2"}, 1e-7),
        ({"kind": "smolyak", "level": 5, "weights": {"a": 2}}, 1e-5),
        ({"kind": "chebyshev", "degree": 12}, 1e-8),
        ({"kind": "chebyshev", "degree": 12, "fit": "expectations"}, 1e-7),
        ({"kind": "chebyshev", "degree": 12, "fit": ["lam"]}, 1e-7),
        ({"kind": "multilinear", "points": 101}, 1e-5),
        ({"kind": "adaptive", "tolerance": 1e-5}, 1e-5),
        ({"kind": "dimension-adaptive", "tolerance": 1e-8}, 1e-7),
    ],
)
def test_every_grid_matches_the_closed_form(grid, tolerance):
    solution = nlceq_hpc.solve(
        closed_forms.brock_mirman_valued, {"grid": grid, "horizon.periods": 5}
    )
    states = closed_forms.sample()
    found = solution.evaluate(states)
    assert found["c"] == pytest.approx(closed_forms.consumption(**states), abs=tolerance)
    assert found["value"] == pytest.approx(closed_forms.value(**states), abs=100 * tolerance)
    assert solution.summary["errors"]["global"]["max"] < 100 * tolerance


@short_horizons
def test_the_200_country_run_has_the_published_accuracy():
    summary = nlceq_hpc.solve("rbc200", {"errors.points": 100, "errors.draws": 200}).summary
    errors = summary["errors"]
    assert (summary["nodes"], summary["solved_by"]) == (801, {"newton": 801, "ipopt": 0})
    assert 1.2e-3 < errors["equations"]["euler"]["max"] <= 2e-3
    assert 1.4e-2 < errors["global"]["max"] <= 2e-2
    assert max(errors["sources"], key=errors["sources"].get) == "fit"


@pytest.mark.parametrize(
    "job",
    ["growth", "investment_floor", "nk_zlb", "borrowing", "food_energy", "multicountry_floor"],
)
def test_newton_alone_solves_the_bundled_models(job):
    summary = nlceq_hpc.solve(job, QUIET).summary
    assert summary["solved_by"]["newton"] >= 0.99 * summary["nodes"]


def test_a_markov_chain_gets_a_fit_for_each_state():
    solution = nlceq_hpc.solve(closed_forms.markov_tree, {"horizon.periods": 200})
    assert solution.evaluate({"d": closed_forms.DIVIDENDS})["p"] == pytest.approx(
        closed_forms.markov_prices()
    )
    assert solution.summary["errors"]["global"]["max"] < 1e-9
    with pytest.raises(InputError, match="takes only the values 1, 2, 4"):
        solution.evaluate({"d": 3})


def test_time_iteration_prices_the_risk_that_nlceq_leaves_out():
    d = np.linspace(0.8, 1.25, 7)
    settings = {"grid": {"kind": "chebyshev", "degree": 14}, "horizon.periods": 100}
    certain = nlceq_hpc.solve(closed_forms.lucas_tree, settings)
    risky = nlceq_hpc.solve(closed_forms.lucas_tree, settings | {"risk.treatment": "iterate"})
    assert certain.evaluate({"d": d})["p"] == pytest.approx(closed_forms.tree_price(d, 0), rel=1e-5)
    assert risky.evaluate({"d": d})["p"] == pytest.approx(closed_forms.tree_price(d), rel=1e-5)
    assert "risk.treatment" in certain.summary["verdict"]


def test_an_infinite_price_is_an_error():
    def explosive(m):
        """Without risk the price is 10. With it, the discounted sum has no finite mean."""
        z, p = m.ar1("z", 0, 1, domain=(-1, 1)), m.control("p", guess=10)
        m.equation(
            "price", p == 1 + 0.9 * expect(nlceq_hpc.exp(z.next) * nlceq_hpc.sqrt(1e-9 + p.next**2))
        )

    with pytest.raises(NumericalError, match="no solution under these shocks"):
        nlceq_hpc.solve(explosive, {"risk.treatment": "iterate", "grid.degree": 2})


def test_with_risk_the_borrowing_model_has_the_published_moments():
    solution = nlceq_hpc.solve("borrowing_risk", QUIET)
    moments = solution.simulate(1000, histories=400, burn=100).moments["log_c"]
    assert moments["mean"] == pytest.approx(-0.0512, abs=5e-4)
    assert moments["sd"] == pytest.approx(0.0345, rel=0.02)
    assert moments["skewness"] == pytest.approx(-0.24, abs=0.04)


@pytest.mark.parametrize("job", ["nk_zlb_risk", "investment_floor_risk", "rbc10_accurate"])
@pytest.mark.slow
@short_horizons
def test_the_accurate_jobs_meet_their_targets(job):
    errors = nlceq_hpc.solve(job).summary["errors"]
    assert errors["global"]["max"] <= (2e-4 if job == "rbc10_accurate" else 1e-4)


def test_fitted_expectations_keep_constraints_exact():
    settings = {"grid": {"kind": "chebyshev", "degree": 4, "fit": "expectations"}}
    errors = nlceq_hpc.solve("investment_floor", settings).summary["errors"]["equations"]
    assert errors["floor"]["max"] < 1e-12 and errors["slackness"]["max"] < 1e-12
    assert errors["euler"]["max"] > 1e-3


@short_horizons
def test_finding_the_interactions_cuts_the_error_of_unequal_countries_tenfold():
    parameters = {"countries": 20, "gamma": np.linspace(0.25, 0.5, 20)}
    settings = {"errors.points": 100, "errors.approximation_points": 0, "grid.max_nodes": 4000}
    plain = nlceq_hpc.solve("rbc200", settings, parameters=parameters)
    accurate = nlceq_hpc.solve("rbc200_accurate", settings, parameters=parameters)
    assert (
        accurate.summary["errors"]["global"]["max"] < plain.summary["errors"]["global"]["max"] / 10
    )


def test_a_tolerance_is_met_by_raising_what_matters():
    solution = nlceq_hpc.solve(closed_forms.lucas_tree, {"target.tolerance": 1e-6})
    d = np.linspace(0.8, 1.25, 7)
    assert solution.summary["target"]["met"]
    assert solution.job["risk"]["treatment"] == "iterate"
    assert solution.evaluate({"d": d})["p"] == pytest.approx(closed_forms.tree_price(d), rel=1e-5)


def test_a_tolerance_that_the_budget_cannot_reach_is_reported():
    with pytest.warns(NlceqWarning, match="not met.*budget of 2,000 nodes"):
        solution = nlceq_hpc.solve(
            "investment_floor", {"target": {"tolerance": 1e-9, "max_nodes": 2000}}
        )
    assert not solution.summary["target"]["met"]


def test_a_short_horizon_is_noticed():
    with pytest.warns(NlceqWarning, match="horizon is too short"):
        solution = nlceq_hpc.solve("growth", {"horizon": {"periods": 10, "terminal": "steady"}})
    assert "raise horizon.periods" in solution.summary["verdict"]


def test_a_domain_chosen_by_simulation_follows_the_process():
    solution = nlceq_hpc.solve(
        "investment_floor", QUIET | {"domain.simulate": 5000, "grid.points": 21}
    )
    spread = 0.013 / np.sqrt(1 - 0.9**2)
    assert 2.5 * spread < np.log(solution.test.upper[1]) < 5 * spread
    assert solution.test.upper[1] < solution.domain.upper[1] < 1.5


def test_a_default_domain_holds_the_simulation_of_a_dynare_model():
    solution = nlceq_hpc.solve(
        "medium_nk", {"risk.treatment": "none", "horizon.periods": 100, "errors.points": 0}
    )
    errors = nlceq_hpc.measure_errors(
        solution,
        {
            "errors": {
                "sample": "simulation",
                "points": 500,
                "approximation_points": 0,
                "split": False,
            }
        },
    )
    assert errors["outside_domain"] < 0.01
    assert errors["global"]["mean"] < 5e-3


def test_shocks_in_percent_are_named_as_the_cause():
    with warnings.catch_warnings(action="error"), pytest.raises(NlceqWarning, match="percent"):
        nlceq_hpc.solve("world", parameters={"sigma": 1})


def test_a_variable_that_cannot_be_derived_is_named():
    with pytest.raises(InputError, match="add it to grid.fit"):
        nlceq_hpc.solve("nk_zlb", {"grid.fit": ["y"]})


def test_an_earlier_solution_shortens_time_iteration():
    settings = {"risk.treatment": "iterate", "grid.points": 21, "errors.points": 0}
    first = nlceq_hpc.solve("borrowing", settings)
    cold = nlceq_hpc.solve("borrowing", settings, parameters={"sigma": 0.01311})
    warm = nlceq_hpc.solve("borrowing", settings, parameters={"sigma": 0.01311}, start=first)
    assert warm.summary["risk"]["iterations"] < cold.summary["risk"]["iterations"]
    state = {"b": 1.0, "y": 1.02}
    assert warm.evaluate(state)["c"] == pytest.approx(cold.evaluate(state)["c"], abs=1e-6)


def test_time_iteration_converges_on_polynomials_whose_edge_nodes_lead_outside():
    settings = {"risk.treatment": "iterate", "errors.points": 0}
    smooth = nlceq_hpc.solve(
        "investment_floor", settings | {"grid": {"kind": "chebyshev", "degree": 20}}
    )
    even = nlceq_hpc.solve("investment_floor", settings | {"grid.points": 81})
    states = even.test.sample(500, np.random.default_rng(0))
    assert np.abs(smooth.evaluate(states)["c"] / even.evaluate(states)["c"] - 1).mean() < 3e-4


def test_fitted_expectations_keep_to_the_true_root_of_an_adjustment_cost():
    settings = QUIET | {"grid": {"level": 1, "fit": "expectations"}, "horizon.periods": 40}
    solution = nlceq_hpc.solve("medium_nk", settings)
    targets = solution.policy.targets
    # Newton's method alone takes the cubic's false root at 8% of these states.
    states = solution.domain.sample(1500, np.random.default_rng(0))
    paths = NodeSolver(solution.model, 40).solve(states, 2)
    found = targets.complete(states, targets.along(states, paths))
    assert found == pytest.approx(paths.variables[:, 0], rel=1e-7)


def test_a_root_across_a_fold_is_refused():
    def folded(m):
        z, x = m.ar1("z", 0.5, 0.1, domain=(-1, 1)), m.control("x", guess=0)
        m.equation("cubic", x**3 - 3 * x == z)

    model = find_job(folded, {}).model()
    cubic, zero = {0: model.equations[0].residual}, np.zeros(1)
    solver = Implicit(model, steady_state(model), cubic, [], (zero, zero), zero[:0])
    z = np.array([[1.375], [-1.971], [2.5], [-4.0]])  # the branch through zero ends at 2
    assert solver(z, z[:, :0])[:, 0] == pytest.approx([-0.5, 0.9, np.nan, np.nan], nan_ok=True)
