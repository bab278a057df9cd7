"""Twenty-four endowment economies that trade only a bond, under a debt limit. Annual.

The form is that of Huggett (1993) with finitely many agents, as in Telmer (1993). A small cost of
holding bonds, as in Schmitt-Grohe and Uribe (2003), fixes the steady state. The countries' numbers
are made up, from a seed.
"""

import numpy as np


def model(m):
    j = m.index("countries", 24)
    beta, gamma, psi, limit = 0.96, 2, m.parameter("psi", 0.005), m.parameter("limit", 0.3)
    draw = np.random.RandomState(3).uniform(size=(3, len(j)))
    size = (0.3 + draw[0]) / (0.3 + draw[0]).sum()

    b = m.state("b", over=j, guess=0)
    y = m.ar1("y", rho=0.7 + 0.2 * draw[1], sigma=0.02 + 0.02 * draw[2], logs=True, over=j)
    z = m.ar1("z", rho=0.9, sigma=0.01, logs=True)
    c, mu = m.control("c", over=j, guess=1), m.control("mu", over=j, guess=0)
    R = m.control("R", guess=1 / beta)
    m.equation("budget", c + b.next / R + psi / 2 * b.next**2 == z * y + b)
    m.equation("euler", c**-gamma * (1 / R + psi * b.next) == beta * c.next**-gamma + mu)
    m.complementary("debt limit", b.next >= -limit, mu >= 0)
    m.equation("bond market", (size * b.next).sum() == 0)
