"""A global solution by dolo's time iteration. Productivity is a continuous state."""

from importlib.metadata import version
from pathlib import Path

import economies
import numpy as np
import scipy.sparse.linalg
import yardstick
from dolo import improved_time_iteration, time_iteration, yaml_import
from dolo.algos.perturbation import perturb
from protocol import read_request, report, timed

FLOOR = """
symbols: {{states: [k, a], controls: [i, mu], exogenous: [e], parameters: [beta]}}
definitions: |
    y[t] = a[t]*k[t]^{p.alpha}
    lam[t] = (y[t] - i[t])^(-{p.gamma})
    payoff[t] = lam[t]*{p.alpha}*y[t]/k[t] + (1 - {p.delta})*(lam[t] - mu[t])
equations:
    arbitrage: |
        mu[t] | {p.floor} <= i[t] <= inf
        lam[t] - mu[t] - beta*payoff[t+1] | -inf <= mu[t] <= inf
    transition: |
        k[t] = (1 - {p.delta})*k[t-1] + i[t-1]
        a[t] = a[t-1]^{p.rho}*exp(e[t])
calibration: {{beta: {p.beta}, k: {p.k}, a: 1.0, i: {p.delta}*k, mu: 0.0, e: 0.0}}
exogenous: !Normal
    Σ: [[{p.sigma}^2]]
"""

# g is the growth of capital, and q the log of marginal utility.
COUNTRIES = """
symbols: {{states: [k1, k2, a1, a2], controls: [g1, g2, q], exogenous: [e1, e2], parameters: [beta]}}
definitions: |
    y1[t] = {p.A}*(a1[t]*k1[t]^{p.alpha})^(1 + {power})*exp({power}*q[t])
    y2[t] = {p.A}*(a2[t]*k2[t]^{p.alpha})^(1 + {power})*exp({power}*q[t])
    r1[t] = 1 + {p.phi}*(1 + g1[t]/2)*g1[t] + {p.alpha}*y1[t]/k1[t]
    r2[t] = 1 + {p.phi}*(1 + g2[t]/2)*g2[t] + {p.alpha}*y2[t]/k2[t]
    invested[t] = k1[t]*g1[t]*(1 + {p.phi}/2*g1[t]) + k2[t]*g2[t]*(1 + {p.phi}/2*g2[t])
equations:
    arbitrage: |
        1 + {p.phi}*g1[t] - beta*exp(q[t+1] - q[t])*r1[t+1] | -inf <= g1[t] <= inf
        1 + {p.phi}*g2[t] - beta*exp(q[t+1] - q[t])*r2[t+1] | -inf <= g2[t] <= inf
        y1[t] + y2[t] - 2*{p.A}*exp(-{gamma}*q[t]) - invested[t] | -inf <= q[t] <= inf
    transition: |
        k1[t] = k1[t-1]*(1 + g1[t-1])
        k2[t] = k2[t-1]*(1 + g2[t-1])
        a1[t] = a1[t-1]^{p.rho}*exp(e1[t])
        a2[t] = a2[t-1]^{p.rho}*exp(e2[t])
calibration: {{beta: {p.beta}, k1: 1.0, k2: 1.0, a1: 1.0, a2: 1.0, g1: 0.0, g2: 0.0,
    q: 0.0, e1: 0.0, e2: 0.0}}
exogenous: !Normal
    Σ: [[2*{p.sigma}^2, {p.sigma}^2], [{p.sigma}^2, 2*{p.sigma}^2]]
"""


_gmres = scipy.sparse.linalg.gmres
# dolo passes the tolerance under a name that SciPy has dropped.
scipy.sparse.linalg.gmres = lambda matrix, side, tol: _gmres(matrix, side, rtol=tol, maxiter=10)


def load(request):
    """Return the model, and the map from its states and controls to the yardstick's controls."""
    if request["model"] == "investment_floor":
        p = economies.floor()
        text, centre = FLOOR.format(p=p), {"k": p.k, "a": 1}

        def controls(states, x):
            return np.c_[states[:, 1] * states[:, 0] ** p.alpha - x[:, 0], x]

    else:
        p = economies.countries(request)
        elasticity = 1 / (1 / p.eta[0] + p.alpha)
        text = COUNTRIES.format(p=p, power=(1 - p.alpha) * elasticity, gamma=p.gamma[0])
        centre = dict.fromkeys(("k1", "k2", "a1", "a2"), 1)

        def controls(states, x):
            (k, theta), lam = np.hsplit(states, 2), np.exp(x[:, 2:])
            l = (lam * theta * k**p.alpha) ** elasticity
            return np.c_[p.A * lam**-p.gamma, l, k * (x[:, :2] + p.delta)]

    reach, orders = request["options"]["reach"], request["options"]["orders"]
    domain = {name: [(1 - reach) * value, (1 + reach) * value] for name, value in centre.items()}
    text += f"domain: {domain}\noptions:\n    grid: !Cartesian\n        orders: {orders}\n"
    Path("model.yaml").write_text(text, encoding="utf-8")
    return yaml_import("model.yaml"), controls


def solve(model, options):
    """Take some plain steps from a first guess, and finish with improved time iteration."""
    common = {
        "dprocess": model.exogenous.discretize(N=options["nodes"]),
        "interp_method": options["interpolation"],
        "ignore_constraints": not options["bounded"],
        "tol": options["tol"],
        "verbose": False,
        "details": False,
    }
    rule = None
    if not options["bounded"]:
        rule = linear = perturb(model).dr
        rule.eval_is = lambda _, states: linear.eval_s(states)  # which the improved method calls
    if options["plain_steps"]:
        rule = time_iteration(model, dr0=rule, maxit=options["plain_steps"], **common)
    if options["improved"]:
        rule = improved_time_iteration(model, dr0=rule, maxit=15, **options["improved"], **common)
    return rule


if __name__ == "__main__":
    request = read_request()
    (model, controls), loading = timed(lambda: load(request))
    _, first = timed(lambda: solve(model, request["options"]))
    rule, seconds = timed(lambda: solve(model, request["options"]), 3, budget=4)
    accuracy = yardstick.measure(request, lambda states: controls(states, rule(states)))
    report(version=version("dolo"), setup=loading + first - seconds, seconds=seconds, **accuracy)
