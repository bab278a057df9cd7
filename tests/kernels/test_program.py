import os
import subprocess
import sys

import numpy as np
import pytest
from model.random_expressions import X, Y, random_expression

from nlceq_hpc.kernels.lowering import lower
from nlceq_hpc.kernels.products import shortened
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import evaluate, gradient
from nlceq_hpc.model.expressions import apply


@pytest.mark.parametrize("points", [1, 7, 8, 65, 300])
def test_the_tape_agrees_with_numpy(points):
    generator = np.random.default_rng(points)
    roots = [random_expression(generator, 4) for _ in range(30)]
    x, y = generator.uniform(-2, 2, (points, 1)), generator.uniform(-2, 2, (3, 1, 1))
    expected = np.broadcast_arrays(*evaluate([X + Y, *roots], {X: x[:, 0], Y: y[:, :, 0]}))[1:]
    found = Program(roots, [[X], [Y]], {})(x, y)
    assert found == pytest.approx(np.stack(expected, axis=-1), rel=1e-11, abs=1e-12)


def test_exp_and_log_are_right_to_rounding_and_at_their_edges():
    edges = [0.0, -1.0, 1.0, np.inf, -np.inf, np.nan, 900.0, -900.0]
    generator = np.random.default_rng(0)
    x = np.r_[edges, generator.uniform(-700, 700, 2000), np.exp(generator.uniform(-700, 6, 2000))]
    found = Program([apply("exp", X), apply("log", X)], [[X]], {})(x[:, None])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, np.column_stack([np.exp(x), np.log(x)]), rtol=1e-15)


def test_a_bound_does_not_hide_nan():
    roots = [apply(op, *pair) for op in ("max", "min") for pair in ((X, Y), (Y, X))]
    assert np.isnan(Program(roots, [[X, Y]], {})(np.array([np.nan, 1.0]))).all()


@pytest.mark.parametrize(
    ("flags", "cache"), [("-O1", "/proc/nowhere"), ("-march=native -mno-avx512f", "")]
)
def test_narrower_vectors_and_a_missing_cache_give_the_same_answers(flags, cache, tmp_path):
    if "avx" in flags and os.uname().machine != "x86_64":
        pytest.skip("these are x86 flags")
    tests = [f"{__file__}::test_exp_and_log_are_right_to_rounding_and_at_their_edges"]
    tests.append(os.path.join(os.path.dirname(__file__), "../paths/test_reference.py"))
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", *tests, "-k", "edges or (newton and _10_)"],
        env=os.environ | {"NLCEQ_CFLAGS": flags, "NLCEQ_CACHE": cache or str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert "2 passed" in done.stdout, done.stdout


@pytest.mark.parametrize("seed", range(6))
def test_shortened_formulas_and_slopes_keep_their_values(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    roots = [random_expression(generator, 3) * X / Y * (X * 3 + Y) ** 2 for _ in range(4)]
    roots = lower([*roots, *(slope for root in roots for slope in gradient(root).values())])
    values = dict(zip((X, Y), generator.uniform(0.5, 2, (2, 20))))
    monkeypatch.setattr("nlceq_hpc.kernels.products._cost", lambda found: found == roots)
    short = shortened(roots)
    assert short != roots
    for found, expected in zip(evaluate(short, values), evaluate(roots, values), strict=True):
        assert found + 0 * values[X] == pytest.approx(
            expected + 0 * values[X], rel=1e-10, abs=1e-10
        )
