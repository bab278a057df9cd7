"""The multi-country real business cycle model of Cai, Judd and Steinbuks (2017)."""

from nlceq_hpc import Builder, Quantity, exp, expect, log, where


def model(m: Builder) -> None:
    j = m.index("countries", 200)
    beta = m.parameter("beta", 0.99, above=0, below=1)
    alpha = m.parameter("alpha", 0.36, above=0, below=1)
    delta = m.parameter("delta", 0.025)
    phi = m.parameter("phi", 0.5)
    rho = m.parameter("rho", 0.95, above=-1, below=1)
    sigma = m.parameter("sigma", 0.01)
    gamma = m.parameter("gamma", 0.25, over=j, above=0)
    eta = m.parameter("eta", 0.1, over=j, above=0)
    A = (1 - beta) / (alpha * beta)
    tau, B = A ** (1 / gamma), (1 - alpha) * A ** ((gamma - 1) / gamma)

    k = m.state("k", over=j, domain=(0.5, 1.5), test=(0.7, 1.3))
    theta = m.exogenous("theta", over=j, domain=(0.5, 1.5), test=(0.7, 1.3))
    c = m.control("c", over=j, guess=A)
    l = m.control("l", over=j, guess=1)
    i = m.control("i", over=j, guess=delta)

    def welfare(c: Quantity, l: Quantity | float) -> Quantity:
        from_goods = where(gamma == 1, log(c), c ** (1 - 1 / gamma) / (1 - 1 / gamma))
        return (tau * (from_goods - B * l ** (1 + 1 / eta) / (1 + 1 / eta))).sum()

    y = theta * A * k**alpha * l ** (1 - alpha)
    g = i / k - delta
    spending = (c + i - delta * k + phi / 2 * k * g**2).sum()

    m.law(theta, exp(rho * log(theta) + sigma * (m.shock("e", over=j) + m.shock("e_world"))))
    m.law(k, (1 - delta) * k + i)
    m.maximize(welfare(c, l), discount=beta)
    m.constraint("lam", spending == y.sum())
    m.terminal(welfare(A * k**alpha, 1) / (1 - beta))

    lam = tau * c ** (-1 / gamma)
    payoff = lam * (1 + phi / 2 * (2 + g) * g + alpha * y / k)
    m.error("euler", beta * expect(payoff.next) / (lam * (1 + phi * g)) - 1)
    m.error("risk_sharing", lam / lam[0] - 1)
    m.error("labour", c ** (-1 / gamma) * (1 - alpha) * y / l / (B * l ** (1 / eta)) - 1)
    m.error("resource", spending / y.sum() - 1)
