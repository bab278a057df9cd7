"""A New Keynesian model with a zero lower bound (Cai, Judd and Steinbuks 2017)."""

from nlceq_hpc import Builder, expect, log, maximum, steady


def model(m: Builder) -> None:
    theta = m.parameter("theta", 0.9, above=0, below=1)
    alpha = m.parameter("alpha", 6, above=1)
    eta = m.parameter("eta", 1)
    beta_ss = m.parameter("beta_ss", 0.994, above=0, below=1)
    rho = m.parameter("rho", 0.8, above=-1, below=1)
    sigma = m.parameter("sigma", 0.005)
    s_g = m.parameter("s_g", 0.2, below=1)
    phi_pi, phi_y = m.parameter("phi_pi", 2.5), m.parameter("phi_y", 0.25)
    pi_ss = m.parameter("pi_ss", 1.005, above=0)
    # Guerrieri and Iacoviello (2015) discount with today's factor: set this to 1.
    discount_today = m.parameter("discount_today", 0)

    v = m.state("v", guess=1, domain=(1, 1.045), test=(1, 1.04))
    beta = m.ar1(
        "beta", rho, sigma, mean=beta_ss, logs=True, domain=(0.936, 1.056), test=(0.96, 1.03)
    )
    chi1, chi2 = m.control("chi1", guess=13), m.control("chi2", guess=15)
    y, q = m.control("y", guess=1), m.control("q", guess=1.05)
    pi, r = m.control("pi", guess=pi_ss), m.control("r", guess=pi_ss / beta_ss - 1)

    b = beta if discount_today == 1 else beta.next
    bond = expect(b * (1 + r) * y / (y.next * pi.next))
    costs = y ** (1 + eta) * v.next**eta + theta * expect(b * pi.next**alpha * chi1.next)
    sales = 1 / (1 - s_g) + theta * expect(b * pi.next ** (alpha - 1) * chi2.next)
    rule = pi_ss / beta_ss * (pi / pi_ss) ** phi_pi * (y / steady(y)) ** phi_y - 1

    m.equation("euler", bond == 1)
    m.equation("chi1", chi1 == costs)
    m.equation("chi2", chi2 == sales)
    m.equation("reset price", q == alpha * chi1 / ((alpha - 1) * chi2))
    m.equation("price index", (1 - theta) * q ** (1 - alpha) + theta * pi ** (alpha - 1) == 1)
    m.equation("interest rule", r == maximum(0, rule))
    m.law(v, (1 - theta) * q**-alpha + theta * pi**alpha * v)
    m.output("log_y", log(y))

    m.error("euler", bond - 1)
    m.error("chi1", costs / chi1 - 1)
    m.error("chi2", sales / chi2 - 1)
