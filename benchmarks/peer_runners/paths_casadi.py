"""Paths by CasADi's IPOPT, with an exact Hessian, from the steady state."""

import casadi as ca
import economies
import numpy as np
import systems
from protocol import TOLERANCE, each_path, read_request, report, timed


def planner(request):
    """The multi-country planner. Columns are periods."""
    p, periods = economies.countries(request), request["periods"]
    state = ca.SX.sym("state", 2 * p.count)
    after, c, l, i = (ca.SX.sym(name, p.count, periods) for name in "kcli")
    k = ca.horzcat(state[: p.count], after[:, :-1])
    pinned = request["model"] == "world"
    logs = state[p.count :] if pinned else ca.log(state[p.count :])
    theta = ca.exp(logs @ ca.DM(p.rho ** np.arange(periods + 1)).T)

    def welfare(c, l):
        gamma, eta = (ca.repmat(ca.DM(x.copy()), 1, c.shape[1]) for x in (p.gamma, p.eta))
        goods = (c / p.A) ** (1 - 1 / gamma) / (1 - 1 / gamma)
        return p.A * ca.sum1(goods - (1 - p.alpha) * l ** (1 + 1 / eta) / (1 + 1 / eta))

    end = after[:, -1]
    if pinned:  # the value whose slope is the Euler equation's right side at the steady state
        last = ca.sum1(end - p.phi / 2 * (end + 1 / end) + p.A * theta[:, -1] * end**p.alpha)
        unknowns, start, laws = [after, c, l], [1, p.A, 1], []
        i = after - (1 - p.delta) * k
    else:
        last = welfare(p.A * end**p.alpha, 1) / (1 - p.beta)
        unknowns, start = [after, c, l, i], [1, p.A, 1, p.delta]
        laws = [after - (1 - p.delta) * k - i]
    y = theta[:, :-1] * p.A * k**p.alpha * l ** (1 - p.alpha)
    resources = ca.sum1(c + i - p.delta * k + p.phi / 2 * k * (i / k - p.delta) ** 2 - y)
    value = welfare(c, l) @ p.beta ** np.arange(periods) + p.beta**periods * last
    problem = {"x": ca.veccat(*unknowns), "p": state, "f": -value, "g": ca.veccat(resources, *laws)}
    return problem, {"x0": np.repeat(start, p.count * periods)}, after


def floor(request):
    p, periods = economies.floor(), request["periods"]
    state = ca.SX.sym("state", 2)
    after, c, i = (ca.SX.sym(name, 1, periods) for name in "kci")
    k = ca.horzcat(state[0], after[:, :-1])
    a = state[1] ** ca.DM(p.rho ** np.arange(periods + 1)).T
    last = 0.7 * a[-1] * after[-1] ** p.alpha
    weights = p.beta ** np.arange(periods + 1) / np.r_[np.ones(periods), 1 - p.beta]
    value = ca.horzcat(c, last) ** (1 - p.gamma) / (1 - p.gamma) @ weights
    laws = ca.veccat(after - (1 - p.delta) * k - i, c + i - a[:, :-1] * k**p.alpha)
    arguments = {
        "x0": np.repeat([p.k, p.k**p.alpha - p.delta * p.k, p.delta * p.k], periods),
        "lbx": np.repeat([-np.inf, -np.inf, p.floor], periods),
    }
    return {"x": ca.veccat(after, c, i), "p": state, "f": -value, "g": laws}, arguments, after


def equilibrium(request):
    """A square system, as constraints with nothing to maximise."""
    system, periods = systems.system(request), request["periods"]
    state = ca.SX.sym("state", len(system.carried) + len(system.exogenous))
    lags, exogenous = system.split(ca.vertsplit(state))
    first = system.steady | dict(zip(system.carried, lags))
    names = {"exp": ca.exp, "maximum": ca.fmax}
    for name, steady in system.steady.items():
        names[name] = path = ca.SX.sym(name, periods)
        names[f"{name}_lag"] = ca.vertcat(first[name], path[:-1])
        names[f"{name}_lead"] = ca.vertcat(path[1:], steady)
    for name, level in zip(system.exogenous, exogenous):
        names[name] = level * ca.DM(system.rho ** np.arange(periods))
    residuals = ca.veccat(*(eval(text, names) for text in system.residuals))
    unknowns = ca.veccat(*(names[name] for name in system.steady))
    start = np.repeat(list(system.steady.values()), periods)
    compared = ca.horzcat(*(names[name] for name in system.compared)).T
    return {"x": unknowns, "p": state, "f": 0, "g": residuals}, {"x0": start}, compared


def prepare(request):
    pose = {"investment_floor": floor, "nk_zlb": equilibrium}.get(request["model"], planner)
    problem, arguments, compared = pose(request)
    options = {"tol": TOLERANCE, "constr_viol_tol": TOLERANCE, "bound_relax_factor": 0}
    options |= {"print_level": 0, "sb": "yes", **request["options"]}
    solver = ca.nlpsol(
        "path",
        "ipopt",
        problem,
        {"ipopt": options, "print_time": False, "error_on_fail": True, "calc_lam_p": False},
    )
    pick = ca.Function("pick", [problem["x"]], [compared.T])
    return lambda state: pick(solver(p=state, lbg=0, ubg=0, **arguments)["x"]).full()


if __name__ == "__main__":
    request = read_request()
    solve, setup = timed(lambda: prepare(request))
    paths, seconds = each_path(solve, request)
    report(version=ca.__version__, setup=setup, seconds=seconds, answers=paths)
