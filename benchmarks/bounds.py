"""Time exact lower bounds on one core, beside SciPy's SLSQP: python benchmarks/bounds.py"""

import time

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import nlceq_hpc
from nlceq_hpc.accuracy.bounds.lower_bounds import lower_bounds
from nlceq_hpc.accuracy.sample_points import simulated_states
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.integration.next_period import Outlook

LINEAR = {"method.name": "perturbation", "errors.points": 0}


def timed(job, count, parameters=None, **rule):
    solution = nlceq_hpc.solve(job, LINEAR, parameters=parameters)
    states, draws = simulated_states(solution, count, 0), quadrature(solution.model, **rule)
    clock, processor = time.perf_counter(), time.process_time()
    found = lower_bounds(solution.policy, states, draws)
    clock, processor = time.perf_counter() - clock, time.process_time() - processor
    print(
        f"{job}: {count:,} points, {len(draws)} nodes, {found.summary()['failed']} failed: "
        f"{processor:.2f} s of processor time, {clock:.2f} s by the clock",
        flush=True,
    )
    return solution, draws, found, processor / count


def one_by_one(solution, draws, states):
    """The growth model's problem, written out for a general optimiser."""
    alpha, beta, d, level = (solution.parameters[name] for name in ("alpha", "beta", "d", "A"))
    outlook = Outlook.under(solution.policy, states, draws, [solution.model.position["c"]])

    def equations(x, row):
        (k, theta), (saved, c) = states[row], outlook.today[row, :2] * (1 + x[:2])
        returns = (
            1 - d + alpha * level * np.exp(outlook.exogenous[row, :, 0]) * saved ** (alpha - 1)
        )
        payoff = outlook.chances[row] @ (returns / outlook.ahead[row, :, 0] / (1 + x[2:]))
        return [beta * c * payoff - 1, c + saved - (1 - d) * k - level * np.exp(theta) * k**alpha]

    return [
        minimize(
            lambda x: x @ x,
            np.zeros(2 + len(draws)),
            jac=lambda x: 2 * x,
            method="SLSQP",
            constraints={"type": "eq", "fun": equations, "args": (row,)},
            options={"ftol": 1e-14},
        ).fun
        ** 0.5
        for row in range(len(states))
    ]


if __name__ == "__main__":
    with threadpool_limits(1):
        solution, draws, found, ours = timed("growth", 10_000, nodes=10)
        start = time.process_time()
        norms = one_by_one(solution, draws, found.states[:200])
        theirs = (time.process_time() - start) / 200
        np.testing.assert_allclose(found.norm[:200], norms, rtol=1e-4)
        print(f"  {theirs / ours:.0f} times as fast a point as SLSQP, which agrees at 200 points")
        timed("medium_nk", 10_000)
        timed("rbc200", 10)
