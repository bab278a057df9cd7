import closed_forms
import numpy as np
import pytest

import nlceq_hpc

RISK = {"risk.treatment": "iterate", "horizon.periods": 100, "errors.points": 0}
DIVIDENDS = np.linspace(0.8, 1.25, 7)


def test_a_poor_rule_is_found_out_by_a_finer_one():
    settings = RISK | {"grid.degree": 14, "risk.nodes": 1, "errors.points": 200}
    solution = nlceq_hpc.solve(closed_forms.lucas_tree, settings)
    true = np.abs(
        solution.evaluate({"d": DIVIDENDS})["p"] / closed_forms.tree_price(DIVIDENDS) - 1
    ).max()
    assert solution.summary["errors"]["policy"]["max"] == pytest.approx(true, rel=0.3)


def test_a_high_power_is_fitted_in_logarithms_and_stored(tmp_path):
    def model(m):
        d = m.ar1("d", 0.9, 0.002, logs=True, domain=(0.7, 1.4))
        m.equation("price", m.control("p") == nlceq_hpc.expect((d.next / d) ** 22))

    nlceq_hpc.solve(model, RISK | {"grid.degree": 8}, out=tmp_path / "run")
    exact = DIVIDENDS ** (-0.1 * 22) * np.exp((22 * 0.002) ** 2 / 2)
    found = nlceq_hpc.load(tmp_path / "run").evaluate({"d": DIVIDENDS})["p"]
    assert found == pytest.approx(exact, rel=1e-5)
