"""A global solution through our public interface."""

from importlib.metadata import version

import economies
import numpy as np
import yardstick
from protocol import read_request, report, timed

import nlceq_hpc
from nlceq_hpc.jobs import find_job


def job(request):
    if request["model"] == "buffer":
        return economies.buffer().file
    parameters = {"countries": request["countries"]} if "countries" in request else {}
    return {"model": {"name": request["model"], "parameters": parameters}}


def solve(request):
    return nlceq_hpc.solve(job(request), request["settings"] | {"errors.points": 0})


def policy(solution):
    names = solution.model.variable_names
    stems = ("c", "i", "mu") if "mu" in names else ("c", "l", "i")
    columns = [n for stem in stems for n, name in enumerate(names) if name.split("[")[0] == stem]
    return lambda states: np.array(solution.policy(states))[:, columns]


if __name__ == "__main__":
    request = read_request()
    _, first = timed(lambda: solve(request))
    solution, whole = timed(lambda: solve(request), 7, budget=4)
    # Every call reads the model again, which a peer does once and has counted as set-up.
    seconds = whole - timed(find_job(job(request)).model, 7, budget=4)[1]
    report(
        version=version("nlceq-hpc"),
        setup=first - seconds,
        seconds=seconds,
        with_reading=whole,
        **yardstick.measure(request, policy(solution)),
    )
