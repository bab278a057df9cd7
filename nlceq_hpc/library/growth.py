"""The one-country growth model of Judd, Maliar and Maliar (2017)."""

from nlceq_hpc import Builder, exp, log, where


def model(m: Builder) -> None:
    alpha = m.parameter("alpha", 0.33, above=0, below=1)
    beta = m.parameter("beta", 0.99, above=0, below=1)
    d = m.parameter("d", 0.025)
    gamma = m.parameter("gamma", 1, above=0)
    A = m.parameter("A", (1 / beta - 1 + d) / alpha)  # so that steady-state capital is one

    k = m.state("k", domain=(0.7, 1.3), test=(0.8, 1.2))
    rho, sigma = m.parameter("rho", 0.95), m.parameter("sigma", 0.01)
    theta = m.ar1("theta", rho, sigma, domain=(-0.2, 0.2), test=(-0.12, 0.12))
    c = m.control("c", guess=A - d)

    m.maximize(where(gamma == 1, log(c), (c ** (1 - gamma) - 1) / (1 - gamma)), discount=beta)
    m.constraint("lam", c + k.next == (1 - d) * k + exp(theta) * A * k**alpha)
