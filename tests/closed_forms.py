"""Small models whose exact solutions are known."""

import numpy as np

from nlceq_hpc import expect, log

ALPHA, BETA, RHO, SIGMA = 0.3, 0.95, 0.8, 0.03


def _economy(m):
    alpha, beta = m.parameter("alpha", ALPHA), m.parameter("beta", BETA)
    k = m.state("k", domain=(0.1, 0.25), test=(0.12, 0.22))
    a = m.ar1("a", RHO, SIGMA, logs=True, domain=(0.7, 1.4), test=(0.9, 1.1))
    return alpha, beta, k, a, m.control("c", guess=0.4)


def brock_mirman(m):
    """Log utility and full depreciation: a share alpha beta of output is saved, whatever the risk."""
    alpha, beta, k, a, c = _economy(m)
    m.maximize(log(c), discount=beta)
    m.constraint("lam", c + k.next == a * k**alpha)


def brock_mirman_valued(m):
    """The same, closed by its exact value function."""
    alpha, beta, k, a, c = _economy(m)
    m.maximize(log(c), discount=beta)
    m.constraint("lam", c + k.next == a * k**alpha)
    m.terminal(_value(log, k, a))


def brock_mirman_equations(m):
    alpha, beta, k, a, c = _economy(m)
    m.equation("euler", 1 == beta * expect(c / c.next * alpha * a.next * k.next ** (alpha - 1)))  # noqa: SIM300
    m.law(k, a * k**alpha - c)


def consumption(k, a, beta=BETA):
    return (1 - ALPHA * beta) * a * k**ALPHA


def value(k, a):
    return _value(np.log, k, a)


def _value(log, k, a):
    share = ALPHA * BETA
    level = (np.log(1 - share) + share / (1 - share) * np.log(share)) / (1 - BETA)
    return level + ALPHA / (1 - share) * log(k) + log(a) / ((1 - share) * (1 - BETA * RHO))


def lucas_tree(m):
    """The price of a claim to a lognormal dividend, which risk raises."""
    d = m.ar1("d", RHO, 0.1, logs=True, domain=(0.35, 2.6), test=(0.8, 1.25))
    p = m.control("p", guess=10)
    m.equation("price", p == 0.9 * expect(p.next + d.next))


def tree_price(d, sigma=0.1):
    t = np.arange(1, 400)
    variance = sigma**2 * (1 - RHO ** (2 * t)) / (1 - RHO**2)
    return (0.9**t * np.exp(np.log(d)[:, None] * RHO**t + variance / 2)).sum(axis=1)


CHAIN = np.array([[0.9, 0.1, 0.0], [0.2, 0.5, 0.3], [0.0, 0.4, 0.6]])
DIVIDENDS = np.array([1.0, 2.0, 4.0])


def markov_tree(m):
    d = m.markov("d", DIVIDENDS, CHAIN)
    p = m.control("p", guess=10)
    m.equation("price", p == 0.9 * expect(p.next + d.next))


def markov_prices():
    return np.linalg.solve(np.eye(3) - 0.9 * CHAIN, 0.9 * CHAIN @ DIVIDENDS)


def sample(count=40, seed=0):
    generator = np.random.default_rng(seed)
    return {"k": generator.uniform(0.12, 0.22, count), "a": generator.uniform(0.9, 1.1, count)}


def orchard(m):
    """Many Lucas trees, each with the price `tree_price`."""
    j = m.index("trees", 5)
    d = m.ar1("d", RHO, 0.1, logs=True, over=j, domain=(0.5, 1.9), test=(0.8, 1.25))
    p = m.control("p", over=j, guess=10)
    m.equation("price", p == 0.9 * expect(p.next + d.next))
