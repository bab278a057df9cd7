"""A planner with many sectors, an input-output matrix and a CES final good."""

import numpy as np

from nlceq_hpc import log


def model(m):
    j = m.index("sectors", 5)
    n = len(j)
    alpha = m.parameter("alpha", 0.33)
    beta = m.parameter("beta", 0.96)
    delta = m.parameter("delta", 0.1)
    eta = m.parameter("eta", 0.8)  # the elasticity of substitution; not 1
    inputs = 0.3 * np.eye(n, k=1) + 0.2 / n  # row r, column s: good r used in a unit of good s

    k = m.state("k", over=j, guess=10)
    a = m.ar1("a", rho=0.9, sigma=0.01, logs=True, over=j)
    final = m.control("final", over=j)
    i = m.control("i", over=j)
    c = m.control("c", guess=5)

    y = 3 * a * k**alpha
    m.maximize(log(c), discount=beta)
    m.law(k, (1 - delta) * k + i)
    m.constraint("price", final + inputs @ y == y)
    m.constraint("lam", c + i.sum() == n * (final ** (1 - 1 / eta)).mean() ** (eta / (eta - 1)))
