"""Steady states that Newton's method alone does not find from the guesses."""

from pathlib import Path

import pytest

from nlceq_hpc import log
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.jobs import find_job
from nlceq_hpc.steady_state.equations import equations_of
from nlceq_hpc.steady_state.search import steady_state
from nlceq_hpc.steady_state.static_system import StaticSystem

RISK = Path(__file__).parent.parent / "data" / "risk"
GROWTH = """
var c k y l w r;
model;
1/c = 0.99/c(+1)*(r(+1) + 0.975); c + k = y + 0.975*k(-1); y = k(-1)^0.36*l^0.64;
r = 0.36*y/k(-1); w = 0.64*y/l; w = 1.7*c/(1 - l);
end;
"""


def found(source):
    model = find_job(source, {}).model()
    return dict(zip(model.variable_names, steady_state(model).require("the test").variables))


@pytest.mark.parametrize(
    "guesses",
    ["c=1; k=1; y=1; l=0.5; w=1; r=1;", "c=90; k=0.01; y=0.1; l=0.99; w=1e-3; r=5;", "l=0.1;"],
)
def test_from_poor_guesses(mod, guesses):
    values = found(mod(f"{GROWTH} initval; {guesses} end;"))
    output = (1 / 0.99 - 0.975) / 0.36  # for each unit of capital
    spent = 1 - 0.025 / output
    assert values["y"] / values["k"] == pytest.approx(output, rel=1e-10)
    assert values["l"] == pytest.approx(0.64 / (0.64 + 1.7 * spent), rel=1e-10)


def test_an_impatient_saver_rests_on_a_distant_debt_limit():
    values = found(RISK / "buffer.py")
    assert (values["b(+1)"], values["c"]) == pytest.approx((-10, 0.6))


def test_a_unit_root_keeps_its_starting_value(mod):
    text = "var c b; model; 1/c = 1/c(+1); b = 1.04*b(-1) + 1 - c; end; initval; b = 5; c = 3; end;"
    assert found(mod(text)) == pytest.approx({"b": 5, "c": 1.2})


def test_a_power_of_zero_has_a_slope(mod):
    text = """var u y; varexo e; parameters p; p = 2.8;
    model; u = 0.5*u(+1) + e; y = 1 + u + u^p; end; steady_state_model; u = 0; y = 1; end;"""
    assert first_order(find_job(mod(text), {}).model()).rule[:, 0] == pytest.approx([1, 1])


def test_the_equation_without_a_solution_is_blamed(mod):
    text = """var a b c; model; a = 5 + 0.5*a(-1); [name='culprit'] b^2 + 0.01*a = 0;
    c = 1000 + b; end; initval; b = 1; end;"""
    assert '"culprit" is still off' in steady_state(find_job(mod(text), {}).model()).failure


@pytest.mark.parametrize("utility", [log, lambda c: -1 / c, lambda c: c**0.5])
def test_an_eaten_cake_is_no_steady_state(utility):
    def cake(m):
        w, c = m.state("w", guess=1, domain=(0.1, 1.2), lower=0), m.control("c", guess=0.2)
        m.maximize(utility(c), discount=0.9)
        m.law(w, w - c)

    steady = steady_state(find_job(cake, {}).model())
    assert steady.failure and not steady.trend


def test_rounding_in_variables_that_rest_at_zero_is_removed(mod):
    model = find_job(
        mod(
            """var y a b; varexo e; model; y = 2 + 0.5*y(-1) + b; a = 0*y + e; b = a - 0.3*a(-1);
            end; initval; y = 4; end; shocks; var e; stderr 1; end;"""
        ),
        {},
    ).model()
    system = StaticSystem(model, steady_state(model).exogenous, equations_of(model))
    exact = steady_state(model).variables
    assert exact.tolist() == [4, 0, 0]
    assert system.cleaned(exact + [0, 2e-26, 1.4e-26], system.whole, exact).tolist() == [4, 0, 0]
