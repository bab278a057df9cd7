"""After Gavin, Keen, Richter and Throckmorton (2015): Rotemberg prices, and a rate that hits zero."""

from nlceq_hpc import maximum


def model(m):
    beta, target, theta, phi = 0.995, 1.006, 6, 58.25
    patience = m.ar1("patience", rho=0.8, sigma=m.parameter("sigma", 0.0025), logs=True)
    z = m.ar1("z", rho=0.9, sigma=0.0025, logs=True)
    shadow = m.state("shadow", guess=1.011)
    c, y, w = m.control("c", guess=0.9), m.control("y", guess=0.9), m.control("w", guess=0.8)
    pi, R = m.control("pi", guess=1.006), m.control("R", guess=1.011)
    gap, M = pi / target, beta * patience.next * c / c.next
    m.equation("labour", w == c * (y / z) ** (1 / 3))
    m.equation("euler", M * R / pi.next == 1)
    m.equation(
        "prices",
        phi * (gap - 1) * gap
        == 1 - theta + theta * w / z + M * phi * (gap.next - 1) * gap.next * y.next / y,
    )
    m.equation("goods", c == (1 - phi / 2 * (gap - 1) ** 2) * y)
    smoothing = m.parameter("smoothing", 0.3)
    m.law(shadow, shadow**smoothing * (target / beta * gap**2) ** (1 - smoothing))
    m.equation("bound", maximum(1, shadow.next) == R)
