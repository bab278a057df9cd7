import closed_forms
import pytest
import true_solutions

import nlceq_hpc
from nlceq_hpc import NlceqWarning
from nlceq_hpc.run.verdict import verdict, with_percent

SMALL = {"grid.degree": 3, "errors.points": 20}


def root(m):
    z = m.ar1("z", 0.5, 0.5, mean=1, domain=(0.5, 1.5))
    m.equation("root", m.control("x") == nlceq_hpc.expect(z.next**0.5))


def test_time_iteration_on_a_fixed_grid_advises_a_tolerance():
    settings = SMALL | {"risk.treatment": "iterate"}
    text = nlceq_hpc.solve(closed_forms.brock_mirman_equations, settings).summary["verdict"]
    assert "risk are accounted for. To lower the error, give a tolerance." in text


@pytest.mark.parametrize("method", ["perturbation", "piecewise-linear"])
def test_a_method_without_a_grid_speaks_of_none(method):
    solution = nlceq_hpc.solve(root, SMALL | {"method.name": method})
    assert solution.summary["verdict"].startswith("Do not use")
    with pytest.warns(NlceqWarning, match="outside the domain") as doubts:
        solution.evaluate({"z": 3})
        solution.simulate(50)
    assert len(doubts) == 2
    text = " ".join([solution.summary["verdict"], *(str(doubt.message) for doubt in doubts)])
    assert "grid" not in text and "fitted" not in text


def test_points_without_a_path_are_named_and_advice_is_not_what_was_done():
    settings = SMALL | {"grid.fit": "expectations"}
    solution = nlceq_hpc.solve(closed_forms.brock_mirman_equations, settings)
    errors = solution.summary["errors"]
    assert "No path" not in solution.summary["verdict"]
    assert "finer grid." in solution.summary["verdict"]
    errors["approximation"] |= {"points": 17, "unsolved": 3}
    assert "No path was found from 3 of 20" in verdict(solution, errors)


@pytest.mark.parametrize(
    ("error", "text"),
    [(0.017, "1.7e-02 (1.7%)"), (1.9, "1.9e+00"), (0.999, "1.0e+00"), (1.2e-16, "1.2e-16")],
)
def test_a_percentage_is_never_written_with_an_exponent(error, text):
    assert with_percent(error) == text


def with_a_small_gap(m):
    z, p = m.ar1("z", 0.8, 0.1), m.control("p", guess=9)
    m.equation("price", p == 0.9 * (p + nlceq_hpc.exp(2 * z) + 1 / (1 + z**2)).next)
    m.equation("dividend", m.control("d", guess=1) == nlceq_hpc.exp(2 * z))


CRAMPED = {"target": {"tolerance": 1e-10, "max_nodes": 40}, "errors.points": 40}


def test_the_verdict_names_the_variables_that_miss_the_tolerance():
    with pytest.warns(NlceqWarning, match='It is missed by "p", and met by "d"'):
        summary = nlceq_hpc.solve(with_a_small_gap, CRAMPED).summary
    assert summary["target"]["variables"] == {"met": ["d"], "missed": ["p"]}
    assert not summary["target"]["met"]


def test_only_the_named_variables_must_meet_the_tolerance():
    summary = nlceq_hpc.solve(with_a_small_gap, CRAMPED | {"target.variables": ["d"]}).summary
    assert summary["target"]["met"] and len(summary["target"]["rounds"]) == 1
    assert 'error in "d" is' in summary["verdict"] and 'missed by "p"' in summary["verdict"]
    with pytest.raises(nlceq_hpc.InputError, match='"pp" in "target.variables"; did you mean "p"'):
        nlceq_hpc.solve(with_a_small_gap, {"target.variables": ["pp"]})


@pytest.mark.filterwarnings("ignore:The tolerance")
def test_strict_has_its_own_exit_code_and_keeps_the_result(nlceq):
    job = ["run", true_solutions.CASES["burnside"][0], "--set=target.max_nodes=40", "--overwrite"]
    assert nlceq(*job, "--tolerance", 1e-16, "--strict", "--out", "missed").status == 4
    assert not nlceq_hpc.load("missed").summary["target"]["met"]
    assert nlceq(*job, "--strict").status == 0
    assert nlceq(*job, "--strict", "--set=grid.degree=3").status == 2
