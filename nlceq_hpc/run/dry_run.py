"""Size a run before making it, by rehearsing it on one core."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

from nlceq_hpc.exceptions import NumericalError, Stopped
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel.costs import GIBIBYTE, Run, advice
from nlceq_hpc.parallel.rehearsal import Rehearsal, peak_memory
from nlceq_hpc.parallel.threads import limited_threads
from nlceq_hpc.problem.build_grid import ADAPTIVE, node_count
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.problem.settings import Settings
from nlceq_hpc.run import driver

SAMPLE_SECONDS = 0.5  # of each long map
TRIAL_SECONDS = 30.0  # of a run whose steps depend on its results


@dataclass(frozen=True)
class Sizing:
    """Unless it is `whole`, `run` is only the beginning of the run. Memory is in bytes."""

    problem: Problem
    run: Run
    whole: bool
    nodes: int | None
    own_memory: int
    shared_memory: int


def rehearse(
    build: Callable[[], Model],
    settings: Settings,
    sample: float = SAMPLE_SECONDS,
    trial: float = TRIAL_SECONDS,
) -> Sizing:
    work, solution = Rehearsal(), None
    with limited_threads(1), warnings.catch_warnings(action="ignore"):
        problem = driver.pose(build(), settings, work)
        work.shorten(*((sample, math.inf) if _is_fixed(problem.settings) else (math.inf, trial)))
        try:
            solution = driver.run(problem, work)
        except Stopped:
            pass
        except NumericalError:
            if not work.filled:  # else the made-up values may be at fault
                raise
    run, nodes = work.run(), None
    if solution is not None:
        run = replace(run, stored=sum(a.nbytes for a in solution.policy.to_arrays().values()))
        nodes = solution.summary["nodes"]
    own = max(peak_memory() - work.shared, 0)
    return Sizing(problem, run, solution is not None, nodes, own, work.shared)


def _is_fixed(settings: Settings) -> bool:
    """Tell whether the run takes the same steps whatever the values at its nodes."""
    return (
        settings.method.name == "nlceq"
        and settings.grid.kind not in ("auto", *ADAPTIVE)
        and settings.risk.treatment in ("none", "drift")
        and not (settings.target.tolerance or settings.domain.simulate)
    )


def estimate(
    build: Callable[[], Model], settings: Settings, seconds: float | None = None
) -> list[list[str]]:
    """Return rows of text. `seconds` limit the trial of a run that cannot be sampled."""
    sizing = rehearse(build, settings, trial=seconds or TRIAL_SECONDS)
    model, chosen, run = sizing.problem.model, sizing.problem.settings, sizing.run
    bound, rows = "" if sizing.whole else "at least ", []
    if sizing.nodes is not None:
        rows.append(["nodes", f"{sizing.nodes:,}"])
    elif (
        chosen.method.name == "nlceq" and chosen.grid.kind != "auto" and not chosen.target.tolerance
    ):
        budget = "at most " * (chosen.grid.kind in ADAPTIVE)
        rows.append(["nodes", f"{budget}{node_count(model, chosen.grid):,}"])
    if chosen.horizon.periods:
        rows.append(["unknowns a node", f"{chosen.horizon.periods * len(model.variables):,}"])
    rows.append(["memory, each rank", f"{bound}{sizing.own_memory / GIBIBYTE:.2f} GiB"])
    rows.append(
        ["memory, shared on each machine", f"{bound}{sizing.shared_memory / GIBIBYTE:.2f} GiB"]
    )
    rows.append(["serial time, measured", f"{bound}{run.serial:,.1f} s"])
    for label in dict.fromkeys(phase.label for phase in run.phases):
        spent = sum(phase.seconds for phase in run.phases if phase.label == label)
        rows.append([f"time for {label}, projected", f"{bound}{spent:,.1f} core-seconds"])
    if not sizing.whole:
        rows.append(["rehearsed", "only the beginning; --max-seconds S gives it longer"])
    return rows + advice(run, at_least=not sizing.whole)
