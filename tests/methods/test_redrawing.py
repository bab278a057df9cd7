"""A default domain must suit the model, with no help from the user."""

import pytest

import nlceq_hpc
from nlceq_hpc import NlceqWarning

# The interest rate is a curved function of debt, so to first order the two states move as one.
DEBT = """
var c d r y; varexo e;
model;
d = (1 + exp(r(-1)))*d(-1) + c - exp(y);
1/c = (1 + exp(r))/1.04/c(+1);
exp(r) = 0.04 + 0.001*(exp(d - 0.7) - 1);
y = 0.5*y(-1) + e;
end;
initval; c = 0.972; d = 0.7; r = log(0.04); end;
shocks; var e; stderr 0.02; end;
"""
# There is no path from the lowest incomes that four standard deviations reach.
SUBSISTENCE = """
var c k a b; varexo u v;
model;
k = 0.5*k(-1) + 0.1*(a + b);
c = sqrt(1 + a + b + k(-1));
a = 0.5*a(-1) + u; b = 0.5*b(-1) + v;
end;
initval; c = 1; end;
shocks; var u; stderr SIZE; var v; stderr SIZE; end;
"""
QUICK = {"errors.points": 200, "errors.split": False, "errors.approximation_points": 0}


def solved(tmp_path, text, settings=None):
    (tmp_path / "model.mod").write_text(text)
    return nlceq_hpc.solve(tmp_path / "model.mod", QUICK | (settings or {}))


def test_a_state_that_is_a_function_of_the_others_stays_in_the_domain(tmp_path):
    errors = solved(tmp_path, DEBT).summary["errors"]
    assert errors["outside_domain"] < 0.02 and errors["global"]["max"] < 1e-3


def test_a_default_domain_with_no_paths_is_narrowed_and_then_its_grid_coarsened(tmp_path):
    with pytest.warns(NlceqWarning) as caught:
        solution = solved(tmp_path, SUBSISTENCE.replace("SIZE", "0.25"))
    changes = [str(warning.message).rpartition("; trying ")[2] for warning in caught]
    assert changes == ["a narrower default domain", "level 2", "a narrower default domain"]
    assert solution.job["grid"]["level"] == 2 and solution.job["domain"]["deviations"] == 1


def test_a_chosen_domain_is_kept(tmp_path):
    with pytest.raises(nlceq_hpc.NumericalError, match="cannot solve the node"):
        solved(tmp_path, SUBSISTENCE.replace("SIZE", "0.25"), {"domain.deviations": 3})


def test_a_model_without_leads_needs_no_steady_state_for_a_path(tmp_path):
    text = (
        "var x y; model; x = 1.1*x(-1) + y; y = 0.1*x; end; initval; x = 1; end; simul(periods=5);"
    )
    (tmp_path / "model.mod").write_text(text)
    path = nlceq_hpc.solve_paths(tmp_path / "model.mod", all_periods=True)
    assert path["x"] == pytest.approx([(1.1 / 0.9) ** t for t in range(1, 6)])
