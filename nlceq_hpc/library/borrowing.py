"""Consumption with a borrowing limit (Guerrieri and Iacoviello 2015)."""

from nlceq_hpc import Builder, log


def model(m: Builder) -> None:
    beta = m.parameter("beta", 0.945, above=0, below=1)
    R = m.parameter("R", 1.05, above=0)
    limit = m.parameter("m", 1)
    rho = m.parameter("rho", 0.9, above=-1, below=1)
    sigma = m.parameter("sigma", 0.0131)

    b = m.state(
        "b", guess=limit, domain=(0.8 * limit, 1.2 * limit), test=(0.9 * limit, 1.1 * limit)
    )
    y = m.ar1("y", rho, sigma, logs=True, domain=(0.83, 1.2), test=(0.9, 1.1))
    c = m.control("c", guess=1 - (R - 1) * limit)

    m.maximize(log(c), discount=beta)
    m.constraint("lam", c + R * b == y + b.next)
    m.constraint("mu", b.next <= limit * y)
    m.output("log_c", log(c))
