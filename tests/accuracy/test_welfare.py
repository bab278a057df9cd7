"""Welfare costs against closed forms and published figures."""

import functools

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import InputError, NumericalError, log
from nlceq_hpc.accuracy.welfare.cost import welfare_cost
from nlceq_hpc.accuracy.welfare.feasible import Feasible
from nlceq_hpc.jobs import find_job
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.reproduction.registry import exhibit
from nlceq_hpc.steady_state.search import steady_state

ALPHA, BETA = 0.3, 0.8
BEST = ALPHA * BETA
START = np.array([[0.13, 1.0]])


def brock_mirman(planner=True, gamma=1):
    def model(m):
        k, a = m.state("k", guess=0.13), m.ar1("a", 0.5, 0.05, logs=True)
        c = m.control("c", guess=0.4)
        if planner:
            m.maximize(log(c), discount=m.parameter("beta", BETA))
            m.constraint("lam", c + k.next == a * k**ALPHA)
        else:
            m.equation("euler", 1 / c == BETA * (ALPHA * a * k ** (ALPHA - 1) / c).next)
            m.equation("budget", c + k.next == a * k**ALPHA)
            m.output("u", log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma))

    return find_job(model, {}).model()


class Saver(Policy):
    """Saves a share of output, and claims to eat `boast` times what is left."""

    def __init__(self, model, share, boast=1.0):
        super().__init__(model, steady_state(model))
        self.share, self.boast = share, boast

    def __call__(self, states):
        y = states[:, 1] * states[:, 0] ** ALPHA
        c = (1 - self.share) * y
        return np.column_stack([self.share * y, self.boast * c, 1 / c])[
            :, : len(self.model.variables)
        ]


def closed_form(share):
    def value(s):
        return np.log(1 - s) + BEST / (1 - BEST) * np.log(s)

    return np.expm1(value(BEST) - value(share))


@pytest.mark.parametrize("share", [0.1, BEST * 1.001, 0.5])
def test_a_wrong_saving_rate_costs_what_the_closed_form_says(share):
    model = brock_mirman()
    found = welfare_cost(Saver(model, share), Saver(model, BEST), START, histories=40)
    assert found.cost == pytest.approx(closed_form(share), rel=1e-3)


def test_the_standard_error_is_the_spread_between_seeds():
    class Timid(Saver):
        def __call__(self, states):
            variables = super().__call__(states)
            variables[:, 0] *= states[:, 1] ** -0.3
            return variables

    model = brock_mirman()
    rules = Timid(model, BEST), Saver(model, BEST)
    found = [welfare_cost(*rules, START, histories=60, periods=15, seed=s) for s in range(20)]
    spread = np.std([item.cost for item in found], ddof=1)
    assert 0.6 < np.mean([item.standard_error for item in found]) / spread < 1.6
    # To second order the cost is s / (1 - s)^2 / 2 times the variance of the log saving rate.
    variances = 0.3**2 * 0.05**2 * (1 - 0.25 ** np.arange(15)) / 0.75
    expected = BEST / (1 - BEST) ** 2 / 2 * np.average(variances, weights=BETA ** np.arange(15))
    assert np.mean([item.cost for item in found]) == pytest.approx(expected, rel=0.05)


def test_breaking_the_budget_brings_no_gain():
    model = brock_mirman()
    found = welfare_cost(Saver(model, BEST, boast=1.01), Saver(model, BEST), START, histories=8)
    assert abs(found.cost) < 1e-12


def test_consumption_pays_for_a_broken_floor():
    model = find_job("investment_floor", {}).model()
    steady = steady_state(model)
    place = [model.position[name] for name in ("k(+1)", "c", "i")]
    (k, c, i), wanted = steady.variables[place], np.tile(steady.variables, (2, 1))
    wanted[:, place] += np.outer([-0.1, 0.1], [i, 0, i])
    met = Feasible(model, steady, place[1:2])(np.tile(steady.states(model), (2, 1)), wanted)
    change = np.outer([-0.025, 0.1], [i, -i, i])
    np.testing.assert_allclose(met[:, place], [k, c, i] + change, rtol=1e-4)
    assert met[0, place[2]] == pytest.approx(0.975 * i, rel=1e-12)


