"""The prices of 40 Lucas (1978) trees, whose dividends one consumer eats. Annual.

The form is Martin's (2013) orchard, but with stationary dividends. The trees' numbers are made up,
from a seed.
"""

import numpy as np

N, BETA, GAMMA = 40, 0.95, 4
DRAW = np.random.RandomState(4).uniform(size=(3, N))
SIZE = np.exp(2 * DRAW[0]) / np.exp(2 * DRAW[0]).sum()
RHO, SIGMA = 0.8 + 0.17 * DRAW[1], 0.05 + 0.07 * DRAW[2]


def model(m):
    j = m.index("trees", N)
    d = m.ar1("d", rho=RHO, sigma=SIGMA, logs=True, over=j)
    p, c = m.control("p", over=j, guess=BETA / (1 - BETA)), m.control("c", guess=1)
    m.equation("goods", c == (SIZE * d).sum())
    m.equation("euler", p == BETA * (c.next / c) ** -GAMMA * (p + d).next)
