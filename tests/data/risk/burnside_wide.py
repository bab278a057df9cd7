"""Burnside's asset, with dividend growth the sum of many independent AR(1) processes."""

import numpy as np

from nlceq_hpc import exp


def model(m):
    j = m.index("sources", 20)
    theta = m.parameter("theta", -10)
    x = m.exogenous("x", over=j, guess=0)
    count = x.shape[0]
    rho = np.linspace(-0.2, 0.5, count)
    sigma = m.parameter("scale", 0.009) * (1 - rho)
    m.law(x, (1 - rho) * 0.0179 / count + rho * x + sigma * m.shock("e", over=j))
    y = m.control("y", guess=4)
    m.equation("euler", y == 0.95 * exp(theta * x.sum().next) * (1 + y.next))
