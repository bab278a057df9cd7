"""A figure that does not exist is not given, and those beside it are right."""

from pathlib import Path

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import NlceqWarning, NumericalError

FAULTS = Path(__file__).parents[1] / "data" / "faults"
CYCLE = "1.2*s(-1) - s(-2)"
SMALL = {"histories": 300}

pytestmark = pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")


def solved(source, order):
    """Order 0 is the default, global method."""
    local = {"method.name": "perturbation", "perturbation.order": order, "errors.points": 0}
    return nlceq_hpc.solve(source, local if order else {"errors.points": 20})


def linear(equations, names):
    return f"var {names}; varexo e; model; {equations}; end; shocks; var e; stderr 0.01; end;"


@pytest.mark.parametrize(
    ("lags", "order"),
    [("-s(-1)", 0), ("-s(-1)", 1), (CYCLE, 1), pytest.param(CYCLE, 0, marks=pytest.mark.slow)],
)
def test_a_root_elsewhere_on_the_unit_circle_has_no_moments(mod, lags, order):
    solution = solved(mod(linear(f"s = {lags} + e; ds = s - ({lags})", "s ds")), order)
    found = solution.ergodic(**SMALL)
    assert "s" in found.unsettled and np.isnan(found.moments["s"]["sd"])
    assert found.moments["ds"]["sd"] == pytest.approx(0.01, rel=0.01)
    assert found.moments["ds"]["autocorrelation"] == pytest.approx(0, abs=0.02)
    if order:  # the HP filter removes only a root of one
        sd = solution.stoch_simul(options={"hp_filter": 1600, "irf": 0}).own.sd
        assert np.isnan(sd[0]) and sd[1] == pytest.approx(0.0096, abs=1e-4)


def test_a_season_has_moments():
    def seasonal(m):
        d, z = m.markov("d", [1, 3], [[0, 1], [1, 0]]), m.ar1("z", 0.5, 0.01)
        m.equation("y", m.control("y") == d + z)

    found = solved(seasonal, 0).ergodic(histories=50, periods=129)
    assert not found.unsettled and found.burn < 100
    assert (found.moments["y"]["mean"], found.moments["y"]["sd"]) == pytest.approx((2, 1), abs=1e-3)


@pytest.mark.parametrize("order", [0, 2, 3])
def test_welfare_under_a_random_walk_rests_where_it_starts(order):
    solution = solved(FAULTS / "random_walk_welfare.mod", order)
    rest, found = solution.stochastic_steady_state(), solution.ergodic(histories=1500)
    assert (rest["c"], rest["W"]) == pytest.approx((1, -1 / (1 - 0.95 * np.exp(2e-4))), abs=1e-3)
    assert np.isnan([*found.moments["W"].values(), found.moments["c"]["mean"]]).all()
    assert found.moments["g"]["sd"] == pytest.approx(0.02, rel=0.02)
    if order:
        assert solution.stoch_simul().own.sd == pytest.approx([np.nan, 0.02, np.nan], nan_ok=True)


@pytest.mark.parametrize("order", [pytest.param(0, marks=pytest.mark.slow), 2])
def test_a_faint_or_indirect_dependence_on_a_unit_root_is_found(mod, order):
    text = linear("p = p(-1) + e; x = 0.5*x(-1) + e; y = x + 1e-5*p; v = x*p", "p x y v")
    found = solved(mod(text), order).ergodic(histories=1500)
    assert set("pyv") <= set(found.unsettled) and "x" not in found.unsettled
    assert found.moments["x"]["sd"] == pytest.approx(0.01 / 0.75**0.5, rel=0.02)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_constant_has_no_correlations_or_shares(mod, order):
    text = (FAULTS / "constant_variables.mod").read_text().replace("var y", "var gap y")
    solution = solved(mod(text.replace("model;", "model; gap = y - c - k;")), order)
    options = {"irf": 2, "conditional_variance_decomposition": [1]}
    found = solution.stoch_simul(["y", "gap", "s", "n"][: 2 if order == 2 else 4], options=options)
    for figures in (found.own, found.first_order):
        assert figures.sd[0] == pytest.approx(0.0067, abs=1e-4) and not figures.sd[1:].any()
        assert figures.mean[2:] == pytest.approx([0.342, 0.327198][: len(figures.sd) - 2], abs=1e-6)
        for table in (figures.correlations[0], figures.decomposition):
            assert np.isnan(table[1:]).all()
        assert np.isnan(figures.conditional_decomposition((1,))[1:]).all()
    for moments in (solution.ergodic(histories=20).moments, solution.simulate(50).moments):
        assert moments["gap"]["sd"] == 0 and np.isnan(moments["gap"]["autocorrelation"])


def test_absorbing_states_are_named_as_the_cause():
    solution = solved(FAULTS / "two_absorbing.py", 0)
    with pytest.warns(
        NlceqWarning, match='"d", "p": the Markov chain "d" has two absorbing states'
    ):
        found = solution.ergodic(**SMALL)
    assert "depends on the start" in repr(found) and "unit root" not in repr(found)
    assert found.moments["z"]["sd"] == pytest.approx(0.01 / 0.75**0.5, rel=0.01)
    assert np.isnan(found.stochastic_steady_state["p"])
    assert found.stochastic_steady_state["z"] == pytest.approx(0)


@pytest.mark.parametrize(
    ("transition", "cause"),
    [
        (np.kron(np.eye(2), np.full((2, 2), 0.5)), "two closed sets of states"),
        pytest.param(np.eye(4), "4 absorbing states", marks=pytest.mark.slow),
        ([[0.5, 0.5, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1]], None),
    ],
)
def test_only_a_chain_with_several_ends_has_no_long_run(transition, cause):
    def model(m):
        d = m.markov("d", [1, 3, 2, 4], transition)
        m.equation("p", m.control("p") == 2 * d)

    solution = solved(model, 0)
    if cause:
        with pytest.raises(NumericalError, match=f'"d" has {cause}'):
            solution.ergodic(**SMALL)
    else:
        assert solution.ergodic(**SMALL).moments["p"]["mean"] == pytest.approx(8)
