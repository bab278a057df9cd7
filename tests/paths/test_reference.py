"""Both node solvers against solutions from elsewhere."""

from pathlib import Path

import closed_forms
import numpy as np
import pytest

import nlceq_hpc

REFERENCE = Path(__file__).parents[1] / "data" / "reference"
CASES = {
    "multicountry_2_asymmetric_T50": (
        "rbc200",
        {"countries": 2, "gamma": [0.25, 1], "eta": [0.1, 1]},
        1e-8,
    ),
    "multicountry_10_T50": ("rbc200", {"countries": 10}, 1e-8),
    "multicountry_200_T20": ("rbc200", {}, 1e-8),
    "investment_floor_T100": ("investment_floor", {}, 1e-6),
    "food_energy_T200": ("food_energy", {}, 1e-5),
    "nk_zlb_T200": ("nk_zlb", {}, 1e-7),
}
STATES = ("k", "theta", "a", "oil", "pollution", "tipped", "v", "beta")


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
@pytest.mark.parametrize("case", CASES)
def test_period_zero_matches_the_reference(case, solver):
    job, parameters, tolerance = CASES[case]
    header, *rows = (REFERENCE / f"{case}.csv").read_text().splitlines()
    columns = dict(zip(header.split(","), np.loadtxt(rows, delimiter=",").T))
    states = {name: column for name, column in columns.items() if name.split("[")[0] in STATES}
    settings = {"method.solver": solver, "horizon.periods": int(case.rpartition("T")[2])}
    found = nlceq_hpc.solve_paths(job, states, settings, parameters=parameters)
    for name, column in columns.items():
        assert found[name] == pytest.approx(column, abs=tolerance, rel=0), name


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
@pytest.mark.parametrize(
    ("declare", "terminal", "periods"),
    [
        (closed_forms.brock_mirman_valued, "value", 1),
        (closed_forms.brock_mirman_valued, "value", 7),
        (closed_forms.brock_mirman, "manifold", 40),
        (closed_forms.brock_mirman, "steady", 60),
        (closed_forms.brock_mirman_equations, "steady", 60),
    ],
)
def test_log_utility_and_full_depreciation_match_the_closed_form(
    declare, terminal, periods, solver
):
    states = closed_forms.sample(4)
    settings = {"method.solver": solver, "horizon": {"periods": periods, "terminal": terminal}}
    found = nlceq_hpc.solve_paths(declare, states, settings)
    assert found["c"] == pytest.approx(closed_forms.consumption(**states), abs=1e-9)
    if declare is not closed_forms.brock_mirman_equations:
        assert found["value"] == pytest.approx(closed_forms.value(**states), abs=1e-8)


def test_pollution_reaches_its_cap_when_the_paper_says():
    start = {"oil": 1, "pollution": 1, "tipped": 0}
    path = nlceq_hpc.solve_paths("food_energy", start, all_periods=True)
    capped = np.flatnonzero(path["pollution"] > 1.06 - 1e-9)
    assert (capped[0], len(capped)) == (41, 121)


def test_the_zero_bound_binds_for_four_periods_after_a_rise_in_patience():
    with pytest.warns(nlceq_hpc.NlceqWarning, match='no value for "v"'):
        path = nlceq_hpc.solve_paths("nk_zlb", {"beta": 1.03}, all_periods=True)
    assert np.flatnonzero(path["r"] < 1e-10).tolist() == [0, 1, 2, 3]
