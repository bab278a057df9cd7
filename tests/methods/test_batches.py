import closed_forms
import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.methods.nlceq import node_values


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_a_grid_with_too_many_batches_gets_larger_ones_and_the_same_values(monkeypatch, solver):
    spans, plain = [], node_values.NodeTask.__call__

    def recorded(task, span):
        spans.append(span)
        return plain(task, span)

    def solve():
        spans.clear()
        degree = {"newton": 40, "ipopt": 9}[solver]
        settings = {
            "grid": {"kind": "chebyshev", "degree": degree},
            "horizon.periods": 60,
            "method.solver": solver,
            "errors.points": 0,
        }
        solution = nlceq_hpc.solve(closed_forms.brock_mirman_equations, settings)
        return solution.evaluate({"k": np.linspace(0.15, 0.2, 5), "a": 1.0})["c"], len(spans)

    monkeypatch.setattr(node_values.NodeTask, "__call__", recorded)
    values, batches = solve()
    monkeypatch.setattr(node_values, "_MOST_BATCHES", 2)
    widened, fewer = solve()
    assert fewer == 2 < batches
    np.testing.assert_allclose(widened, values, rtol=1e-12)
