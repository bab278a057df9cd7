"""Perturbation rules and OccBin paths, against the numbers of Dynare 5.3."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

from nlceq_hpc import solve
from nlceq_hpc.expansions.derivatives import Expansion
from nlceq_hpc.expansions.kinks import resting_values
from nlceq_hpc.model.expressions import symbol
from nlceq_hpc.paths.scenarios import struck

TESTS = Path(__file__).parents[1]
REFERENCE = {p.stem: json.loads(p.read_text()) for p in TESTS.glob("dynare/reference/*.json")}


def solved(name, method, order=1):
    job = name if name in ("world", "medium_nk") else TESTS / "dynare" / "models" / f"{name}.mod"
    settings = {"method.name": method, "perturbation.order": order, "errors.points": 0}
    return solve(job, settings | ({"model.defines.N": 2} if name == "world" else {})).policy


def earlier(name):
    """`a` becomes `a(-1)`, and `a(-1)` becomes `a(-2)`."""
    stem, lag = re.fullmatch(r"(.*?)(?:\(-(\d+)\))?", name).groups()
    return f"{stem}(-{int(lag or 0) + 1})"


def in_dynares_terms(policy, columns):
    """Return each variable's slopes and Hessian by Dynare's lagged states and shocks, and risk."""
    model = policy.model
    columns = [re.sub(r"AUX_EXPECT_LAG\w+", "_expected1", name) for name in columns]

    def picks(names):
        rows = [[name == column for column in columns] for name in names]
        return np.array(rows, dtype=float).reshape(len(names), len(columns))

    exogenous = [state.name for state in model.exogenous_states]
    moves = picks([earlier(name) for name in exogenous]), picks(model.shocks)
    laws = Expansion(
        [state.law for state in model.exogenous_states],
        exogenous,
        [model.dated_exogenous(0), [symbol("shock", name) for name in model.shocks]],
        resting_values(model),
    )
    first = len(model.carried)
    z_slopes = np.hstack(laws.slopes) @ np.vstack(moves)
    z_hessians = np.array(list(laws.curvatures(*moves)))
    by_column = np.vstack([picks(model.state_names[:first]), z_slopes])
    slopes = np.vstack([policy.rule @ by_column, z_slopes])
    hessians = np.tensordot(policy.rule[:, first:], z_hessians, 1)
    if policy.curvature is not None:
        hessians += by_column.T @ policy.curvature @ by_column
    risk = np.r_[policy.risk, np.zeros(len(exogenous))]
    terms = zip(slopes, np.concatenate([hessians, z_hessians]), risk)
    return dict(zip(model.variable_names + exogenous, terms))


@pytest.mark.parametrize("name", sorted(n for n in REFERENCE if "rules" in REFERENCE[n]))
def test_rules_are_dynares(name):
    expected, rules = REFERENCE[name], REFERENCE[name]["rules"]
    order, states = 2 if "ghxx" in rules else 1, len(rules["states"])
    policy = solved(name, "perturbation", order)
    terms = in_dynares_terms(policy, rules["states"] + expected["shocks"])
    slopes, hessians, risk = map(np.array, zip(*(terms[n] for n in expected["variables"])))
    found = {"ghx": slopes[:, :states], "ghu": slopes[:, states:]}
    if order == 2:
        found |= {"ghxx": hessians[:, :states, :states], "ghxu": hessians[:, :states, states:]}
        found |= {"ghuu": hessians[:, states:, states:], "ghs2": risk}
    for key, values in found.items():
        values = values.reshape(np.shape(rules[key]))
        np.testing.assert_allclose(values, rules[key], rtol=0, atol=1e-7, err_msg=key)


def test_medium_new_keynesian_rules_are_those_of_the_reference_table():
    with open(TESTS / "data/reference/medium_nk_perturbation.csv") as file:
        header, *rows = csv.reader(file)
    policy = solved("medium_nk", "perturbation", 2)
    terms = in_dynares_terms(policy, header[3:])
    steady = dict(zip(terms, policy.steady.point[-1]))
    assert len(rows) == len(REFERENCE["medium_nk"]["variables"])
    for name, *numbers in rows:
        found = [steady[name], terms[name][2], *terms[name][0]]
        np.testing.assert_allclose(found, np.array(numbers, float), rtol=0, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("name", sorted(n for n in REFERENCE if "occbin" in REFERENCE[n]))
@pytest.mark.parametrize(
    ("method", "key"), [("piecewise-linear", "piecewise"), ("perturbation", "linear")]
)
def test_paths_after_surprises_are_occbins(name, method, key):
    expected, policy = REFERENCE[name], solved(name, method)
    model, first = policy.model, len(policy.model.carried)
    names = model.variable_names + model.state_names[first:]
    rest = policy.steady.states(model)
    # OccBin linearises the exogenous laws too, where a simulation here follows them exactly.
    step = 1e-6
    moves = np.eye(len(rest) + len(model.shocks)) * step
    slopes = [
        struck(model, (rest + move[: len(rest)])[None], move[len(rest) :])[0]
        for move in (*moves, *-moves)
    ]
    slopes = np.subtract(*np.split(np.array(slopes), 2)) / (2 * step)
    surprises = iter(expected["occbin"]["shocks"])
    state = rest
    for period, row in enumerate(expected["occbin"][key]):
        state = rest + np.r_[state - rest, next(surprises, [0] * len(model.shocks))] @ slopes
        today = policy(state[None])[0]
        found = dict(zip(names, [*today, *state[first:]]))
        values = [found[name] for name in expected["variables"]]
        np.testing.assert_allclose(values, row, rtol=0, atol=1e-7, err_msg=f"period {period}")
        state = np.r_[today[model.carried], state[first:]]