def test_an_equilibrium_model_needs_a_named_utility():
    model = brock_mirman(planner=False)
    rules = Saver(model, 0.3), Saver(model, BEST)
    with pytest.raises(InputError, match="no objective"):
        welfare_cost(*rules, START)
    found = welfare_cost(*rules, START, utility="u", discount=BETA, histories=8)
    assert found.cost == pytest.approx(closed_form(0.3), rel=5e-3)


def test_the_subsidy_is_exact_for_a_curved_utility():
    model = brock_mirman(planner=False, gamma=5)
    rules = Saver(model, 0.5), Saver(model, BEST)
    found = welfare_cost(*rules, START, utility="u", discount=BETA, periods=1, histories=4)
    assert found.cost == pytest.approx((1 - BEST) / 0.5 - 1, rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"consumption": "food"}, "name one of c"),
        ({"histories": 1}, "histories"),
        ({"periods": 0}, "periods"),
        ({"discount": 0.9}, "its own objective"),
    ],
)
def test_bad_requests_are_refused(options, message):
    rule = Saver(brock_mirman(), BEST)
    with pytest.raises(InputError, match=message):
        welfare_cost(rule, rule, START, **options)


def test_solutions_of_different_models_are_refused():
    other = nlceq_hpc.solve("growth", {"method.name": "perturbation", "errors.points": 0})
    with pytest.raises(InputError, match="one model"):
        welfare_cost(other.policy, Saver(brock_mirman(), BEST), START)


def test_a_rule_that_leaves_nothing_to_eat_has_no_cost():
    model = brock_mirman()
    with pytest.raises(NumericalError, match="policy has no feasible allocation"):
        welfare_cost(Saver(model, 1.2), Saver(model, BEST), START, histories=4)


def published(table, row, column, miss=None):
    marks = [pytest.mark.xfail(strict=True, reason=miss)] if miss else []
    return pytest.param(table, row, column, marks=marks)


@functools.cache
def recomputed(table, row):
    return exhibit(table).rows[row].compute(Work())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "row", "column"),
    [
        published("giA", 0, 0, "3.4 times the published cost: see the next test"),
        published("giA", 1, 0, "1.6 times the published cost: see the next test"),
        published("giA", 2, 0),
        *(published("giA", row, 2) for row in range(3)),
        *(published("giE", row, column) for row in range(3) for column in (0, 2)),
    ],
)
def test_costs_are_near_those_of_guerrieri_and_iacoviello(table, row, column):
    figure = exhibit(table).rows[row].published[column]
    assert recomputed(table, row)[column] == pytest.approx(figure, rel=0.35)


class SavesTheRest(Policy):
    """Follows a rule's consumption, where `welfare_cost` would follow its saving."""

    def __init__(self, rule):
        super().__init__(rule.model, rule.steady)
        self.rule = rule

    def __call__(self, states):
        chosen, (k, a) = self.rule(states).copy(), states.T
        c, i, mu, saved = (self.model.position[name] for name in ("c", "i", "mu", "k(+1)"))
        output, floor = a * k**0.33, 0.975 * self.steady.variables[i]
        chosen[:, i] = np.where(chosen[:, mu] > 1e-12, floor, (output - chosen[:, c]).clip(floor))
        chosen[:, c], chosen[:, saved] = output - chosen[:, i], 0.9 * k + chosen[:, i]
        return chosen


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "figure"), [(2, 7e-6), (3, 1.13e-4), (5, 9.58e-4)])
def test_a_log_linear_rule_for_consumption_has_the_published_cost(gamma, figure):
    common = {"errors.points": 0, "model.parameters.gamma": gamma}
    best, rule = (
        nlceq_hpc.solve("investment_floor", common | settings)
        for settings in (
            {"risk.treatment": "iterate", "grid.fit": "expectations"},
            {"method.name": "piecewise-linear", "perturbation.logs": True},
        )
    )
    found = welfare_cost(SavesTheRest(rule.policy), best.policy, best.starting_state())
    # A bare 20% leaves no room for sampling error. At gamma = 3 the cost is 19.5% above the published
    # one (8,000 histories, standard error 0.7%), and these 1,000 have a standard error of 2.2%.
    assert abs(100 * found.cost - figure) < 0.2 * figure + 2 * 100 * found.standard_error
    assert found.standard_error < 0.025 * found.cost
