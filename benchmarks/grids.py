"""Time fitting and evaluation on one core: python benchmarks/grids.py"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from nlceq_hpc.approximation import Box, ChebyshevGrid, SmolyakGrid

rng = np.random.default_rng(0)


def seconds(task, repeats=5):
    """Return the least processor time, which other programs disturb least."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return min(times)


def cube(dimensions):
    return Box([-1] * dimensions, [1] * dimensions)


def expectations(draws=500):
    """Three outputs for every two dimensions, as in the multi-country model."""
    grid = SmolyakGrid(cube(400), 1, "fejer2")
    fitted = grid.fit(rng.normal(size=(grid.size, 600)))
    fixed = fitted.given(cube(200).sample(1, rng), single=True)
    varying = np.asfortranarray(cube(200).sample(draws, rng))[None]
    each = seconds(lambda: fixed(slice(0, 1), varying), 50) / draws
    print(f"400 dimensions, level 1, 600 outputs, in an expectation: {each * 1e6:.1f} µs a draw")


def large_fit():
    grid = SmolyakGrid(cube(400), 2)
    values = np.ones((grid.size, 800))
    print(
        f"fit of {grid.size:,} nodes and 800 outputs: {seconds(lambda: grid.fit(values), 2):.1f} s"
    )


def high_degree():
    grid = ChebyshevGrid(cube(2), 100)
    fitted, points = grid.fit(rng.normal(size=(grid.size, 3))), cube(2).sample(150_000, rng)
    print(f"degree 100, 3 outputs, 150,000 points: {seconds(lambda: fitted(points)):.2f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        expectations()
        large_fit()
        high_degree()
