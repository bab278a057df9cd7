"""After Mendoza (2010): a small open economy whose collateral is its capital."""

from nlceq_hpc import exp


def model(m):
    beta, R, gamma, alpha, delta, kappa, a = 0.92, 1.05, 2, 0.33, 0.08, 0.15, 2.75
    z = m.ar1("z", rho=0.54, sigma=0.02)
    k, b = m.state("k", guess=2.8), m.state("b", guess=-0.4)
    c, q, mu = m.control("c", guess=1.1), m.control("q", guess=1), m.control("mu", guess=0)
    g = k.next / k - 1
    m.equation(
        "budget",
        c + k.next - (1 - delta) * k + a / 2 * g**2 * k + b.next / R == exp(z) * k**alpha + b,
    )
    m.equation("q", q == 1 + a * g)
    M = beta * (c.next / c) ** -gamma
    m.equation("bond", M * R + mu == 1)
    gn = (q.next - 1) / a
    m.equation(
        "capital",
        q * (1 - kappa * mu)
        == M * (alpha * exp(z.next) * k.next ** (alpha - 1) - delta + q.next + a / 2 * gn**2),
    )
    m.complementary("collateral", b.next / R + kappa * q * k.next >= 0, mu >= 0)
