"""After Heaton and Lucas (1996): two agents with uninsurable income trade a stock and a bond.

Neither may sell the stock short, or borrow past a limit. Quantities are shares of aggregate income.
"""


def model(m):
    beta, gamma = 0.95, m.parameter("gamma", 1.5)
    limit, d = m.parameter("limit", 0.05), 0.15
    g = m.markov("g", [0.9904, 1.047], [[0.6, 0.4], [0.4, 0.6]])
    eta = m.markov("eta", [0.3772, 0.6228], [[0.74, 0.26], [0.26, 0.74]])
    s, b = m.state("s", guess=0.5), m.state("b", guess=0)
    c1, c2 = m.control("c1", guess=0.5), m.control("c2", guess=0.5)
    p, q = m.control("p", guess=2.5), m.control("q", guess=0.93)
    m.equation("budget", c1 + p * s.next + q * b.next == (1 - d) * eta + (p + d) * s + b / g)
    m.equation("goods", c1 + c2 == 1)
    for i, c, shares, bonds in ((1, c1, s.next, b.next), (2, c2, 1 - s.next, -b.next)):
        stock, bond = m.control(f"stock{i}", guess=0), m.control(f"bond{i}", guess=0)
        M = beta * (g.next * c.next / c) ** -gamma
        m.equation(f"stock {i}", M * g.next * (p.next + d) / p + stock == 1)
        m.equation(f"bond {i}", M / q + bond == 1)
        m.complementary(f"no short sales {i}", shares >= 0, stock >= 0)
        m.complementary(f"borrowing {i}", bonds + limit >= 0, bond >= 0)
