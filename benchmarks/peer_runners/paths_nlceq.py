"""Paths by our Newton's method, which may not fall back on IPOPT."""

from importlib.metadata import version

import economies
import numpy as np
from protocol import read_request, report, timed

from nlceq_hpc.jobs import find_job
from nlceq_hpc.paths.node_solver import NodeSolver


def prepare(request):
    name = request["model"]
    if name == "world":
        job = find_job("world", {"model": {"defines": {"N": request["countries"]}}})
    else:
        parameters = {key: request[key] for key in ("countries", "gamma", "eta") if key in request}
        job = find_job({"model": {"name": name, "parameters": parameters}})
    terminal = "steady" if name in ("world", "nk_zlb") else "value"
    return NodeSolver(job.model(), request["periods"], solver="newton", terminal=terminal)


def by_name(model, variables):
    """Group (nodes, periods, variables) into (nodes, periods, countries) arrays."""
    stems = [name.split("[")[0].split("(")[0].split("_")[0] for name in model.variable_names]
    return {stem: variables[:, :, np.array(stems) == stem] for stem in set(stems)}


def largest_residual(request, solver, states, first):
    """Solve again for the whole paths, which must begin as the timed ones did."""
    check, p = economies.floor_residual, economies.floor()
    if request["model"] == "multicountry":
        check, p = economies.countries_residual, economies.countries(request)
    residuals = []
    for start in range(0, len(states), 64):
        rows = slice(start, start + 64)
        whole = solver.solve(states[rows], solver.periods).variables
        np.testing.assert_allclose(whole[:, :1], first[rows], rtol=0, atol=1e-13)
        residuals.append(check(p, states[rows], by_name(solver.model, whole)))
    return np.max(residuals)


def main(request):
    solver, setup = timed(lambda: prepare(request))
    sample = np.array(request["states"])
    if request["model"] == "nk_zlb":
        sample[:, 1] = solver.model.parameters["beta_ss"] * np.exp(sample[:, 1])
    facts = {"version": version("nlceq-hpc"), "setup": setup}
    # A grid's nodes keep period 0, and go in the batches of a run. Paths are kept whole.
    states, kept = (np.array(request["nodes"]), 1) if "nodes" in request else (sample, None)

    def solve(states, size, kept):
        batches = (states[start : start + size] for start in range(0, len(states), size))
        return [solver.solve(batch, kept or solver.periods).variables for batch in batches]

    found, seconds = timed(lambda: solve(states, solver.batch_size, kept), 20, budget=4)
    if kept:
        facts["residual"] = largest_residual(request, solver, states, np.concatenate(found))
    alone, total = timed(lambda: solve(sample, 1, None), 10)
    facts["alone"] = total / len(sample)
    whole = solver.solve(sample, solver.periods).variables
    np.testing.assert_allclose(np.concatenate(alone), whole, rtol=1e-9, atol=1e-9)
    paths = by_name(solver.model, whole)
    answers = paths["k"] if "k" in paths else np.concatenate([paths["y"], paths["r"]], axis=2)
    report(seconds=seconds / len(states), answers=answers, **facts)


if __name__ == "__main__":
    main(read_request())
