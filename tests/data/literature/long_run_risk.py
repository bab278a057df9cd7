"""After Bansal and Yaron (2004), monthly: Epstein-Zin prices when growth has a persistent part.

Volatility is lognormal here, so that it stays positive.
"""

from nlceq_hpc import exp, expect, log


def model(m):
    delta, gamma, psi = 0.998, m.parameter("gamma", 10), m.parameter("psi", 1.5)
    mu, sigma, leverage = 0.0015, 0.0078, 3
    h = m.ar1("h", rho=0.987, sigma=m.parameter("sigma_h", 0.019))
    x = m.exogenous("x", guess=0)
    m.law(x, 0.979 * x + 0.044 * sigma * exp(h) * m.shock("e"))
    v, ce = m.control("v", guess=2), m.control("ce", guess=2)  # over consumption
    pd, rf = m.control("pd", guess=300), m.control("rf", guess=1.002)
    r, variance = 1 - 1 / psi, (sigma * exp(h)) ** 2
    # The shocks to consumption and dividends last one period, and are integrated out.
    growth = (1 - gamma) * (mu + x) + (1 - gamma) ** 2 * variance / 2
    m.equation(
        "certainty equivalent",
        ce == expect(exp(growth) * v.next ** (1 - gamma)) ** (1 / (1 - gamma)),
    )
    m.equation("value", v**r == 1 - delta + delta * ce**r)
    M = (
        delta
        * exp(-gamma * (mu + x) + gamma**2 * variance / 2)
        * (v.next / ce) ** (1 / psi - gamma)
    )
    m.equation("bond", M * rf == 1)
    m.equation("stock", pd == M * exp(mu + leverage * x + 4.5**2 * variance / 2) * (1 + pd.next))
    m.output("log_pd", log(pd / 12))
