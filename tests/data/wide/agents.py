"""Krusell and Smith's economy with every agent as a state, calibrated as in Maliar, Maliar and Winant
(2021).
"""

import numpy as np


def model(m):
    j = m.index("agents", 200)
    alpha, beta, delta, gamma = 0.36, 0.96, 0.08, m.parameter("gamma", 1)
    k = m.state("k", over=j, guess=5.5)
    y = m.ar1("y", rho=0.9, sigma=0.2 * np.sqrt(1 - 0.9**2), logs=True, over=j)
    z = m.ar1("z", rho=0.95, sigma=0.01, logs=True)
    c, mu = m.control("c", over=j, guess=1.4), m.control("mu", over=j, guess=0)
    R, w = m.control("R", guess=1.04), m.control("w", guess=1.2)
    m.equation("return", 1 - delta + alpha * z * k.mean() ** (alpha - 1) == R)
    m.equation("wage", w * y.mean() == (1 - alpha) * z * k.mean() ** alpha)
    m.equation("budget", c + k.next == R * k + w * y)
    m.equation("euler", c**-gamma == beta * (R * c**-gamma).next + mu)
    m.complementary("limit", k.next >= 0, mu >= 0)
