"""The problems of each case, with the fastest settings that were found for each peer."""

import numpy as np
from peer_runners import economies

from nlceq_hpc.approximation import Box, MultilinearGrid, SmolyakGrid
from peer_cases.comparing import Problem

# MUMPS with the AMD ordering, and without scaling or a forced step of refinement.
TUNED_IPOPT = {
    "mumps_pivot_order": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,
}
FAST_DYNARE = {"model": "bytecode", "stack_solve_algo": 0}


def on_grid(grid, sampled):
    """We solve every node, and the peer a sample of them."""
    nodes = grid.points(0, grid.size)
    sample = np.random.default_rng(0).choice(len(nodes), sampled, replace=False)
    return {"nodes": nodes, "states": nodes[sample], "budget": 8}


def node():
    grid = SmolyakGrid(Box([0.5] * 400, [1.5] * 400), 1, "fejer2")
    request = {"model": "multicountry", "countries": 200, "periods": 20} | on_grid(grid, 6)
    unequal = {"gamma": np.linspace(0.25, 0.9, 200), "eta": np.linspace(0.1, 1, 200)}
    for title, parameters in {"200 countries": {}, "200 unequal countries": unequal}.items():
        yield Problem(
            f"Node, {title}", "paths", request | parameters, {"casadi": {}}, 1e-8, "100 300"
        )


def floor():
    k = economies.floor().k
    grid = MultilinearGrid(Box([0.5 * k, 0.5], [1.5 * k, 1.5]), 101)
    request = {"model": "investment_floor", "periods": 100} | on_grid(grid, 50)
    peers = {"casadi": TUNED_IPOPT | {"mu_strategy": "adaptive"}}
    # An interior point stays off the floor by its tolerance over a small, discounted multiplier.
    yield Problem("Node, investment floor", "paths", request, peers, 1e-4, "30")


def paths():
    rng = np.random.default_rng(0)
    peers = {"casadi": TUNED_IPOPT, "dynare": FAST_DYNARE, "econpizza": {}}
    for count, periods in ((10, 50), (50, 50), (200, 20)):
        capital, productivity = rng.uniform(0.7, 1.3, (2, 16, count))
        request = {"model": "world", "countries": count, "periods": periods, "budget": 8}
        request["states"] = np.hstack([capital, np.log(productivity)])
        yield Problem(f"Path, {count} countries", "paths", request, peers, 1e-8, "20")
    states = np.c_[rng.uniform(1, 1.04, 16), np.log(rng.uniform(0.96, 1.03, 16) / 0.994)]
    request = {"model": "nk_zlb", "periods": 200, "budget": 8, "states": states}
    yield Problem("Path, zero lower bound", "paths", request, peers, 1e-8, "20")


def global_solutions():
    dolo = {"nodes": 2, "tol": 1e-4, "plain_steps": 0, "improved": {"invmethod": "gmres"}}
    reach, k = 0.33, economies.floor().k  # both tools fit just past the test domain
    domain = {"k": [k * (1 - reach), k * (1 + reach)], "a": [1 - reach, 1 + reach]}
    floor = {
        "model": "investment_floor",
        "settings": {"grid.kind": "chebyshev", "grid.degree": 14, "grid.fit": "expectations"}
        | {"horizon.periods": 50, "domain.fit": domain},
    }
    floor_dolo = {"orders": [30, 50], "reach": reach, "interpolation": "linear", "bounded": True}
    countries = {
        "model": "multicountry",
        "countries": 2,
        "settings": {"grid.kind": "smolyak", "grid.level": 3, "horizon.periods": 70},
    }
    countries_dolo = {"orders": [7] * 4, "reach": 0.33, "interpolation": "cubic", "bounded": False}
    for title, request, options, accuracy in (
        ("Global, investment floor", floor, floor_dolo, 1e-3),
        ("Global, 2 countries", countries, countries_dolo, 4e-3),
    ):
        peers = {"dolo": dolo | options}
        yield Problem(title, "global", request, peers, 1e-2, "10", limit=150, accuracy=accuracy)

    # Both tools account for risk, and both times include reading the model.
    iterated = {"risk.treatment": "iterate", "risk.tolerance": 1e-4, "risk.nodes": 2}
    floor = {"grid.kind": "chebyshev", "grid.degree": 14, "domain.fit": domain} | iterated
    saver = {"target.tolerance": 1e-2, "domain.test": {"b": [-10, 41]}}  # where the truth is known
    saver_dolo = {"orders": [120], "most": 80, "interpolation": "cubic", "bounded": True}
    saver_dolo |= {"nodes": 0, "tol": 1e-6, "plain_steps": 10, "steps": 30}
    for title, model, settings, options in (
        ("With risk, investment floor", "investment_floor", floor, floor_dolo),
        ("With risk, buffer-stock saver", "buffer", saver, saver_dolo),
    ):
        request = {"model": model, "settings": settings, "reading": True}
        peers = {"dolo": dolo | options}
        yield Problem(title, "global", request, peers, 1e-2, "10", limit=150, accuracy=1e-3)


def evaluate():
    for dimensions, targets in ((100, ""), (400, "50")):
        title, request = f"Evaluation, {dimensions} dimensions", {"dimensions": dimensions}
        yield Problem(title, "evaluate", request, {"tasmanian": {}}, 1e-10, targets)


CASES = {
    "node": node,
    "floor": floor,
    "paths": paths,
    "global": global_solutions,
    "evaluate": evaluate,
}
