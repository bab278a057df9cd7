"""The zero lower bound with capital, and shocks to productivity and government spending."""

from nlceq_hpc import maximum


def model(m):
    beta, target, theta, phi, alpha, delta, nu = 0.995, 1.006, 6, 58.25, 0.33, 0.025, 5.6
    patience = m.ar1("patience", rho=0.8, sigma=m.parameter("sigma", 0.005), logs=True)
    z, g = (
        m.ar1("z", rho=0.9, sigma=0.0025, logs=True),
        m.ar1("g", rho=0.9, sigma=0.01, mean=0.4, logs=True),
    )
    k, shadow = m.state("k", guess=24), m.state("shadow", guess=1.011)
    c, y, n = m.control("c", guess=1.6), m.control("y", guess=2.6), m.control("n", guess=0.87)
    pi, R, q = m.control("pi", guess=1.006), m.control("R", guess=1.011), m.control("q", guess=1)
    rate = m.control("rate", guess=delta)
    gap, M = pi / target, beta * patience.next * c / c.next
    cost = c * n ** (4 / 3) / ((1 - alpha) * y)
    m.equation("output", y == z * k**alpha * n ** (1 - alpha))
    m.equation("euler", M * R / pi.next == 1)
    m.equation("investment", q * (1 - nu * (rate - delta)) == 1)
    m.law(k, k * (1 - delta + rate - nu / 2 * (rate - delta) ** 2))
    kept = 1 - delta - nu / 2 * (rate - delta) ** 2 + nu * (rate - delta) * rate
    m.equation("capital", q == M * ((alpha * cost * y).next / k.next + (q * kept).next))
    ahead = M * phi * (gap.next - 1) * gap.next * y.next / y
    m.equation("prices", phi * (gap - 1) * gap == 1 - theta + theta * cost + ahead)
    m.equation("goods", c + rate * k + g == (1 - phi / 2 * (gap - 1) ** 2) * y)
    m.law(shadow, shadow**0.3 * (target / beta * gap**2) ** 0.7)
    m.equation("bound", maximum(1, shadow.next) == R)
