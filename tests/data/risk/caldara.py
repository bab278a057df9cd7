"""Caldara, Fernandez-Villaverde, Rubio-Ramirez and Yao (2012): Epstein-Zin RBC with stochastic volatility."""

from nlceq_hpc import exp


def model(m):
    beta, nu, zeta, delta, psi = 0.991, 0.357, 0.3, 0.0196, 0.5
    gamma, sigma, eta = (
        m.parameter("gamma", 40),
        m.parameter("sigma", 0.021),
        m.parameter("eta", 0.1),
    )
    k = m.state("k", guess=9.5)
    z = m.exogenous("z", guess=0)
    s = m.ar1("s", rho=0.9, sigma=eta)
    m.law(z, 0.95 * z + sigma * exp(s.next) * m.shock("e"))
    c, l = m.control("c", guess=0.72), m.control("l", guess=0.33)
    v, ce = m.control("v", guess=0.69), m.control("ce", guess=0.69)
    rf = m.control("rf", guess=1.009)
    r = 1 - 1 / psi
    y, u = exp(z) * k**zeta * l ** (1 - zeta), c**nu * (1 - l) ** (1 - nu)
    M = beta * (u.next / u) ** r * c / c.next * (v.next / ce) ** (1 - gamma - r)
    Rk = zeta * y / k + 1 - delta
    m.equation("value", v**r == (1 - beta) * u**r + beta * ce**r)
    m.equation("certainty equivalent", ce ** (1 - gamma) == v.next ** (1 - gamma))
    m.equation("labour", (1 - nu) / nu * c / (1 - l) == (1 - zeta) * y / l)
    m.law(k, (1 - delta) * k + y - c)
    m.equation("euler", M * Rk.next == 1)
    m.equation("bond", M * rf == 1)
    er = m.control("er", guess=1.009)
    m.equation("expected return", er == Rk.next)
