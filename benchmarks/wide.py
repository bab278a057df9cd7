"""Measure risk in wide models, and print Markdown tables.

    python benchmarks/wide.py [jobs | sweeps | scaling ...] [--ranks N]

`jobs` runs the bundled jobs under MPI, each to its budget. `sweeps` counts sweeps of quadrature on
the growth model, beside time iteration. `scaling` times a sweep on one core as countries are added.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np

import nlceq_hpc
from jobs import measure
from nlceq_hpc.approximation import SmolyakGrid
from nlceq_hpc.formats.tables import markdown_table
from nlceq_hpc.jobs import find_job
from nlceq_hpc.methods.nlceq.adaptive_grid import target_scales
from nlceq_hpc.methods.nlceq.node_values import NodeValues
from nlceq_hpc.methods.nlceq.path_settings import Course
from nlceq_hpc.methods.nlceq.region import Region
from nlceq_hpc.methods.nlceq.rounds import Rounds
from nlceq_hpc.methods.nlceq.wedge_sweep import Sweeper
from nlceq_hpc.methods.nlceq.wide_grid import Structure, wide_grid
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.fitted import fit_policy
from nlceq_hpc.policies.fitted_quantities import Targets
from nlceq_hpc.problem.defaults import short_solver
from nlceq_hpc.run.driver import pose

JOBS = [
    "irbc",
    "irbc_irreversible --set target.seconds=200",
    "irbc --set model.parameters.countries=150 --tolerance 1e-5 --set target.seconds=400",
    "rbc200_risk --set target.seconds=400",
]
CALIBRATIONS = [
    ({"gamma": 2, "sigma": 0.01}, {"k": [0.7, 1.3], "theta": [-0.15, 0.15]}),
    ({"gamma": 10, "sigma": 0.03}, {"k": [0.4, 2.6], "theta": [-0.4, 0.4]}),
]
ROUNDS = 5


def jobs(ranks):
    yield ["Job", "States", "Round", "Nodes", "Horizon", "Equations", "Variables", "In all (s)"]
    for case in JOBS:
        summary = measure(case, ranks)
        rounds = summary["target"]["rounds"]
        for number, item in enumerate(rounds, 1):
            name = [f"`{case}`", summary["states"]] if number == 1 else ["", ""]
            seconds = f"{summary['wall']:.0f}" if number == len(rounds) else ""
            sizes = f"{item['nodes']:,}", item["horizon"]
            yield [*name, number, *sizes, item["error"], item["variables"], seconds]


def posed(job, settings):
    found = find_job(job, settings)
    return pose(found.model(), found.settings, Work())


def sweeps(_):
    yield ["Calibration", "Error of c after 0, 1, 2, ... sweeps", "Steps of time iteration"]
    states = np.random.default_rng(0).uniform([0.8, -0.1], [1.2, 0.1], (200, 2))
    for parameters, domain in CALIBRATIONS:
        job = {"model": {"name": "growth", "parameters": parameters}, "domain": {"fit": domain}}
        truth = nlceq_hpc.solve(job, {"target": {"tolerance": 1e-7, "seconds": 20}})
        fixed = {"grid": {"kind": "chebyshev", "degree": 8}, "risk.treatment": "iterate"}
        steps = nlceq_hpc.solve(job, fixed | {"errors.points": 0}).summary["risk"]["iterations"]
        column = truth.model.position["c"]
        wanted = truth.policy(states)[:, column]
        planner, errors = Rounds(posed(job, {"target.tolerance": 1e-7}), Work()), {}
        for _ in range(ROUNDS):
            result = planner.solve()
            error = np.abs(result.policy(states)[:, column] / wanted - 1).max()
            errors[result.facts.get("risk", {}).get("sweeps", 0)] = f"{error:.0e}"
            if error < 1e-6 or planner.improve({}, error / 1e-7, 1e6):
                break
        name = ", ".join(f"{key} {value}" for key, value in parameters.items())
        yield [name, ", ".join(errors.values()), steps]


def scaling(_):
    yield ["States", "Nodes", "Wedge (s)", "Paths (ms a node)", "Memory (kB a node)"]
    for countries in (10, 20, 50, 100):
        job = {"model": {"name": "multicountry", "parameters": {"countries": countries}}}
        problem, work = posed(job, {}), Work()
        model = problem.model
        solver = short_solver(model, problem.settings, problem.centre)
        targets = Targets.choose(model, solver, "expectations", problem.centre)
        calm = NodeValues(problem.clock, solver, targets, work, False)
        region = Region.around(model, problem.domain, problem.test)
        coarse = SmolyakGrid(region.box, 1, "fejer2")
        structure = Structure.of(model, targets, coarse.fit(calm(coarse)[:, 0]), region)
        grid, values = wide_grid(
            region, structure, 1, target_scales(model, targets), 1e-8, calm, work
        )
        policy = fit_policy(model, solver.steady, targets, grid, values)
        sweeper = Sweeper(model, solver, targets.terms, structure, None, work)

        began = time.process_time()
        wedge = next(sweeper(policy, Course(0, solver, None), region, 1)).wedge
        swept = time.process_time()
        forced = NodeValues(problem.clock, solver, targets, work, False, wedge)
        nodes = grid.points(grid.size - 400, grid.size)  # random ones, which cost most
        forced(nodes)
        each = (time.process_time() - swept) / len(nodes)
        tracemalloc.start()
        forced(nodes[: solver.batch_size])
        peak = tracemalloc.get_traced_memory()[1] / min(solver.batch_size, len(nodes))
        tracemalloc.stop()
        figures = f"{swept - began:.1f}", f"{1000 * each:.1f}", f"{peak / 1000:.0f}"
        yield [2 * countries, f"{grid.size:,}", *figures]


def main():
    groups = {"jobs": jobs, "sweeps": sweeps, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(groups))
    parser.add_argument("--ranks", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nlceq_hpc.NlceqWarning)
    for name in arguments.groups:
        rows = [[str(cell) for cell in row] for row in groups[name](arguments.ranks)]
        print(markdown_table(rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
