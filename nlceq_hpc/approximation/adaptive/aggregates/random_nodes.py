"""Seeded random nodes, mostly in the focus, that are drawn again whenever they are needed."""

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.arrays import Floats

_BLOCK = 64
_MARGIN = 1.08  # tomorrow's states stray a little from the focus


class RandomNodes:
    """Nodes to fit a regression, to choose its terms, and to test it, in that order.

    Of the first two kinds, one in ten is anywhere in the box, and one in ten has many states
    high or low together. Independent draws never show that, but common shocks cause it.
    """

    def __init__(
        self, box: Box, focus: Box, groups: list[list[int]], size: int, tests: int
    ) -> None:
        self.box, self.focus, self.size = box, focus, size
        self.fitting = slice(0, (size - tests) * 4 // 5)
        self.choosing = slice(self.fitting.stop, size - tests)
        self.testing = slice(size - tests, size)
        self._kind = np.where(np.arange(size) < size - tests, np.arange(size) % 10, -1)
        self.focused = self._kind < 8
        self._place = np.zeros(box.dimensions, dtype=np.int64)
        for members in groups:
            self._place[members] = np.arange(len(members))

    def points(self, start: int, stop: int) -> Floats:
        stop = min(stop, self.size)
        blocks = [self._block(number) for number in range(start // _BLOCK, -(-stop // _BLOCK))]
        points = np.concatenate([np.empty((0, self.box.dimensions)), *blocks])
        return points[start % _BLOCK :][: max(0, stop - start)]

    def _block(self, number: int) -> Floats:
        rng = np.random.default_rng([20170101, number])
        kind = self._kind[number * _BLOCK :][:_BLOCK, None]
        unit = rng.uniform(-1, 1, (len(kind), self.box.dimensions))
        common = rng.uniform(-1, 1, (len(kind), self._place.max(initial=0) + 1))[:, self._place]
        unit = np.where(kind == 8, common + (1 - np.abs(common)) * unit, unit)
        near = self.focus.centre + np.where(kind < 0, 1, _MARGIN) * self.focus.radius * unit
        points = np.where(kind == 9, self.box.from_unit(unit), near)
        return np.clip(points, self.box.lower, self.box.upper)
