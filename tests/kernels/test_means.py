"""Compiled means over draws agree with NumPy's evaluation of the same formulas."""

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.kernels.means.means import Means
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.expressions import apply, parameter, symbol, total


def test_nested_aggregates_powers_and_kinks_in_several_forms():
    rng, size = np.random.default_rng(0), 50
    numbers, rows = ([symbol("setting", f"{s} {k}") for k in range(size)] for s in "nr")
    levels = [a * b for a, b in zip(numbers, rows)]
    mean = total(w * x for w, x in zip(rng.uniform(0.01, 0.03, size).tolist(), levels))
    spread = total([parameter("p"), *((x / mean - 1) ** 2 for x in levels)])
    outputs = [
        x ** (0.3 + k / 7) * apply("log", spread) + apply("max", x, mean) ** -2
        if k % 3
        else apply("exp", (x + spread) ** parameter("p")) / 2
        for k, x in enumerate(levels)
    ]
    outputs += [mean, numbers[0], 2 * parameter("p")]
    constants = {parameter("p"): 0.7}
    points = rng.uniform(0.8, 1.2, (3, size))
    drawn = np.exp(rng.normal(size=(1203, size)) * np.geomspace(0.001, 0.3, size))
    weights = rng.uniform(size=1203) * (np.arange(1203) * 7 // 1203 == np.arange(7)[:, None])
    values = constants | dict(zip(numbers, points.T[:, :, None])) | dict(zip(rows, drawn.T))
    expected = [weights @ (np.zeros((3, 1203)) + v).T for v in evaluate(outputs, values)]
    found = Means.of(outputs, numbers, rows, constants)(points, drawn, weights)
    np.testing.assert_allclose(found, np.transpose(expected), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
@pytest.mark.parametrize("rule", ["monte-carlo", "monomial"])
def test_a_wide_models_errors_are_those_of_the_plain_product(rule, monkeypatch):
    parameters = {"countries": 55, "gamma": np.linspace(0.25, 0.9, 55).tolist()}
    solution = nlceq_hpc.solve("rbc200", {"errors.points": 0}, parameters=parameters)
    policy, domain = solution.policy, solution.domain
    states = domain.sample(5, np.random.default_rng(0))
    draws, meter = (
        quadrature(policy.model, rule, draws=300),
        ErrorMeter(policy.model, policy.steady),
    )
    found = meter(policy, draws, states, domain)
    assert all(meter.expectations._substituted._means.values())
    assert len(meter.expectations._substituted._means) == 1
    monkeypatch.setattr(meter.expectations, "_worth_compiling", lambda _: False)
    monkeypatch.setattr(meter.expectations._laws, "_monotone", False)
    for name, expected in meter(policy, draws, states, domain).items():
        assert found[name] == pytest.approx(expected, abs=1e-8), name
