"""A global solution through our public interface."""

from importlib.metadata import version

import numpy as np
import yardstick
from protocol import read_request, report, timed

import nlceq_hpc


def solve(request):
    parameters = {"countries": request["countries"]} if "countries" in request else {}
    job = {"model": {"name": request["model"], "parameters": parameters}}
    return nlceq_hpc.solve(job, request["settings"] | {"errors.points": 0})


def policy(solution):
    names = solution.model.variable_names
    stems = ("c", "i", "mu") if "mu" in names else ("c", "l", "i")
    columns = [n for stem in stems for n, name in enumerate(names) if name.split("[")[0] == stem]
    return lambda states: np.array(solution.policy(states))[:, columns]


if __name__ == "__main__":
    request = read_request()
    _, first = timed(lambda: solve(request))
    runs = [timed(lambda: solve(request)) for _ in range(7)]
    seconds, phases = min(run[1] for run in runs), [run[0].summary["seconds"] for run in runs]
    report(
        version=version("nlceq-hpc"),
        setup=first - seconds,
        seconds=seconds,
        after_setup=min(phase["total"] - phase["setup"] for phase in phases),
        **yardstick.measure(request, policy(runs[0][0])),
    )
