"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from nlceq_hpc.arrays import Floats


class Anderson:
    """Mixes the last `memory` iterates, with the weights that make their residuals least."""

    def __init__(self, memory: int) -> None:
        self._memory, self._count = memory, 0
        self._last: tuple[Floats, Floats] | None = None
        self._gram = np.zeros((memory, memory))
        self._moves = self._changes = np.zeros((memory, 0))

    def restart(self) -> None:
        self._count, self._last = 0, None

    def __call__(self, image: Floats, residual: Floats) -> Floats:
        """`image` is the map at the present iterate, and `residual` their difference, in any fixed norm."""
        last, self._last = self._last, (image, residual)
        if last is None:
            return image
        if not self._moves.size:
            self._moves = np.empty((self._memory, image.size))
            self._changes = np.empty((self._memory, residual.size))
        slot, self._count = self._count % self._memory, self._count + 1
        kept, change = min(self._count, self._memory), residual - last[1]
        length = np.linalg.norm(change) or 1.0
        self._moves[slot], self._changes[slot] = (image - last[0]) / length, change / length
        products, right = np.stack([self._changes[slot], residual]) @ self._changes[:kept].T
        self._gram[slot, :kept] = self._gram[:kept, slot] = products
        weights = np.linalg.solve(self._gram[:kept, :kept] + 1e-9 * np.eye(kept), right)
        return image - weights @ self._moves[:kept]
