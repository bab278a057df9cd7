"""Brumm and Scheidegger's international business cycle model, as a planner's problem."""

import numpy as np

from nlceq_hpc import exp, log, where


def model(m):
    j = m.index("countries", 10)
    floor = m.parameter("irreversible", 0)
    sigma = m.parameter("sigma", 0.01)
    beta, zeta, delta, rho, phi = 0.99, 0.36, 0.01, 0.95, 0.5
    A = (1 - beta * (1 - delta)) / (zeta * beta)
    k = m.state("k", over=j, guess=1, domain=(0.8, 1.2), test=(0.8, 1.2))
    z = m.exogenous("z", over=j, guess=0, domain=(-0.16, 0.16), test=(-0.16, 0.16))
    c = m.control("c", over=j, guess=A - delta)
    i = m.control("i", over=j, guess=delta)
    gamma = m.parameter("gamma", np.linspace(0.25, 1, c.shape[0]).tolist(), over=j)
    tau = A ** (1 / gamma)
    m.law(z, rho * z + sigma * (m.shock("e", over=j) + m.shock("e_world")))
    m.law(k, (1 - delta) * k + i)
    m.maximize(
        (tau * where(gamma == 1, log(c), c ** (1 - 1 / gamma) / (1 - 1 / gamma))).sum(),
        discount=beta,
    )
    m.constraint(
        "lam", (c + i + phi / 2 * k * (i / k - delta) ** 2).sum() == (exp(z) * A * k**zeta).sum()
    )
    if floor == 1:
        m.constraint("mu", i >= 0)
