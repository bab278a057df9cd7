"""Unequal countries that share risk, each with a floor on its investment."""

import numpy as np

from nlceq_hpc import Builder, exp, expect, log, maximum, minimum, where


def model(m: Builder) -> None:
    j = m.index("countries", 50)
    beta = m.parameter("beta", 0.99, above=0, below=1)
    alpha = m.parameter("alpha", 0.36, above=0, below=1)
    delta, phi = m.parameter("delta", 0.025, above=0), m.parameter("phi", 0.5)
    rho, sigma = m.parameter("rho", 0.95, above=-1, below=1), m.parameter("sigma", 0.01)
    gamma = m.parameter("gamma", np.linspace(0.25, 0.9, len(j)), over=j, above=0)
    eta = m.parameter("eta", np.linspace(0.1, 1, len(j)), over=j, above=0)
    floor = m.parameter("floor", 0.5, below=1) * delta  # a share of steady-state investment
    A = (1 - beta) / (alpha * beta)

    k = m.state("k", over=j, domain=(0.5, 1.5), test=(0.7, 1.3))
    theta = m.exogenous("theta", over=j, domain=(0.5, 1.5), test=(0.7, 1.3))
    c, l = m.control("c", over=j, guess=A), m.control("l", over=j, guess=1)
    i = m.control("i", over=j, guess=delta)

    from_goods = where(gamma == 1, log(c / A), (c / A) ** (1 - 1 / gamma) / (1 - 1 / gamma))
    y = theta * A * k**alpha * l ** (1 - alpha)
    g = i / k - delta
    spending = (c + i - delta * k + phi / 2 * k * g**2).sum()

    m.law(theta, exp(rho * log(theta) + sigma * (m.shock("e", over=j) + m.shock("e_world"))))
    m.law(k, (1 - delta) * k + i)
    utility = from_goods - (1 - alpha) * l ** (1 + 1 / eta) / (1 + 1 / eta)
    m.maximize(A * utility.sum(), discount=beta)
    m.constraint("lam", spending == y.sum())
    mu = m.constraint("mu", i >= floor)

    lam = (c / A) ** (-1 / gamma)
    payoff = lam * (1 + phi / 2 * (2 + g) * g + alpha * y / k) - (1 - delta) * mu
    m.error("euler", (beta * expect(payoff.next) + mu) / (lam * (1 + phi * g)) - 1)
    m.error("risk_sharing", lam / lam[0] - 1)
    m.error("labour", lam * y / (A * l ** (1 + 1 / eta)) - 1)
    m.error("resource", spending / y.sum() - 1)
    m.error("slackness", minimum(mu / lam, i / floor - 1))
    m.error("floor", maximum(0, 1 - i / floor))
