"""A life cycle: save out of risky earnings, retire on a pension, and leave nothing behind."""

from nlceq_hpc import Builder, where


def model(m: Builder) -> None:
    beta, R = m.parameter("beta", 0.96), m.parameter("R", 1.03)
    retirement, pension = m.parameter("retirement", 30), m.parameter("pension", 0.4)
    b = m.state("b", lower=0, guess=0, domain=(0, 10), test=(0, 10))
    t = m.date("t", m.index("ages", 40).size, final=True)
    e = m.markov("e", [0.7, 1.3], [[0.9, 0.1], [0.1, 0.9]])
    c = m.control("c", guess=1)
    m.maximize(-1 / c, discount=beta)
    m.law(b, R * b + where(t < retirement, e, pension) - c)
