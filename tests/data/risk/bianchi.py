"""Bianchi (2011), decentralised economy. Tradable income is a 5-state chain; nontradable income is 1."""

import numpy as np
from scipy.stats import binom

N, RHO, SD = 5, 0.53, 0.058
q = (1 + RHO) / 2
Y = np.exp(np.linspace(-1, 1, N) * SD * np.sqrt(N - 1))  # Rouwenhorst
P = np.array(
    [
        np.convolve(binom.pmf(range(i + 1), i, q), binom.pmf(range(N - i), N - 1 - i, 1 - q))
        for i in range(N)
    ]
)


def model(m):
    beta, R, sigma, eta, omega = 0.91, 1.04, 2, 1 / 0.83 - 1, 0.31
    kappa = m.parameter("kappa", 0.32)
    b = m.state("b", guess=-0.9, domain=(-1.02, -0.5))
    y = m.markov("y", Y, P)
    c, p = m.control("c", guess=1), m.control("p", guess=2)
    lam, mu = m.control("lam", guess=0.3), m.control("mu", guess=0)
    C = (omega * c**-eta + 1 - omega) ** (-1 / eta)
    m.equation("marginal utility", lam == omega * C ** (1 + eta - sigma) * c ** (-1 - eta))
    m.equation("price", p == (1 - omega) / omega * c ** (1 + eta))
    m.equation("budget", c + b.next == y + R * b)
    m.equation("euler", lam == beta * R * lam.next + mu)
    m.complementary("collateral", b.next + kappa * (p + y) >= 0, mu >= 0)
