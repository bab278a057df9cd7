"""A small open economy with a debt-elastic interest rate and a borrowing limit, as an equilibrium."""

from nlceq_hpc import exp


def model(m):
    beta = m.parameter("beta", 0.96)
    gamma = m.parameter("gamma", 2)
    psi = m.parameter("psi", 0.001)  # the premium's response to debt
    usual = m.parameter("usual", 40)  # debt with no premium; income is about 100
    limit = m.parameter("limit", 45)

    debt = m.state("debt", domain=(25, 45))
    income = 100 * m.ar1("y", rho=0.8, sigma=0.02, logs=True)
    c = m.control("c", guess=80)
    r = m.control("r", guess=0.03)
    mu = m.control("mu", guess=0)

    m.equation("rate", 1 + r == exp(psi * (debt.next - usual)) / beta)
    m.equation("budget", c + debt == income + debt.next / (1 + r))
    m.equation("euler", 1 - mu == beta * (1 + r) * (c.next / c) ** -gamma)
    m.complementary("ceiling", debt.next <= limit, mu >= 0)
    m.output("trade_balance", 1 - c / income)
