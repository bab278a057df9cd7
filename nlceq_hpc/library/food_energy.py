"""Food, clean energy and a climate tipping point (Cai, Judd and Steinbuks 2017)."""

from nlceq_hpc import Builder, Quantity, exp, log, sqrt


def model(m: Builder) -> None:
    _declare(m, exact=False)


def benchmark(m: Builder) -> None:
    """The exact problem of the paper: utility weighted by the chance of having tipped."""
    _declare(m, exact=True)


def _declare(m: Builder, exact: bool) -> None:
    beta = m.parameter("beta", 0.95, above=0, below=1)
    hazard = m.parameter("hazard", 0.0034)
    damage = m.parameter("damage", 0.1, below=1)
    cap = m.parameter("cap", 1.06)

    S = m.state("oil", domain=(0.01, 1))
    M = m.state("pollution", domain=(1, cap))
    # Along a deterministic path this is its expected value: the chance of having tipped.
    tipped = m.markov("tipped", [0, 1], [[1 - hazard, hazard], [0, 1]])
    L_f = m.control("land_food", guess=0.45, lower=0)
    L_b = m.control("land_biofuel", guess=0.45, lower=0)
    s = m.control("extraction", guess=0.001, lower=0)
    last_f = m.control("last_food", guess=0.45, lower=0, terminal=True)
    last_b = m.control("last_biofuel", guess=0.45, lower=0, terminal=True)

    def u(L_f: Quantity, L_b: Quantity, s: Quantity) -> Quantity:
        scarcity = 1 - tipped + tipped / (1 - damage) if exact else 1 / (1 - damage * tipped)
        energy = (0.5 * sqrt(L_b) + 0.5 * sqrt(s)) ** 2
        # The logarithm keeps the solvers away from the false branch where other goods are negative.
        other = log(1 - 0.3 * L_f - 0.5 * L_b - 0.4 * s / S)
        return -scarcity / L_f - 0.5 / energy - 0.5 * exp(-other) - M**4

    m.maximize(u(L_f, L_b, s), discount=beta)
    m.law(S, S - s)
    m.law(M, 0.999 * M + 0.25 * s)
    m.constraint("land_rent", L_f + L_b <= 1)
    m.constraint("carbon_price", M.next <= cap)
    m.terminal(u(last_f, last_b, 0.01 * S) / (1 - beta), subject_to=[last_f + last_b <= 1])
