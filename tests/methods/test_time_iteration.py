import closed_forms
import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import NlceqWarning
from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.accuracy.error_sources import iterated_sources
from nlceq_hpc.methods.nlceq import time_iteration
from nlceq_hpc.solution.expectations import quadrature

RISK = {"risk.treatment": "iterate", "horizon.periods": 100, "errors.points": 0}
DIVIDENDS = np.linspace(0.8, 1.25, 7)


def test_a_correction_prices_risk_where_the_whole_grid_stalls(monkeypatch):
    def stall(self):
        raise time_iteration._Stalled

    monkeypatch.setattr(time_iteration._Iteration, "of_values", stall)
    with pytest.warns(NlceqWarning, match="quadratic correction"):
        solution = nlceq_hpc.solve(closed_forms.lucas_tree, RISK | {"grid.level": 3})
    exact, certain = closed_forms.tree_price(DIVIDENDS), closed_forms.tree_price(DIVIDENDS, 0)
    error = solution.evaluate({"d": DIVIDENDS})["p"] - exact
    assert np.abs(error).max() < 0.01 * np.abs(certain - exact).max()


@pytest.mark.parametrize(("degree", "nodes", "source"), [(14, 1, "risk"), (1, 7, "fit")])
def test_the_error_left_is_traced_to_a_poor_rule_or_a_poor_grid(degree, nodes, source):
    settings = RISK | {"grid.degree": degree, "risk.nodes": nodes}
    policy = nlceq_hpc.solve(closed_forms.lucas_tree, settings).policy
    rules = (quadrature(policy.model, nodes=count) for count in (15, nodes))
    meter = ErrorMeter(policy.model, policy.steady)
    sources = iterated_sources(policy, meter, *rules, DIVIDENDS[:, None])
    assert sources[source] > 0.99 * sum(sources.values())


def test_a_run_with_a_poor_rule_is_told_to_refine_it():
    settings = RISK | {"risk.nodes": 1, "errors.points": 20}
    assert (
        "raise risk.nodes" in nlceq_hpc.solve(closed_forms.lucas_tree, settings).summary["verdict"]
    )


def test_a_high_power_is_fitted_in_logarithms_and_stored(tmp_path):
    def model(m):
        d = m.ar1("d", 0.9, 0.002, logs=True, domain=(0.7, 1.4))
        m.equation("price", m.control("p") == nlceq_hpc.expect((d.next / d) ** 22))

    nlceq_hpc.solve(model, RISK | {"grid.degree": 8}, out=tmp_path / "run")
    exact = DIVIDENDS ** (-0.1 * 22) * np.exp((22 * 0.002) ** 2 / 2)
    found = nlceq_hpc.load(tmp_path / "run").evaluate({"d": DIVIDENDS})["p"]
    assert found == pytest.approx(exact, rel=1e-5)
