import pytest

import nlceq_hpc

ALPHA, BETA = 0.3, 0.9


def brock_mirman(m):
    """Log utility and full depreciation: c = (1 - alpha beta) a k^alpha."""
    alpha, beta = m.parameter("alpha", ALPHA), m.parameter("beta", BETA)
    k = m.state("k", guess=0.15, domain=(0.08, 0.26), test=(0.1, 0.22))
    a = m.ar1("a", 0.8, m.parameter("sigma", 0.02), logs=True, domain=(0.8, 1.2), test=(0.9, 1.1))
    c = m.control("c", guess=0.4)
    m.maximize(nlceq_hpc.log(c), discount=beta)
    m.law(k, a * k**alpha - c)


@pytest.fixture(scope="session")
def closed_form():
    """The model, and its true consumption."""
    return brock_mirman, lambda k, a: (1 - ALPHA * BETA) * a * k**ALPHA


@pytest.fixture(scope="session")
def solution():
    return nlceq_hpc.solve(
        brock_mirman, {"risk.treatment": "none", "errors.points": 200, "errors.split": False}
    )


@pytest.fixture(scope="session")
def zero_bound(tmp_path_factory):
    """The folder of a comparison in which one method does not apply."""
    folder = tmp_path_factory.mktemp("zero_bound") / "out"
    nlceq_hpc.compare(
        "nk_zlb",
        {"errors.points": 300, "errors.split": False},
        methods=["first-order", "value-iteration", "nlceq"],
        out=folder,
    )
    return folder
