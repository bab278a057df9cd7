"""Burnside (1998): the price-dividend ratio y when dividend growth x is a Gaussian AR(1)."""

from nlceq_hpc import exp


def model(m):
    beta, theta = m.parameter("beta", 0.95), m.parameter("theta", -10)
    rho, sigma = m.parameter("rho", -0.139), m.parameter("sigma", 0.0348)
    x = m.ar1("x", rho=rho, sigma=sigma, mean=0.0179)
    y = m.control("y", guess=12)
    m.equation("euler", y == beta * exp(theta * x.next) * (1 + y.next))
