"""Store what a release wrote. Run it once, from a checkout of the release: `pin.py FOLDER`."""

import json
import shutil
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import nlceq_hpc
from nlceq_hpc.parallel import Work

FEW = {"errors.points": 10}
TWO = {"model.parameters.countries": 2, "horizon.periods": 10, "errors.rule": "monomial"}
SOLUTIONS = {
    "chebyshev": ("growth", {"grid.degree": 3}),
    "smolyak": ("rbc200", TWO | {"grid.level": 2}),
    "multilinear": ("investment_floor", {"grid.points": 7}),
    "adaptive": ("investment_floor_adaptive", {"grid.max_nodes": 60}),
    "aggregates": (
        "rbc10_accurate",
        TWO | {"model.parameters.countries": 3, "grid.max_nodes": 900, "grid.tolerance": 1e-2},
    ),
    "slanted": ("world", {"model.defines.N": 2, "grid.level": 1}),
    "regimes": ("food_energy", {"grid.degree": 2}),
    "iterated": ("borrowing_risk", {"grid.points": 9}),
    "iterated_polynomial": ("growth", {"grid.degree": 4, "risk.treatment": "iterate"}),
    "drift": ("investment_floor", {"grid.points": 5, "risk.treatment": "drift"}),
    "first_order": ("growth", {"method.name": "perturbation", "perturbation.logs": True}),
    "second_order": ("growth", {"method.name": "perturbation", "perturbation.order": 2}),
    "piecewise_linear": ("borrowing", {"method.name": "piecewise-linear"}),
    "projection": ("growth", {"method.name": "projection", "projection.degree": 3}),
    "value_iteration": (
        "investment_floor",
        {
            "method.name": "value-iteration",
            "value_iteration": {"points": 9, "states": 7, "chain": "rouwenhorst"},
        },
    ),
}
# Each is stopped when it has saved this many batches.
STOPPED = {
    "nodes": ("investment_floor", {"grid.points": 25}, 1),
    "errors": ("rbc200", TWO, 2),
    "iterated": ("growth", {"grid.degree": 4, "risk.treatment": "iterate"}, 4),
    "default": ("world", {"model.defines.N": 1}, 1),
}


def states_of(solution):
    states = solution.test.sample(6, np.random.default_rng(0))
    levels = [np.resize(chain.values, 6) for chain in solution.model.chains.values()]
    return np.column_stack([states, *levels])


def policies(solution):
    states = states_of(solution)
    table = solution.evaluate(states)
    return {"states": states.tolist(), "names": table.names, "values": table.array.tolist()}


def stop(job, settings, batches, folder):
    def reason(work):
        return "the pin" if work._journal and work._journal.appended >= batches else None

    with mock.patch.object(Work, "_reason_to_stop", reason):
        try:
            nlceq_hpc.solve(job, settings, out=folder)
        except nlceq_hpc.Stopped:
            return
    raise RuntimeError(f"{job} finished before it could be stopped")


def main(folder):
    from interface import describe

    warnings.simplefilter("ignore")
    expected = {}
    for name, (job, settings) in SOLUTIONS.items():
        solution = nlceq_hpc.solve(job, FEW | settings, out=folder / "solutions" / name)
        expected[f"solutions/{name}"] = policies(solution)
    for name, (job, settings, batches) in STOPPED.items():
        stop(job, FEW | settings, batches, folder / "stopped" / name)
        expected[f"stopped/{name}"] = policies(nlceq_hpc.solve(job, FEW | settings))
    for lock in folder.rglob("*.lock"):
        lock.unlink()
    (folder / "policies.json").write_text(json.dumps(expected) + "\n")
    (folder / "interface.json").write_text(json.dumps(describe()) + "\n")


if __name__ == "__main__":
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    main(Path(sys.argv[1]))
