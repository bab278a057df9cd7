"""Advice names what a newcomer has to change, and is not given where nothing can be gained."""

import pytest

import nlceq_hpc
from nlceq_hpc import InputError, NlceqWarning, log


def test_a_trend_names_the_states_that_need_a_domain_or_a_start():
    def model(m):
        t = m.exogenous("t", domain=(0, 10))
        m.law(t, t + 1)
        a, k, c = m.ar1("a", 0.9, 0.01, logs=True), m.state("k", domain=(1, 2)), m.control("c")
        m.maximize(log(c), discount=0.9)
        m.law(k, a * (3 - 0.9**t) * k**0.3 - c)
        m.terminal(log(k))

    with pytest.raises(InputError, match=r'domain for "a" .* A trend needs'):
        nlceq_hpc.solve(model)

    solution = nlceq_hpc.solve(
        model, {"domain.fit.a": [0.9, 1.1], "grid.level": 1, "errors.points": 0}
    )
    with pytest.warns(NlceqWarning, match='no value for "t": using the model.s guess'):
        assert solution.simulate(1, start={"k": 1.5, "a": 1}).paths["t"][0] == 5


def test_an_exact_solution_is_not_told_to_lower_its_error():
    def model(m):
        c = m.control("c")
        m.equation("e", c == 0.5 * c.next + 1)

    text = str(nlceq_hpc.solve(model, {"errors.points": 10}))
    assert "Very accurate" in text
    assert "To lower" not in text
