"""The models of data/risk, and their true solutions with risk."""

import csv
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / "data" / "risk"


def _case(file, **parameters):
    return str(FOLDER / f"{file}.py"), parameters


CASES = {
    "burnside": _case("burnside"),
    "burnside_persistent": _case("burnside", theta=-2.8, rho=0.9, sigma=0.0153),
    "buffer": _case("buffer"),
    "buffer_patient": _case("buffer", eps=0.0003, risk=0.25),
    "olg": _case("olg"),
    "portfolio": _case("portfolio"),
    "bianchi": _case("bianchi"),
    "lifecycle": ("life_cycle", {}),
    "caldara": _case("caldara"),
    "olg_30": _case("olg", ages=30, savers=29),
    "burnside_wide": _case("burnside_wide"),
    "burnside_40": _case("burnside_wide", sources=40),
}


def burnside(x, theta, rho, sigma, mean, beta=0.95):
    """Burnside's (1998) closed form, for growth that is a sum of AR(1) processes: x is (points, sources)."""
    dates = np.arange(1, 20_000)[:, None]
    carried = (1 - rho**dates) / (1 - rho)
    variance = np.cumsum(((sigma * carried) ** 2).sum(axis=1))
    constant = dates[:, 0] * (np.log(beta) + theta * mean) + theta**2 * variance / 2
    return np.exp(constant + theta * (x - mean / x.shape[1]) @ (rho * carried).T).sum(axis=1)


def _forty_sources():
    rho = np.linspace(-0.2, 0.5, 40)
    sigma = 0.009 * (1 - rho)
    x = 0.0179 / 40 + sigma / np.sqrt(1 - rho**2) * np.random.default_rng(0).standard_normal(
        (30, 40)
    )
    return {f"x[{k + 1}]": x[:, k] for k in range(40)} | {"y": burnside(x, -10, rho, sigma, 0.0179)}


def truth(name):
    if name == "burnside_40":
        return _forty_sources()
    with open(FOLDER / f"{name}.csv") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).T))


def largest_error(name, solution, sure=False):
    """With `sure`, leave out the one value that its own solver interpolated across a kink.

    Bianchi's limit just binds there, so budget and collateral give consumption exactly: 7e-5 more.
    """
    columns = truth(name)
    if sure and name == "bianchi":
        kept = np.hypot(columns["b"] + 0.934892734, columns["y"] - 0.943649947) > 1e-8
        columns = {key: column[kept] for key, column in columns.items()}
    found = solution.evaluate({key: columns.pop(key) for key in solution.states})
    return max(np.abs(found[key] / true - 1).max() for key, true in columns.items())
