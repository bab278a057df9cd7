"""Small solvers for the models of data/literature, written apart from the product and with none of it."""

import functools

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import root


class Chebyshev:
    """Interpolation on a tensor grid. Each axis is (lower end, upper end, nodes)."""

    def __init__(self, *axes):
        self.axes = axes
        lines = [low + (high - low) * (chebpts1(count) + 1) / 2 for low, high, count in axes]
        self.nodes = [line.ravel() for line in np.meshgrid(*lines, indexing="ij")]
        self._inverse = np.linalg.inv(self._terms(self.nodes))

    def _terms(self, points):
        lines = [
            chebvander(2 * (x - low) / (high - low) - 1, count - 1)
            for x, (low, high, count) in zip(np.broadcast_arrays(*points), self.axes)
        ]
        return functools.reduce(
            lambda a, b: (a[..., None] * b[..., None, :]).reshape(*a.shape[:-1], -1), lines
        )

    def __call__(self, values, *points):
        return self._terms(points) @ (self._inverse @ values)


def normals(*counts):
    """Return a row of Gauss-Hermite nodes for each shock, and their weights."""
    nodes, weights = zip(*map(hermegauss, counts))
    weights = functools.reduce(np.outer, weights).ravel()
    return *(x.ravel() for x in np.meshgrid(*nodes, indexing="ij")), weights / weights.sum()


def solved(residuals, guess):
    found = root(residuals, guess, tol=1e-12).x
    assert np.abs(residuals(found)).max() < 1e-9
    return found


def disasters(k, z):
    """Return consumption and the safe rate, where `k` is the capital that a disaster has left."""
    grid, (e, weights) = Chebyshev((np.log(3), np.log(70), 12), (-0.25, 0.25, 5)), normals(5)
    e, left = np.tile(e, 2), np.repeat([1, 0.65], 5)
    weights = np.outer([0.99, 0.01], weights).ravel()

    def prices(log_c, k, z):
        c = np.exp(grid(log_c, np.log(k), z))[:, None]
        saved, later = (0.98 * k + np.exp(z) * k**0.34)[:, None] - c, 0.95 * z[:, None] + 0.01 * e
        kernel = 0.99 * (np.exp(grid(log_c, np.log(left * saved), later)) / c) ** -4
        gross = left * (0.34 * np.exp(later) * (left * saved) ** -0.66 + 0.98)
        return c[:, 0], 1 / (kernel @ weights), kernel * gross @ weights - 1

    log_k, at = grid.nodes
    log_c = solved(lambda x: prices(x, np.exp(log_k), at)[2], 0.42 * log_k - 0.5 + 0.4 * at)
    return prices(log_c, k, z)[:2]


def long_run_risk(x, h):
    """Return utility over consumption, the price-dividend ratio and the safe rate."""
    grid, (e, u, weights) = Chebyshev((-0.012, 0.012, 9), (-0.8, 0.8, 9)), normals(7, 5)
    growth, variance = 0.0015 + grid.nodes[0], (0.0078 * np.exp(grid.nodes[1])) ** 2
    later = grid(
        np.eye(81),
        0.979 * grid.nodes[0][:, None] + 0.044 * np.sqrt(variance)[:, None] * e,
        0.987 * grid.nodes[1][:, None] + 0.019 * u,
    )

    def log_certain(log_v):
        return growth - 4.5 * variance - np.log(np.exp(-9 * (later @ log_v)) @ weights) / 9

    log_v = solved(
        lambda v: v - 3 * np.log(0.002 + 0.998 * np.exp(log_certain(v) / 3)), 40 * grid.nodes[0]
    )
    surprise = later @ log_v - log_certain(log_v)[:, None]
    kernel = 0.998 * np.exp((50 * variance - 10 * growth)[:, None] + (2 / 3 - 10) * surprise)
    paid = kernel * weights * np.exp(0.0015 + 3 * grid.nodes[0] + 4.5**2 * variance / 2)[:, None]
    ratio = np.linalg.solve(np.eye(81) - np.einsum("nd,ndk->nk", paid, later), paid.sum(axis=1))
    return np.exp(grid(log_v, x, h)), grid(ratio, x, h), grid(1 / (kernel @ weights), x, h)


def zero_bound(shadow, patience, z):
    """Return consumption, inflation and the rate, by iterating on the two expectations."""
    beta, target, phi = 0.995, 1.006, 58.25
    grid = Chebyshev((0.99, 1.035, 4), (-0.018, 0.018, 7), (-0.024, 0.024, 5))
    u, e, weights = normals(15, 3)

    def period(expected, shadow, log_patience, log_z, gap):
        points = np.linspace(0.99, 1.035, 4)  # the expectations are cubics in the new shadow rate
        cubics = np.stack([grid(expected, x, log_patience, log_z) for x in points], axis=-1)
        cubics = cubics @ np.linalg.inv(np.vander(points - 1)).T

        def given(gap):
            wanted = shadow**0.3 * (target / beta * gap**2) ** 0.7
            powers = (wanted[..., None, None] - 1) ** np.arange(3, -1, -1)
            marginal, prices = np.moveaxis((cubics * powers).sum(axis=-1), -1, 0)
            c = 1 / (beta * np.maximum(wanted, 1) * marginal)
            y, z = c / (1 - phi / 2 * (gap - 1) ** 2), np.exp(log_z)
            cost = 6 * c * (y / z) ** (1 / 3) / z - 5
            return phi * (gap - 1) * gap - cost - beta * phi * c / y * prices, c, y, wanted

        for _ in range(3):
            miss = given(gap)[0]
            gap = gap - 1e-7 * miss / (given(gap + 1e-7)[0] - miss)
        return gap, *given(gap)[1:]

    now = [x[:, None] for x in grid.nodes]
    # Past four standard deviations the bound sets off a deflation, so the shocks stop there.
    shocked = (0.8 * now[1] + 0.0025 * u).clip(-0.018, 0.018), 0.9 * now[2] + 0.0025 * e
    later = np.broadcast_arrays(now[0], *shocked)
    expected, gap = np.tile([1 / (0.872 * target), 0], (len(now[0]), 1)), np.ones(later[0].shape)
    for _ in range(300):
        gap, c, y, _ = period(expected, *later, gap)
        terms = np.exp(later[1]) * np.stack([1 / (gap * target), (gap - 1) * gap * y]) / c
        expected, before = (terms @ weights).T, expected
        if np.abs(expected - before).max() < 1e-7:
            gap, c, _, wanted = period(expected, shadow, np.log(patience), np.log(z), 1 + 0 * z)
            return c, gap * target, np.maximum(wanted, 1)
    raise AssertionError("the second solver did not converge")
