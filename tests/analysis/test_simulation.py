import closed_forms
import numpy as np
import pytest
from scipy.stats import norm

import nlceq_hpc
from nlceq_hpc import NlceqWarning, maximum


def censored(m):
    z = m.ar1("z", 0.6, 0.8, mean=0.5, domain=(-6, 7))
    m.equation("floor", m.control("x") == maximum(0, z))


@pytest.fixture(scope="module")
def solution():
    return nlceq_hpc.solve(censored, {"grid.points": 27, "errors.points": 0})


def test_moments_and_binding_shares_match_the_normal_distribution(solution):
    simulation = solution.simulate(500, histories=400, burn=20)
    z = simulation.moments["z"]
    assert [z["mean"], z["sd"], z["autocorrelation"]] == pytest.approx([0.5, 1, 0.6], abs=0.015)
    assert simulation.binding["floor"] == pytest.approx(norm.cdf(-0.5), abs=0.005)
    assert simulation.moments["x"]["mean"] == pytest.approx(
        0.5 * norm.cdf(0.5) + norm.pdf(0.5), abs=0.01
    )


def test_a_history_does_not_depend_on_how_many_there_are(solution):
    few, many = (solution.simulate(20, histories=count, seed=3).paths["z"] for count in (2, 50))
    assert few == pytest.approx(many[:40], abs=1e-14)


def test_impulse_responses_from_a_state_with_and_without_later_shocks(solution):
    plain = solution.irf("z_shock", 1, periods=3, start={"z": -1})
    assert plain["z"] == pytest.approx(0.8 * 0.6 ** np.arange(3))
    assert plain["x"][:2] == pytest.approx([0.4, 0.44])

    def censored_mean(mean):
        return mean * norm.cdf(mean / 0.8) + 0.8 * norm.pdf(mean / 0.8)

    averaged = solution.irf("z_shock", 1, periods=2, start={"z": -1}, histories=4000)
    assert averaged["x"][1] == pytest.approx(censored_mean(0.44) - censored_mean(-0.04), abs=0.01)


def test_leaving_the_domain_warns_with_the_share():
    narrow = nlceq_hpc.solve(
        censored, {"risk.treatment": "none", "domain.fit.z": [-0.5, 1.5], "errors.points": 0}
    )
    with pytest.warns(NlceqWarning, match=r"outside the fitted domain in 3\d\.\d+%"):
        narrow.simulate(500, histories=100)
    with pytest.warns(NlceqWarning, match='1 of 2 points lie outside.*"z"'):
        narrow.evaluate({"z": [0, 2]})


def test_a_chain_visits_its_states_as_often_as_it_should():
    solution = nlceq_hpc.solve(closed_forms.markov_tree, {"errors.points": 0})
    visited = solution.simulate(500, histories=200, burn=50).paths["d"]
    shares = [np.mean(visited == level) for level in closed_forms.DIVIDENDS]
    assert shares == pytest.approx(np.array([8, 4, 3]) / 15, abs=0.015)


@pytest.mark.parametrize("fit", ["all", "expectations"])
def test_tomorrows_states_alone_are_those_of_the_whole_policy(fit):
    settings = {"model.parameters.countries": 3, "grid.fit": fit, "errors.points": 0}
    solution = nlceq_hpc.solve("rbc200", settings)
    policy, states = solution.policy, solution.domain.sample(9, np.random.default_rng(0))
    whole = policy(states)[:, solution.model.carried]
    assert policy.carried(states) == pytest.approx(whole, rel=1e-12)
