"""A DICE-like planner. A period is five years, money is in trillions, and carbon is in GtC."""

from nlceq_hpc import log


def model(m):
    alpha = m.parameter("alpha", 0.3)
    beta = m.parameter("beta", 0.985**5)
    delta = m.parameter("delta", 0.41)
    damage = m.parameter("damage", 0.00236)  # output lost at one degree of warming
    cost = m.parameter("cost", 0.05)  # the share of output that full abatement takes at first

    # The trend leaves no steady state, so every state has a domain and there is a terminal value.
    t = m.exogenous("t", domain=(0, 20))
    a = m.ar1("a", rho=0.8, sigma=0.02, logs=True, domain=(0.87, 1.13))
    k = m.state("k", domain=(150, 800))
    carbon = m.state("carbon", domain=(800, 1400))
    heat = m.state("heat", domain=(0.8, 3.5))
    c = m.control("c", guess=400)
    abate = m.control("abate", guess=0.2, lower=0, upper=1)

    gross = a * (200 - 100 * 0.95**t) * k**alpha
    net = gross * (1 - cost * 0.975**t * abate**2.6) / (1 + damage * heat**2)
    emissions = 0.05 * 0.93**t * (1 - abate) * gross
    m.maximize(log(c), discount=beta)
    m.law(t, t + 1)
    m.law(k, (1 - delta) * k + net - c)
    m.law(carbon, 588 + 0.97 * (carbon - 588) + emissions)
    m.law(heat, 0.85 * heat + 0.15 * 3.1 * log(carbon / 588) / log(2))
    m.terminal(log(0.75 * gross / (1 + damage * heat**2)) / (1 - beta) - 1e-4 * carbon)
