"""The wide models of data/wide, with the errors that their true values can tell.

olg_60 is a closed form, firms and savers come from each member's own problem, and trees from a Monte
Carlo sum of discounted dividends, to 2e-4. The rest come from solvers written for one model each: they
are good to 3e-5 in cohorts, 3e-5 in network's c and 4e-4 in its i, 5e-4 in agents and 6e-6 in countries.
"""

import csv
from pathlib import Path

import numpy as np

FOLDER, RISK = (Path(__file__).parent / "data" / name for name in ("wide", "risk"))
# Each has its job, its parameters, and the largest error that is aimed at in some variables.
CASES = {
    "cohorts": (str(FOLDER / "cohorts.py"), {}, {"c": 1e-3, "p": 1e-3}),
    "network": (str(FOLDER / "network.py"), {}, {"c": 2e-4, "i": 2e-3}),
    "countries": ("rbc200_risk", {}, {"c": 2e-5, "k(+1)": 2e-5}),
    "agents": (str(FOLDER / "agents.py"), {}, {"c": 1.5e-3}),
    "firms": (str(RISK / "firms.py"), {}, {"k(+1)": 1e-3}),
    "savers": (str(FOLDER / "savers.py"), {}, {"c": 1e-3}),
    "olg_60": (str(RISK / "olg.py"), {"ages": 60, "savers": 59}, {"c": 1e-4}),
    "trees": (str(FOLDER / "trees.py"), {}, {"p": 1e-3}),
}


def true_errors(name, solution):
    """Return the largest relative error of each variable that the case aims at."""
    with open(FOLDER / f"{name}.csv") as file:
        names, *rows = csv.reader(file)
    columns = dict(zip(names, np.array(rows, dtype=float).T))
    found = solution.evaluate({key: columns.pop(key) for key in solution.states})
    errors = dict.fromkeys(CASES[name][2], 0.0)
    for key, true in columns.items():
        stem, _, rest = key.partition("[")
        if (variable := stem + rest.partition("]")[2]) in errors:
            errors[variable] = np.maximum(errors[variable], np.abs(found[key] / true - 1).max())
    return errors
