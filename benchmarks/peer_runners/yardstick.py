"""One measure of accuracy for every global solution: the paper's largest unit-free error.

A policy maps (points, states) to (points, controls): c, i and mu with the investment floor, and
each country's c, then l, then i. The saver's c is compared with its true values instead.
"""

import itertools

import economies
import numpy as np

POINTS = 2000


def measure(request, policy):
    """Return the largest error on the test domain, and log consumption at the test points."""
    if request["model"] == "buffer":
        truth = economies.buffer().truth
        c = policy(truth[:, :2])[:, 0]
        return {"error": economies.largest(c / truth[:, 2] - 1), "answers": np.log(c)}
    floor = request["model"] == "investment_floor"
    p = economies.floor() if floor else economies.countries(request)
    centre = [p.k, 1] if floor else [1] * 2 * p.count
    states = centre * np.random.default_rng(0).uniform(0.7, 1.3, (POINTS, len(centre)))
    today = policy(states)
    errors = (_floor_errors if floor else _countries_errors)(p, policy, states, today)
    return {"error": economies.largest(*errors), "answers": np.log(today[:, : len(centre) // 2])}


def _floor_errors(p, policy, states, today):
    (k, a), (c, i, mu) = states.T, today.T
    after, expected = (1 - p.delta) * k + i, 0
    for shock, weight in _hermite(15, 1):
        later = a**p.rho * np.exp(p.sigma * shock)
        c_next, _, mu_next = policy(np.c_[after, later]).T
        returns = 1 - p.delta + p.alpha * later * after ** (p.alpha - 1)
        expected += weight * (c_next**-p.gamma * returns - (1 - p.delta) * mu_next)
    return (
        (p.beta * expected + mu) * c**p.gamma - 1,
        (c + i) / (a * k**p.alpha) - 1,
        mu * (i / p.floor - 1),
        np.maximum(0, 1 - i / p.floor),
    )


def _countries_errors(p, policy, states, today):
    def quantities(k, theta, controls):
        c, l, i = np.hsplit(controls, 3)
        y = theta * p.A * k**p.alpha * l ** (1 - p.alpha)
        return (c / p.A) ** (-1 / p.gamma), y, i / k - p.delta

    (k, theta), (c, l, i) = np.hsplit(states, 2), np.hsplit(today, 3)
    after, expected = (1 - p.delta) * k + i, 0
    for shocks, weight in _hermite(4, p.count + 1):
        later = theta**p.rho * np.exp(p.sigma * (shocks[1:] + shocks[0]))
        lam, y, g = quantities(after, later, policy(np.c_[after, later]))
        expected += weight * lam * (1 + p.phi / 2 * (2 + g) * g + p.alpha * y / after)
    lam, y, g = quantities(k, theta, today)
    return (
        p.beta * expected / (lam * (1 + p.phi * g)) - 1,
        lam / lam[:, :1] - 1,
        lam * y / (p.A * l ** (1 + 1 / p.eta)) - 1,
        (c + k * g + p.phi / 2 * k * g**2).sum(axis=1) / y.sum(axis=1) - 1,
    )


def _hermite(count, dimensions):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    for places in map(list, itertools.product(range(count), repeat=dimensions)):
        yield nodes[places], np.prod(weights[places] / weights.sum())
