"""At kinks in three or more states, compare time iteration's fit with Tasmanian's local refinement.

Both fit the same function, a solved model's expectations, on the same region and number of nodes.
The misses are at simulated states, in logarithms or in units of a term's size.
"""

import time
import warnings
from pathlib import Path

import numpy as np

import nlceq_hpc
from nlceq_hpc.approximation.grids.tasmanian import load_tasmanian
from nlceq_hpc.approximation.rule_ladder import rule_at
from nlceq_hpc.formats.tables import aligned
from nlceq_hpc.methods.expectations.one_block.sweep import ExpectationOperator, Sweep
from nlceq_hpc.parallel import Work
from nlceq_hpc.period.post_decision import post_decision

MODELS = Path(__file__).parents[1] / "tests" / "data" / "literature"


def expectations(solution):
    """Return the function that the solution's own fit was made from, on the unit cube."""
    policy, fit = solution.policy, solution.policy.fit
    operator, shocks = (
        ExpectationOperator(policy.model, policy.steady),
        policy.processes.loading.shape[1],
    )
    rules = (rule_at(level, np.ones(shocks), True) for level in range(8))
    rule = next(r for r in rules if len(r.weights) == solution.summary["risk"]["draws"])

    def swept(unit):
        task = Sweep(
            operator, fit.frame.from_unit(unit), operator.links(), rule, fit, policy.anchors
        )
        values = fit.coding.encode(task.links.expect(operator.run(task, Work())["terms"]))[0]
        return np.where(
            np.isfinite(values), values, fit.fitted(unit, np.zeros(len(unit), dtype=int))
        )

    return swept


def refined(function, dimensions, outputs, nodes, order):
    """Add the candidates with the largest surpluses, a quarter more each time."""
    grid = load_tasmanian().makeLocalPolynomialGrid(dimensions, outputs, 2, order, "localp")
    grid.loadNeededPoints(function(grid.getNeededPoints()))
    grid.beginConstruction()
    for _ in range(100):
        if (left := nodes - grid.getNumLoaded()) <= 0:
            break
        points = grid.getCandidateConstructionPointsSurplus(1e-12, "classic", -1)
        points = points[: min(left, grid.getNumLoaded() // 4 + 1)]
        grid.loadConstructedPoint(points, function(points))
    grid.finishConstruction()
    return grid.evaluateBatch


def compared(name):
    solution = nlceq_hpc.solve(
        MODELS / f"{name}.py", {"target.tolerance": 3e-2 if "capital" in name else 3e-3}
    )
    policy, fit, function = solution.policy, solution.policy.fit, expectations(solution)
    states, nodes = policy.visited, solution.summary["nodes"]
    unit = fit.frame.to_unit(post_decision(policy.model, policy.steady).at(states, policy(states)))
    unit = unit[np.abs(unit).max(axis=1) <= 1]
    true = function(unit)
    fits = {
        solution.summary["risk"]["grid"]: lambda at: fit.fitted(at, np.zeros(len(at), dtype=int))
    }
    for order in (1, 3):
        fits[f"Tasmanian, order {order}"] = refined(
            function, *unit.shape[1:], true.shape[1], nodes, order
        )
    for label, fitted in fits.items():
        began = time.process_time()
        misses = np.abs(fitted(unit) - true)
        each = 1e6 * (time.process_time() - began) / len(unit)
        yield [
            name,
            f"{unit.shape[1]}",
            f"{nodes:,}",
            label,
            f"{misses.max():.1e}",
            f"{misses.mean():.1e}",
            f"{each:.2g}",
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [
        row
        for name in ("sudden_stop", "zero_bound", "zero_bound_capital")
        for row in compared(name)
    ]
    print(aligned([["model", "states", "nodes", "fit", "largest", "mean", "µs a point"], *rows]))
