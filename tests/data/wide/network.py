"""A production network of nested CES functions, with a dense input-output table. The table is made up,
from a seed.
"""

import numpy as np


def model(m):
    j = m.index("sectors", 37)
    n, alpha, beta, delta, gamma, phi = len(j), 0.35, 0.96, 0.1, 2, 2
    eps, theta, sig = (
        m.parameter("eps", 0.3),
        0.6,
        0.8,
    )  # among inputs; inputs against value added; in final demand
    random = np.random.RandomState(0)
    table = random.lognormal(0, 0.7, (n, 1)) * random.gamma(0.6, 1, (n, n)) + 1e-3
    table = 0.8 * table / table.sum(0) + 0.2 * np.eye(n)  # the share of good i in sector j's inputs
    added, final = random.uniform(0.35, 0.65, n), random.lognormal(0, 0.6, n)
    final /= final.sum()
    y0 = np.linalg.solve(np.eye(n) - table * (1 - added), final)
    k0 = alpha * added * y0 / (1 / beta - 1 + delta)

    k = m.state("k", over=j, guess=k0)
    a = m.ar1("a", rho=0.85, sigma=m.parameter("sigma", 0.05), logs=True, over=j)
    p, pm, pv = (m.control(name, over=j, guess=1) for name in ("p", "pm", "pv"))
    y, i = m.control("y", over=j, guess=y0), m.control("i", over=j, guess=delta * k0)
    c, F = m.control("c", guess=0.75), m.control("F", guess=1)
    va, inputs, x = (
        a * added * y0 * (k / k0) ** alpha,
        (1 - added) * y * (pm / p) ** -theta,
        i / k - delta,
    )
    m.equation("input prices", pm ** (1 - eps) == table.T @ p ** (1 - eps))
    m.equation(
        "cost", p ** (1 - theta) == added * pv ** (1 - theta) + (1 - added) * pm ** (1 - theta)
    )
    m.equation("value added", va == added * y * (pv / p) ** -theta)
    m.equation("goods", y == final * F * p**-sig + p**-eps * (table @ (inputs * pm**eps)))
    m.equation("numeraire", (final * p ** (1 - sig)).sum() == 1)
    m.equation("final good", c + (i + phi / 2 * k * x**2).sum() == F)
    m.law(k, (1 - delta) * k + i)
    q = 1 + phi * x
    payoff = alpha * pv * va / k + q * (1 - delta) + phi * x * i / k - phi / 2 * x**2
    m.equation("euler", q == beta * (c.next / c) ** -gamma * payoff.next)
