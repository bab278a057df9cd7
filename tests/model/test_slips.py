"""What newcomers write either means what it says, or gets a message that names the cure."""

import math

import numpy as np
import pytest

from nlceq_hpc import InputError, exp, log, maximum, where
from nlceq_hpc.model.loading import build

WEIGHTS = np.array([1.0, 2.0, 3.0])


def planner(addition):
    def model(m):
        j = m.index("j", 3)
        k, i = m.state("k", over=j), m.control("i", over=j)
        c = m.control("c")
        m.maximize(log(c), discount=0.96)
        m.law(k, 0.9 * k + i)
        m.constraint("lam", c + i.sum() == (k**0.33).sum())
        addition(m, c, i)

    return build(model)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (lambda c, i: np.log(c) >= np.exp(i), lambda c, i: log(c) >= exp(i)),
        (lambda c, i: np.maximum(WEIGHTS, c) <= 9, lambda c, i: maximum(WEIGHTS, c) <= 9),
        (lambda c, i: np.sum(i) >= np.mean(i), lambda c, i: i.sum() >= i.mean()),
        (lambda c, i: [i[s] >= s for s in range(3)], lambda c, i: i >= [0, 1, 2]),
        (lambda c, i: (i[s] <= c for s in range(3)), lambda c, i: i <= c),
        (lambda c, i: np.less_equal(WEIGHTS, i), lambda c, i: i >= WEIGHTS),
        (lambda c, i: where(c != 1, c, 2) >= 0, lambda c, i: where(abs(1 - c) > 0, c, 2) >= 0),
    ],
)
def test_other_spellings_give_the_same_equations(written, meant):
    first = planner(lambda m, c, i: m.constraint("f", written(c, i)))
    second = planner(lambda m, c, i: m.constraint("f", meant(c, i)))
    assert first.equations == second.equations


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda m, c, i: math.log(c), "use exp, log"),
        (lambda m, c, i: np.tanh(c), "np.tanh does not take variables"),
        (lambda m, c, i: max(c, 0), "Use where, maximum"),
        (lambda m, c, i: 0 <= c <= 1, "one constraint for each side"),
        (lambda m, c, i: c ^ 2, r"power with \*\*"),
        (lambda m, c, i: c(+1), "x.next"),
        (lambda m, c, i: c[-1], "declare a state"),
        (lambda m, c, i: np.ones(4) @ i, r"shapes \(4,\) and \(3,\)"),
        (lambda m, c, i: m.constraint("f", c != 0), "with ==, >= or <="),
        (lambda m, c, i: m.constraint("f", [c == 1, c >= 0]), "mixes"),
        (lambda m, c, i: m.constraint("f", math.pi > 0), "always True"),
        (lambda m, c, i: m.constraint("f", m.parameter("b", 1) <= 0), "always False"),
        (lambda m, c, i: m.control("u", lower=5, upper=1), "above its upper bound"),
    ],
)
def test_a_slip_is_explained(slip, message):
    with pytest.raises(InputError, match=message):
        planner(slip)
