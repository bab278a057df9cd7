"""Time what an estimator does: solve one model on one plan, at parameters that move a little.

The model is Atkinson, Richter and Throckmorton's. Times are those of the processor, on one core.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import nlceq_hpc
from nlceq_hpc.formats.tables import aligned
from nlceq_hpc.parallel.threads import limited_threads

MODEL = Path(__file__).parents[1] / "tests/data/literature/art.mod"
CENTRE = {"vp": 100, "phi_pi": 2, "phi_y": 0.5, "h": 0.8, "rho_s": 0.8, "stderr es": 0.005}


def timed(*arguments, **options):
    began = time.process_time()
    return nlceq_hpc.solve(*arguments, **options), time.process_time() - began


def gap(one, other, states):
    return np.abs(one.evaluate(states)["c"] / other.evaluate(states)["c"] - 1).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1000, help="the most that the plan may have")
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--step", type=float, default=0.005, help="of each parameter, relatively")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    settings, rng = {"target.max_nodes": arguments.nodes}, np.random.default_rng(0)
    first, choosing = timed(MODEL, settings)
    plan, latest, seconds = first.plan, first, []
    for _ in range(arguments.draws):
        values = {k: x * (1 + arguments.step * rng.standard_normal()) for k, x in CENTRE.items()}
        latest, spent = timed(plan, parameters=values, start=latest)
        seconds.append(spent)
    states = first.test.sample(200, rng)
    errors = nlceq_hpc.measure_errors(latest)["global"]["max"]
    rows = [
        ["plan", repr(plan)],
        ["run that chose it (s)", f"{choosing:.2f}"],
        ["solve on it, median (s)", f"{np.median(seconds):.2f}"],
        ["equations' error, first", f"{first.summary['errors']['global']['max']:.1e}"],
        ["equations' error, last", f"{errors:.1e}"],
        [
            "another start moves c by",
            f"{gap(latest, timed(plan, parameters=values)[0], states):.1e}",
        ],
    ]
    print(aligned(rows))


if __name__ == "__main__":
    with limited_threads(1):
        main()
