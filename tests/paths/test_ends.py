"""How a path ends: unit roots, short horizons, pegs, and models that never look ahead."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from nlceq_hpc import InputError, NlceqWarning, NumericalError, solve_paths

FAULTS = Path(__file__).parent.parent / "data" / "faults"
GROWTH = """
var c k; parameters s; s = 1;
model; 1/c = 0.99/c(+1)*(0.36*(k/s)^-0.64 + 0.975); c + k = s*(k(-1)/s)^0.36 + 0.975*k(-1); end;
initval; k = 38*s; c = 2.7*s; end;
histval; k(0) = 15*s; end;
perfect_foresight_setup(periods=PERIODS); perfect_foresight_solver;
"""
PEG = """
var x p i; varexo e;
model(linear); x = x(+1) - (i - p(+1)); p = 0.99*p(+1) + 0.05*x; i = e; end;
shocks; var e; periods 1:8; values -0.01; end;
perfect_foresight_setup(periods=30); perfect_foresight_solver;
"""


def quiet_path(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", NlceqWarning)
        return solve_paths(*arguments, all_periods=True, **options)


def test_with_a_unit_root_a_windfall_is_consumed_for_ever():
    path = quiet_path(FAULTS / "unit_root_debt.mod")
    assert path["c"] == pytest.approx(np.full(300, 1 + 0.04 / 1.04), rel=1e-9)
    assert path["b"] == pytest.approx(np.full(300, 1 / 1.04), rel=1e-6)


def test_a_unit_root_that_is_pinned_on_request_gets_a_warning():
    with pytest.warns(NlceqWarning, match='not come to rest after its 300 periods: "c" is heading'):
        path = solve_paths(FAULTS / "unit_root_debt.mod", None, {"horizon.terminal": "steady"})
    assert path["c"] == pytest.approx([1])


def test_a_unit_root_that_feeds_nothing_back_leaves_the_end_as_in_dynare(nlceq, mod):
    text = PEG.replace("p i;", "p i P;").replace("i = e;", "i = 1.5*p + e; P = P(-1) + p;")
    outcome = nlceq("path", mod(text), "--all-periods")
    assert outcome.column("P")[-1] == pytest.approx(sum(outcome.column("p")))
    assert "manifold" not in outcome.err and "rest" not in outcome.err


@pytest.mark.parametrize("terminal", ["auto", "manifold"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_path_that_is_cut_short_gets_a_warning_in_any_units(mod, terminal, unit):
    options = {"settings": {"horizon.terminal": terminal}, "parameters": {"s": unit}}
    with pytest.warns(NlceqWarning, match="has not come to rest after its 10 periods"):
        solve_paths(mod(GROWTH.replace("PERIODS", "10")), **options)
    path = quiet_path(mod(GROWTH.replace("PERIODS", "400")), **options)
    assert path["k"][-1] / unit == pytest.approx((0.36 / (1 / 0.99 - 0.975)) ** (1 / 0.64), 1e-4)


def test_a_peg_is_solved_back_from_its_end(nlceq, mod):
    x, p = np.zeros((2, 31))
    for t in range(7, -1, -1):
        x[t] = x[t + 1] + 0.01 + p[t + 1]
        p[t] = 0.99 * p[t + 1] + 0.05 * x[t]
    outcome = nlceq("path", mod(PEG), "--all-periods")
    assert outcome.column("x") == pytest.approx(x[:30], abs=1e-12)
    assert "indeterminacy" in outcome.err and "the path depends on its end" in outcome.err
    assert nlceq("check", mod(PEG)).status == 0
    with pytest.raises(InputError, match="indeterminacy"):
        solve_paths(mod(PEG), None, {"horizon.terminal": "manifold"})


def test_an_epidemic_is_simulated_forward(nlceq):
    rows = [(0.999, 0.001, 0.0)]
    for _ in range(150):
        s, i, r = rows[-1]
        rows.append((s - 0.5 * s * i, i + 0.5 * s * i - 0.2 * i, r + 0.2 * i))
    path = quiet_path(FAULTS / "sir_backward.mod")
    found = np.column_stack([path[name] for name in "SIR"])
    assert found == pytest.approx(np.array(rows[1:]), rel=1e-8)
    assert nlceq("check", FAULTS / "sir_backward.mod").status == 0


def test_growth_without_end_needs_no_steady_state(mod):
    text = """
    var k y t; varexo e;
    model; y = sqrt(k(-1))*1.2^t*exp(e); k = 0.2*y + 0.9*k(-1); t = t(-1) + 1; end;
    initval; k = 1; y = 1; end;
    """
    start = {"k(-1)": [1.0, 50.0], "t(-1)": [0.0, 3.0], "e": [0.0, 0.0]}
    path = quiet_path(mod(text), start, shocks={"e": [0, 0, 0.1]})
    k, t = np.array(start["k(-1)"]), np.array(start["t(-1)"])
    for period in range(102):
        t = t + 1
        k = 0.2 * np.sqrt(k) * 1.2**t * np.exp(0.1 * (period == 2)) + 0.9 * k
    assert k.min() > 1e15
    assert path["k"].reshape(2, -1)[:, -1] == pytest.approx(k, rel=1e-8)


def test_a_forward_simulation_names_the_period_that_has_no_solution(mod):
    text = "var x y; model; x = x(-1) - 1; y = log(x); end; initval; x = 3.5; end;"
    with pytest.raises(NumericalError, match="stops at period 3"):
        solve_paths(mod(text), {"x(-1)": [3.5]}, all_periods=True)


def test_a_drifting_price_level_is_blamed_on_its_own_equation(nlceq):
    outcome = nlceq("check", FAULTS / "drifting_price_level.mod")
    assert outcome.status == 2
    assert '"equation_4"' in outcome.err and '"P", which drifts' in outcome.err
