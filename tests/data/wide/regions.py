"""A stationary climate economy of 14 regions, each of which consumes its own output. Annual.

The form is that of RICE (Nordhaus and Yang 1996) without trends, and with damages that last, as in
Moore and Diaz (2015). All carbon decays, so there is a steady state. The regions' numbers are made
up, from a seed.
"""

import numpy as np

from nlceq_hpc import exp, log


def model(m):
    j = m.index("regions", 14)
    n, alpha, beta, delta, gamma = len(j), 0.3, 0.97, 0.1, 1.45
    draw = np.random.RandomState(2).uniform(size=(4, n))
    size = (0.3 + draw[0]) / (0.3 + draw[0]).sum()
    intensity, harm, cost = 4 + 6 * draw[1], 0.002 + 0.006 * draw[2], 0.04 + 0.04 * draw[3]

    k = m.state("k", over=j, guess=3)
    a = m.ar1("a", rho=0.9, sigma=0.02, logs=True, over=j)
    d = m.state("d", over=j, guess=0.02)  # damages, in logarithms of output
    slow, fast = m.state("slow", guess=250), m.state("fast", guess=40)  # GtC above 588
    air, ocean = m.state("air", guess=2), m.state("ocean", guess=2)
    weather = m.ar1("weather", rho=0.5, sigma=0.15)
    c = m.control("c", over=j, guess=1)
    abate = m.control("abate", over=j, guess=0.4, lower=0, upper=1)

    gross = a * k**alpha
    emissions = (size * intensity * (1 - abate) * gross).sum()
    forcing = 3.7 * log(1 + (slow + fast) / 588) / np.log(2)
    m.maximize((size * c ** (1 - gamma) / (1 - gamma)).sum(), discount=beta)
    m.law(k, (1 - delta) * k + gross * (exp(-d) - cost * abate**2.6) - c)
    m.law(d, 0.8 * d + 0.2 * harm * (air + weather) ** 2)
    m.law(slow, 0.99 * slow + 0.4 * emissions)
    m.law(fast, 0.9 * fast + 0.6 * emissions)
    m.law(air, air + 0.1 * (forcing - 1.2 * air - 0.3 * (air - ocean)))
    m.law(ocean, ocean + 0.01 * (air - ocean))
    m.output("emissions", emissions)
