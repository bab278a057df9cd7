"""The benchmark's models, written apart from nlceq_hpc so that they can check it."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np


def countries(request):
    beta, alpha, count = 0.99, 0.36, request["countries"]
    return SimpleNamespace(
        count=count,
        beta=beta,
        alpha=alpha,
        delta=0.025,
        phi=0.5,
        rho=0.95,
        sigma=0.01,
        A=(1 - beta) / (alpha * beta),
        gamma=np.broadcast_to(request.get("gamma", 0.25), count),
        eta=np.broadcast_to(request.get("eta", 0.1), count),
    )


def floor():
    p = SimpleNamespace(beta=0.96, alpha=0.33, delta=0.1, gamma=2.0, rho=0.9, sigma=0.013)
    p.k = ((1 / p.beta - 1 + p.delta) / p.alpha) ** (1 / (p.alpha - 1))
    p.floor = 0.975 * p.delta * p.k
    return p


def buffer():
    """The saver of tests/data/risk/buffer.py, whose true consumption lies beside that file."""
    file = Path(__file__).resolve().parents[2] / "tests" / "data" / "risk" / "buffer.py"
    truth = np.loadtxt(file.with_suffix(".csv"), delimiter=",", skiprows=1)
    return SimpleNamespace(R=1.04, beta=0.998 / 1.04, limit=-10.0, file=file, truth=truth)


def smooth_policy(request):
    """A function with the multi-country policy's shape, and points at which to evaluate it."""
    rng, dimensions = np.random.default_rng(0), request["dimensions"]
    mixing = rng.normal(size=(dimensions, 3 * dimensions // 2)) / dimensions
    return lambda x: np.exp(x @ mixing), rng.uniform(-1, 1, (1000, dimensions))


def productivity(first, rho, periods):
    """Return (..., periods, countries) from (..., countries), with no shocks."""
    return first[..., None, :] ** (rho ** np.arange(periods))[:, None]


def countries_residual(p, states, paths):
    """The largest unscaled residual of the planner's conditions.

    `states` is (nodes, states), and `paths` holds (nodes, periods, columns) by name.
    """
    after, c, l, i, lam, shadow = (paths[name] for name in ("k", "c", "l", "i", "lam", "k.shadow"))
    k = np.concatenate([states[:, None, : p.count], after[:, :-1]], axis=1)
    y = productivity(states[:, p.count :], p.rho, k.shape[1]) * p.A * k**p.alpha
    y, g = y * l ** (1 - p.alpha), i / k - p.delta
    marginal = lam * (p.delta + p.alpha * y / k + p.phi * g * (g / 2 + p.delta))
    last = p.alpha * p.A * after[:, -1:] ** (p.alpha - 1 - p.alpha / p.gamma) / (1 - p.beta)
    worth = np.concatenate([(marginal + (1 - p.delta) * shadow)[:, 1:], last], axis=1)
    return largest(
        after - (1 - p.delta) * k - i,
        (c + i - p.delta * k + p.phi / 2 * k * g**2 - y).sum(axis=2),
        (c / p.A) ** (-1 / p.gamma) - lam,
        (1 - p.alpha) * (lam * y / l - p.A * l ** (1 / p.eta)),
        shadow - lam * (1 + p.phi * g),
        shadow - p.beta * worth,
    )


def floor_residual(p, states, paths):
    after, c, i, lam, mu, shadow = (
        paths[name] for name in ("k", "c", "i", "lam", "mu", "k.shadow")
    )
    k = np.concatenate([states[:, None, :1], after[:, :-1]], axis=1)
    a = productivity(states[:, 1:], p.rho, k.shape[1] + 1)
    y, end = a[:, :-1] * k**p.alpha, after[:, -1:]
    last = (0.7 * a[:, -1:] * end**p.alpha) ** (1 - p.gamma) * p.alpha / end / (1 - p.beta)
    marginal = lam * p.alpha * y / k + (1 - p.delta) * shadow
    return largest(
        after - (1 - p.delta) * k - i,
        c + i - y,
        c**-p.gamma - lam,
        shadow + mu - lam,
        np.minimum(mu, i - p.floor),
        shadow - p.beta * np.concatenate([marginal[:, 1:], last], axis=1),
    )


def largest(*residuals):
    return float(np.max([np.abs(residual).max() for residual in residuals]))
