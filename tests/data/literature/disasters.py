"""After Gourio (2012): a disaster of varying probability destroys capital and productivity alike."""

import numpy as np

from nlceq_hpc import exp


def model(m):
    beta, alpha, delta, gamma = 0.99, 0.34, 0.02, m.parameter("gamma", 4)
    p = m.parameter("chance", 0.01)
    disaster = m.markov("disaster", [0, 1], np.array([[1 - p, p], [1 - p, p]]))
    z = m.ar1("z", rho=0.95, sigma=0.01)
    k = m.state("k", guess=30)
    c, rf = m.control("c", guess=2), m.control("rf", guess=1.01)
    left = 1 - 0.35 * disaster
    y = exp(z) * (left * k) ** alpha
    m.law(k, (1 - delta) * left * k + y - c)
    M = beta * (c.next / c) ** -gamma
    m.equation("euler", M * (alpha * y / k + (1 - delta) * left).next == 1)
    m.equation("bond", M * rf == 1)
