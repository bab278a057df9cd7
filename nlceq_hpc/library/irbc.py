"""The international business cycle model of Brumm and Scheidegger (2017), with their errors."""

import numpy as np

from nlceq_hpc import Builder, exp, expect, log, maximum, minimum, where


def model(m: Builder) -> None:
    j = m.index("countries", 50)
    irreversible = m.parameter("irreversible", 0) == 1
    beta = m.parameter("beta", 0.99, above=0, below=1)
    zeta = m.parameter("zeta", 0.36, above=0, below=1)
    delta, phi = m.parameter("delta", 0.01, above=0), m.parameter("phi", 0.5)
    rho, sigma = m.parameter("rho", 0.95, above=-1, below=1), m.parameter("sigma", 0.01)
    gamma = m.parameter("gamma", np.linspace(0.25, 1, len(j)), over=j, above=0)
    A = (1 - beta * (1 - delta)) / (zeta * beta)
    tau = A ** (1 / gamma)

    k = m.state("k", over=j, guess=1, domain=(0.8, 1.2), test=(0.8, 1.2))
    z = m.exogenous("z", over=j, guess=0, domain=(-0.16, 0.16), test=(-0.16, 0.16))
    c, i = m.control("c", over=j, guess=A - delta), m.control("i", over=j, guess=delta)

    y, g = exp(z) * A * k**zeta, i / k - delta
    spending, adjustment = (c + i).sum(), (phi / 2 * k * g**2).sum()
    utility = where(gamma == 1, log(c), c ** (1 - 1 / gamma) / (1 - 1 / gamma))

    m.law(z, rho * z + sigma * (m.shock("e", over=j) + m.shock("e_world")))
    m.law(k, (1 - delta) * k + i)
    m.maximize((tau * utility).sum(), discount=beta)
    m.constraint("lam", spending + adjustment == y.sum())

    lam = tau * c ** (-1 / gamma)
    payoff = lam * (zeta * y / k + 1 - delta + phi / 2 * g * (g + 2))
    if irreversible:
        payoff = payoff - (1 - delta) * m.constraint("mu", i >= 0)
    euler = beta * expect(payoff.next) / (lam * (1 + phi * g)) - 1
    if irreversible:  # where nothing is invested, the return may fall short of the cost
        overdrawn = -i / ((1 - delta) * k)
        euler = maximum(maximum(euler, overdrawn), minimum(-euler, -overdrawn))
    m.error("euler", euler)
    m.error("risk_sharing", lam / lam[0] - 1)
    m.error("resource", spending / (y.sum() - adjustment) - 1)
