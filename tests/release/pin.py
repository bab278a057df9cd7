"""Store what a release wrote and returned: `pin.py FOLDER`, with that release on PYTHONPATH."""

import contextlib
import json
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import nlceq_hpc
from nlceq_hpc.cli.main import COMMANDS
from nlceq_hpc.cli.main import main as command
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
# What the first release could not solve, or solved by another method.
LATER_SOLUTIONS = {
    "third_order": ("growth", {"method.name": "perturbation", "perturbation.order": 3}),
    "time_iteration": ("growth", {"target.tolerance": 1e-3, "risk.treatment": "iterate"}),
    "splines": ("saver.py", {"target.tolerance": 1e-2}),
    "dated": ("life_cycle", {"target.tolerance": 1e-1}),
    "wedge": (
        "trees.py",
        {"model.parameters.trees": 101, "horizon.periods": 10, "grid.level": 1}
        | {"grid.rule": "fejer2", "risk.treatment": "iterate"},
    ),
    "wedge_rounds": ("trees.py", {"model.parameters.trees": 101, "target.tolerance": 1e-3}),
    "wedge_planner": (
        "irbc",
        {"model.parameters.countries": 25, "horizon.periods": 20, "grid.level": 1}
        | {"grid.rule": "fejer2", "risk.treatment": "iterate"},
    ),
}
SWEEP = "sweep trees.py --vary beta=0.4,0.5,0.6 --set grid.degree=3 --set errors.points=10 --burn 0"
# Each is stopped when it has saved this many batches.
STOPPED = {
    "nodes": ("investment_floor", {"grid.points": 25}, 1),
    "errors": ("rbc200", TWO, 2),
    "iterated": ("growth", {"grid.degree": 4, "risk.treatment": "iterate"}, 4),
    "default": ("world", {"model.defines.N": 1}, 1),
}
LATER_STOPPED = {
    "rounds": ("saver.py", {"target.tolerance": 1e-3}, 3),
    "wedge": (*LATER_SOLUTIONS["wedge"], 2),
}


def states_of(solution):
    states = solution.test.sample(6, np.random.default_rng(0))
    levels = [np.resize(chain.values, 6) for chain in solution.model.chains.values()]
    return np.column_stack([states, *levels])


def policies(solution):
    states = states_of(solution)
    table = solution.evaluate(states)
    return {"states": states.tolist(), "names": table.names, "values": table.array.tolist()}


def stopping(batches):
    def reason(work):
        return "the pin" if work._journal and work._journal.appended >= batches else None

    return mock.patch.object(Work, "_reason_to_stop", reason)


def stop(job, settings, batches, folder):
    with stopping(batches), contextlib.suppress(nlceq_hpc.Stopped):
        nlceq_hpc.solve(job, settings, out=folder)
        raise RuntimeError(f"{job} finished before it could be stopped")


def store_runs(folder, later):
    expected = {}
    for name, (job, settings) in (SOLUTIONS | (LATER_SOLUTIONS if later else {})).items():
        solution = nlceq_hpc.solve(job, FEW | settings, out=folder / "solutions" / name)
        expected[f"solutions/{name}"] = policies(solution)
    for name, (job, settings, batches) in (STOPPED | (LATER_STOPPED if later else {})).items():
        stop(job, FEW | settings, batches, folder / "stopped" / name)
        expected[f"stopped/{name}"] = policies(nlceq_hpc.solve(job, FEW | settings))
    (folder / "policies.json").write_text(json.dumps(expected) + "\n")


def store_other_files(folder):
    assert command([*SWEEP.split(), "--out", str(folder / "sweep")]) == 0
    with stopping(2):
        assert command([*SWEEP.split(), "--out", str(folder / "stopped_sweep")]) == 75
    nlceq_hpc.compare("trees.py", FEW, methods=["nlceq", "first-order"], out=folder / "comparison")
    nlceq_hpc.solve("small.mod", {"method.name": "perturbation"}).export(folder / "results.mat")


def store_returns(folder, returns):
    """What a release lacked is left out."""
    found = {"solving": {}, "calls": {}}
    for group, names, describe in (
        ("solving", returns.SOLVED, returns.of_solving),
        ("calls", returns.CALLS, returns.of_call),
    ):
        for name in names:
            if name == "wide" and "sweep" not in COMMANDS:  # the first release had no such method
                continue
            try:
                found[group][name] = describe(name)
            except (AttributeError, nlceq_hpc.NlceqError) as error:
                print(f"left out {name}: {error}")
    known = {*COMMANDS, "unknown"}
    found["commands"] = {k: x for k, x in returns.of_commands().items() if k.split()[0] in known}
    (folder / "returns.json").write_text(json.dumps(found, separators=(",", ":")) + "\n")


def main(folder):
    import interface
    import returns

    warnings.simplefilter("ignore")
    folder.mkdir(exist_ok=True)
    later = "sweep" in COMMANDS
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        returns.write_files()
        store_returns(folder, returns)
        if not (folder / "policies.json").exists():  # stored files are never written again
            store_runs(folder, later)
            if later:
                store_other_files(folder)
            (folder / "interface.json").write_text(json.dumps(interface.describe()) + "\n")
    for lock in folder.rglob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
