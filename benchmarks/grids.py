"""Time fitting and evaluation on one core, beside Tasmanian: python benchmarks/grids.py"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from nlceq_hpc.approximation import Box, ChebyshevGrid, SmolyakGrid
from nlceq_hpc.approximation.tasmanian import load_tasmanian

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


def against_tasmanian(dimensions):
    """Three outputs for every two dimensions, as in the multi-country model."""
    outputs, box = 3 * dimensions // 2, cube(dimensions)
    mixing = rng.normal(size=(dimensions, outputs)) / dimensions
    peer = load_tasmanian().makeGlobalGrid(dimensions, outputs, 1, "level", "fejer2")
    peer.loadNeededPoints(np.exp(peer.getNeededPoints() @ mixing))
    peer.enableAcceleration("cpu-blas")
    grid = SmolyakGrid(box, 1, "fejer2")
    fitted = grid.fit(np.exp(grid.points(0, grid.size) @ mixing))
    points = box.sample(1000, rng)
    np.testing.assert_allclose(fitted(points), peer.evaluateBatch(points), atol=1e-10)
    ours, theirs = seconds(lambda: fitted(points)), seconds(lambda: peer.evaluateBatch(points), 2)
    print(
        f"{dimensions} dimensions, level 1, {outputs} outputs: {ours * 1e3:.1f} µs a point, "
        f"{theirs / ours:.0f} times faster than Tasmanian ({peer.getAccelerationType()})"
    )
    return fitted


def expectations(fitted, draws=500):
    fixed = fitted.given(cube(200).sample(1, rng), single=True)
    varying = np.asfortranarray(cube(200).sample(draws, rng))[None]
    each = seconds(lambda: fixed(slice(0, 1), varying), 50) / draws
    print(f"the same, in an expectation: {each * 1e6:.1f} µs a draw")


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
        against_tasmanian(100)
        expectations(against_tasmanian(400))
        large_fit()
        high_degree()
