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

# The states x and a, and marginal utility q, are logs, which splines fit better. g is growth.
COUNTRIES = """
symbols: {{states: [x1, x2, a1, a2], controls: [g1, g2, q], exogenous: [e1, e2], parameters: [beta]}}
definitions: |
    k1[t] = exp(x1[t])
    k2[t] = exp(x2[t])
    y1[t] = {p.A}*exp((1 + {power})*(a1[t] + {p.alpha}*x1[t]) + {power}*q[t])
    y2[t] = {p.A}*exp((1 + {power})*(a2[t] + {p.alpha}*x2[t]) + {power}*q[t])
    r1[t] = 1 + {p.phi}*(1 + g1[t]/2)*g1[t] + {p.alpha}*y1[t]/k1[t]
    r2[t] = 1 + {p.phi}*(1 + g2[t]/2)*g2[t] + {p.alpha}*y2[t]/k2[t]
    invested[t] = k1[t]*g1[t]*(1 + {p.phi}/2*g1[t]) + k2[t]*g2[t]*(1 + {p.phi}/2*g2[t])
equations:
    arbitrage: |
        1 + {p.phi}*g1[t] - beta*exp(q[t+1] - q[t])*r1[t+1] | -inf <= g1[t] <= inf
        1 + {p.phi}*g2[t] - beta*exp(q[t+1] - q[t])*r2[t+1] | -inf <= g2[t] <= inf
        y1[t] + y2[t] - 2*{p.A}*exp(-{gamma}*q[t]) - invested[t] | -inf <= q[t] <= inf
    transition: |
        x1[t] = x1[t-1] + log(1 + g1[t-1])
        x2[t] = x2[t-1] + log(1 + g2[t-1])
        a1[t] = {p.rho}*a1[t-1] + e1[t]
        a2[t] = {p.rho}*a2[t-1] + e2[t]
calibration: {{beta: {p.beta}, x1: 0.0, x2: 0.0, a1: 0.0, a2: 0.0, g1: 0.0, g2: 0.0,
    q: 0.0, e1: 0.0, e2: 0.0}}
exogenous: !Normal
    Σ: [[2*{p.sigma}^2, {p.sigma}^2], [{p.sigma}^2, 2*{p.sigma}^2]]
"""

# The state is log(1 + wealth above the debt limit), so that nodes crowd near the limit.
BUFFER = """
symbols: {{states: [x], controls: [saved], exogenous: [y], parameters: [beta]}}
definitions: |
    c[t] = {p.R}*(exp(x[t]) - 1 + {p.limit}) + y[t] - saved[t] - ({p.limit})
equations:
    arbitrage: |
        1 - beta*{p.R}*(c[t]/c[t+1])^2 | 0.0 <= saved[t] <= inf
    transition: |
        x[t] = log(1 + saved[t-1])
calibration: {{beta: {p.beta}, x: 2.0, y: 1.0, saved: 6.4}}
exogenous: !MarkovChain
    values: [[0.7], [1.3]]
    transitions: [[0.9, 0.1], [0.1, 0.9]]
"""

_gmres = scipy.sparse.linalg.gmres
# dolo passes the tolerance under a name that SciPy has dropped.
scipy.sparse.linalg.gmres = lambda matrix, side, tol: _gmres(matrix, side, rtol=tol, maxiter=10)


def load(request):
    """Return the model, and the yardstick's policy as a function of dolo's rule and the states."""
    ends = 1 + np.array([-1, 1]) * request["options"].get("reach", 0)
    if request["model"] == "buffer":
        p = economies.buffer()
        text, domain = (
            BUFFER.format(p=p),
            {"x": [0.0, float(np.log1p(request["options"]["most"] - p.limit))]},
        )

        def policy(rule, states):
            (b, y), x = states.T, np.log1p(states[:, :1] - p.limit)
            saved = np.where(y < 1, rule(0, x)[:, 0], rule(1, x)[:, 0])
            return (p.R * b + y - np.maximum(saved, 0) - p.limit)[:, None]

    elif request["model"] == "investment_floor":
        p = economies.floor()
        text, domain = FLOOR.format(p=p), {"k": (p.k * ends).tolist(), "a": ends.tolist()}

        def policy(rule, states):
            x = rule(states)
            return np.c_[states[:, 1] * states[:, 0] ** p.alpha - x[:, 0], x]

    else:
        p = economies.countries(request)
        elasticity = 1 / (1 / p.eta[0] + p.alpha)
        text = COUNTRIES.format(p=p, power=(1 - p.alpha) * elasticity, gamma=p.gamma[0])
        domain = dict.fromkeys(("x1", "x2", "a1", "a2"), np.log(ends).tolist())

        def policy(rule, states):
            x = rule(np.log(states))
            (k, theta), lam = np.hsplit(states, 2), np.exp(x[:, 2:])
            l = (lam * theta * k**p.alpha) ** elasticity
            return np.c_[p.A * lam**-p.gamma, l, k * (x[:, :2] + p.delta)]

    orders = request["options"]["orders"]
    text += f"domain: {domain}\noptions:\n    grid: !Cartesian\n        orders: {orders}\n"
    Path("model.yaml").write_text(text, encoding="utf-8")
    return yaml_import("model.yaml"), policy


def solve(model, options):
    """Take some plain steps from a first guess, and finish with improved time iteration."""
    common = {
        "dprocess": model.exogenous.discretize(
            **({"N": options["nodes"]} if options["nodes"] else {})
        ),
        "interp_method": options["interpolation"],
        "ignore_constraints": not options["bounded"],
        "tol": options["tol"],
        "verbose": False,
        "details": False,
    }
    rule = None
    if model.symbols["controls"] == ["saved"]:  # begin by keeping wealth as it is
        rule = lambda _, states: np.expm1(states)  # noqa: E731
        rule.eval_is = rule
    if not options["bounded"]:
        rule = linear = perturb(model).dr
        rule.eval_is = lambda _, states: linear.eval_s(states)  # which the improved method calls
    if options["plain_steps"]:
        rule = time_iteration(model, dr0=rule, maxit=options["plain_steps"], **common)
    if options["improved"]:
        rule = improved_time_iteration(
            model, dr0=rule, maxit=options.get("steps", 15), **options["improved"], **common
        )
    return rule


if __name__ == "__main__":
    request = read_request()
    (model, policy), loading = timed(lambda: load(request))
    _, first = timed(lambda: solve(model, request["options"]))
    rule, seconds = timed(lambda: solve(model, request["options"]), 3, budget=4)
    accuracy = yardstick.measure(request, lambda states: policy(rule, states))
    facts = {"version": version("dolo"), "setup": loading + first - seconds, "seconds": seconds}
    if request.get("reading"):  # its libraries are warm by now; only the model's functions are new
        facts["with_reading"] = timed(lambda: solve(load(request)[0], request["options"]), 3, 4)[1]
    report(**facts, **accuracy)
