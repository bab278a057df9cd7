"""What every runner shares. A runner is a script: it reads a request, and reports a result.

Runners live in different environments, so this folder needs only NumPy and each runner's tool.
"""

import json
import resource
import time
from pathlib import Path

import numpy as np

TOLERANCE = 1e-10


def clock():
    """Processor time, which other programs disturb least. It includes compilers and Octave."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(task, repeats=1, budget=2.0):
    """Return the task's result and least time. It is not repeated past `budget` seconds."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = clock()
        result = task()
        times.append(clock() - start)
    return result, min(times)


def each_path(solve, request):
    """Solve the states in turn while the budget lasts: return the paths, and seconds a path."""
    states, budget = np.array(request["states"]), request["budget"]
    paths, total = [], 0.0
    for state in states:
        path, seconds = timed(lambda state=state: solve(state), 3, budget / len(states) / 2)
        paths.append(path)
        total += seconds
        if total > budget:
            break
    return paths, total / len(paths)


def read_request():
    return json.loads(Path("request.json").read_text())


def report(**result):
    Path("result.json").write_text(json.dumps(result, default=np.ndarray.tolist))
