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
# Calvo pricing has no path when inflation is high.
CALVO = """
var c n pi r d f g p a m; varexo u v;
model;
1 = 0.99*c/c(+1)*r/pi(+1); c = a*n/d;
1 = 0.75*pi^8 + 0.25*p^-8; d = 0.25*p^-9 + 0.75*pi^9*d(-1); p = 9/8*f/g;
f = c*n^5/a + 0.7425*pi(+1)^9*f(+1); g = 1 + 0.7425*pi(+1)^8*g(+1);
r = r(-1)^0.7*(pi^1.5*(c/steady_state(c))^0.125/0.99)^0.3*exp(m);
log(a) = 0.9*log(a(-1)) + u; m = 0.5*m(-1) + v;
end;
initval; c = 1; n = 1; pi = 1; r = 1.01; d = 1; f = 3.5; g = 3.9; p = 1; a = 1; end;
shocks; var u; stderr 0.01; var v; stderr 0.0025; end;
"""
QUICK = {
    "risk.treatment": "none",
    "errors.points": 200,
    "errors.split": False,
    "errors.approximation_points": 0,
}


def solved(tmp_path, text, settings=None):
    (tmp_path / "model.mod").write_text(text)
    return nlceq_hpc.solve(tmp_path / "model.mod", QUICK | (settings or {}))


def test_a_state_that_is_a_function_of_the_others_stays_in_the_domain(tmp_path):
    errors = solved(tmp_path, DEBT).summary["errors"]
    assert errors["outside_domain"] < 0.02 and errors["global"]["max"] < 1e-3


def test_a_default_domain_with_no_paths_is_narrowed(tmp_path):
    with pytest.warns(NlceqWarning, match="trying a narrower default domain"):
        solution = solved(tmp_path, SUBSISTENCE.replace("SIZE", "0.25"))
    assert solution.job["domain"]["deviations"] == 1 and solution.job["grid"]["level"] == 4


def test_a_model_whose_tails_have_no_solution_gets_one_that_says_so(tmp_path):
    with pytest.warns(
        NlceqWarning, match="not met: no solution was found under shocks of more than"
    ):
        solution = solved(tmp_path, CALVO, {"risk.treatment": "iterate"})
    assert solution.summary["errors"]["global"]["max"] < 0.05
    assert solution.summary["verdict"].startswith(("Poor", "Rough"))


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
