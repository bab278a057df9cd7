import closed_forms
import pytest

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
