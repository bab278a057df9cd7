"""Taylor's (1980) price contracts, staggered over 40 months, with a rule for the interest rate.

The nonlinear form is that of Chari, Kehoe and McGrattan (2000), without capital. Steady inflation
is zero.
"""

import numpy as np


def model(m):
    n = 40
    j = m.index("ages", n - 1)
    beta, eps, gamma, phi = 0.997, 6, 1, 1
    markup = eps / (eps - 1)

    # The prices set 1 to 39 months ago, over last month's price level
    old = m.state("old", over=j, guess=1)
    a = m.ar1("a", rho=0.98, sigma=0.004, logs=True)
    demand = m.ar1("demand", rho=0.93, sigma=0.005, logs=True)
    money = m.ar1("money", rho=0.8, sigma=0.0005, logs=True)
    y, pi, reset = (m.control(name, guess=1) for name in ("y", "pi", "reset"))
    w, R = m.control("w", guess=1 / markup), m.control("R", guess=1 / beta)
    # The present values of costs and revenues, for contracts with 1 to 39 months left
    annuity = np.cumsum(beta ** np.arange(n - 1))
    costs = m.control("costs", over=j, guess=annuity / markup)
    revenues = m.control("revenues", over=j, guess=annuity)

    prices = np.concatenate([[reset], old / pi])
    marginal = demand * y**-gamma
    cost = marginal * y * w / a + beta * np.concatenate([[0], (pi**eps * costs).next])
    revenue = marginal * y + beta * np.concatenate([[0], (pi ** (eps - 1) * revenues).next])
    m.equation("present costs", costs == cost[:-1])
    m.equation("present revenues", revenues == revenue[:-1])
    m.equation("reset price", reset * revenue[-1] == markup * cost[-1])
    m.equation("price level", (prices ** (1 - eps)).mean() == 1)
    m.equation("labour", markup * w == y**gamma * (y * (prices**-eps).mean() / a) ** phi)
    m.equation("euler", marginal == beta * R * (marginal / pi).next)
    m.equation("rule", beta * R == pi**1.5 * y ** (0.5 / 12) * money)
    m.law(old, prices[:-1])
