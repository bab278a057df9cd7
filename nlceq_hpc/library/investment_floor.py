"""Growth with a floor on investment (Guerrieri and Iacoviello 2015; Cai, Judd and Steinbuks)."""

from nlceq_hpc import Builder, Quantity, expect, log, maximum, where


def model(m: Builder) -> None:
    beta = m.parameter("beta", 0.96, above=0, below=1)
    alpha = m.parameter("alpha", 0.33, above=0, below=1)
    delta = m.parameter("delta", 0.1, above=0)
    phi = m.parameter("phi", 0.975, above=0)
    gamma = m.parameter("gamma", 2, above=0)
    rho = m.parameter("rho", 0.9, above=-1, below=1)
    sigma = m.parameter("sigma", 0.013)
    k_ss = ((1 / beta - 1 + delta) / alpha) ** (1 / (alpha - 1))
    floor = phi * delta * k_ss

    k = m.state("k", domain=(0.5 * k_ss, 1.5 * k_ss), test=(0.7 * k_ss, 1.3 * k_ss))
    a = m.ar1("a", rho, sigma, logs=True, domain=(0.5, 1.5), test=(0.7, 1.3))
    c = m.control("c", guess=k_ss**alpha - delta * k_ss)
    i = m.control("i", guess=delta * k_ss)

    def u(c: Quantity) -> Quantity:
        return where(gamma == 1, log(c), (c ** (1 - gamma) - 1) / (1 - gamma))

    m.maximize(u(c), discount=beta)
    m.law(k, (1 - delta) * k + i)
    m.constraint("lam", c + i == a * k**alpha)
    mu = m.constraint("mu", i >= floor)
    m.terminal(u(0.7 * a * k**alpha) / (1 - beta))

    payoff = c**-gamma * (1 - delta + alpha * a * k ** (alpha - 1)) - (1 - delta) * mu
    m.error("euler", (beta * expect(payoff.next) + mu) / c**-gamma - 1)
    m.error("slackness", mu * (i / floor - 1))
    m.error("floor", maximum(0, 1 - i / floor))
