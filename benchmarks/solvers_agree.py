"""Solve every node of a job by IPOPT and by Newton, and compare the fitted policies.

python benchmarks/solvers_agree.py [JOB] [--workers N]
"""

import argparse
import sys

import numpy as np

import nlceq_hpc
from nlceq_hpc.accuracy.sample_points import uniform_states

TOLERANCE = 1e-7

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("job", nargs="?", default="rbc200")
parser.add_argument("--workers", type=int, default=2)
arguments = parser.parse_args()

newton, ipopt = (
    nlceq_hpc.solve(
        arguments.job,
        {"method.solver": solver, "errors.points": 0},
        workers=arguments.workers,
        progress=True,
    )
    for solver in ("newton", "ipopt")
)
states = uniform_states(newton.model, newton.test, 1000, seed=0)
gap = np.abs(newton.evaluate(states).array - ipopt.evaluate(states).array).max()
print(f"solved by {newton.summary['solved_by']} and by {ipopt.summary['solved_by']}")
print(f"largest difference in any policy or the value, at 1,000 test points: {gap:.1e}")
sys.exit(0 if gap <= TOLERANCE else f"that is more than {TOLERANCE:g}")
