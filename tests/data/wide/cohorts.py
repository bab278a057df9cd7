"""Azinovic, Gaegauf and Scheidegger's (2022) economy of 56 cohorts, with illiquid capital and a
collateralised bond.

k[i] and b[i] belong to the cohort that has lived i + 1 periods. Newborns own nothing, and the
oldest save nothing.
"""

import numpy as np

from nlceq_hpc import minimum


def model(m):
    j = m.index("savers", 55)
    alpha, beta, gamma, zeta, kappa = (
        0.3,
        0.95,
        m.parameter("gamma", 2),
        m.parameter("zeta", 0.5),
        1 / (1 - 0.11),
    )
    k, b = m.state("k", over=j, guess=3), m.state("b", over=j, guess=0)
    lam, mu = m.control("lam", over=j, guess=0), m.control("mu", over=j, guess=0)
    c, last, p = (
        m.control("c", over=j, guess=1),
        m.control("last", guess=1),
        m.control("p", guess=0.95),
    )
    tfp = m.markov("tfp", [0.978, 1.022], [[0.905, 0.095], [0.095, 0.905]])
    delta = m.markov("delta", [0.08, 0.11], [[0.972, 0.028], [0.3, 0.7]])

    age = np.linspace(0, 55, k.shape[0] + 1)
    work = 0.6 + 0.762 * (784 - (np.minimum(age, 37) - 28) ** 2) / 784
    work *= np.clip(1 - 0.5 * (age - 37) / 8, 0.5, 1)
    ratio = k.sum() / work.sum()
    R, w = alpha * tfp * ratio ** (alpha - 1) + 1 - delta, (1 - alpha) * tfp * ratio**alpha
    payoff = minimum(kappa * R, 1)

    held, owed = np.concatenate([[0], k]), np.concatenate([[0], b])
    bought, lent = np.concatenate([k.next, [0]]), np.concatenate([b.next, [0]])
    moved = m.control("moved", over=m.index("cohorts", k.shape[0] + 1), guess=0)
    eaten = np.concatenate([c, [last]])
    m.equation("adjustment", moved == bought - R * held)
    m.equation(
        "budget",
        eaten + bought + p * lent + zeta / 2 * moved**2 == R * held + payoff * owed + w * work,
    )
    older = eaten[1:] ** -gamma
    m.equation(
        "capital",
        (1 + zeta * moved[:-1]) * c**-gamma
        == beta * (R * (1 + zeta * moved[1:]) * older).next + lam + mu,
    )
    m.equation("bond", p * c**-gamma == beta * (payoff * older).next + kappa * mu)
    m.complementary("no short sales", k.next >= 0, lam >= 0)
    m.complementary("collateral", k.next + kappa * b.next >= 0, mu >= 0)
    m.equation("bond market", b.next.sum() == 0)
