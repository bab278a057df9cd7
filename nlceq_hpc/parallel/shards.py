"""Objects that stay on the rank that made them, and sums over them that no count of ranks can change.

A sum follows a binary tree over the shards' numbers. Each rank adds up the whole branches that it holds,
on a thread for each of its cores, and rank 0 adds those.
"""

import secrets
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.parallel.threads import core_share, limited_threads
from nlceq_hpc.parallel.work import Work

Shard = TypeVar("Shard")
Branch = tuple[int, int, Arrays]  # its first shard, its count of shards, and their sum

_held: dict[str, dict[int, Any]] = {}  # on a worker, the shards of the latest `Shards` alone


class Shards(Generic[Shard]):
    """`make(number)` builds a shard where it will stay. A later `Shards` on the same ranks replaces these."""

    def __init__(self, work: Work, make: Callable[[int], Shard], count: int, threads: int) -> None:
        """`threads` is for this process, whose BLAS the caller holds to one thread."""
        self._work, self._count, self._threads = work, count, threads
        self._name = secrets.token_hex(8)
        self._make: Callable[[int], Shard] | None = make
        self._own: dict[int, Shard] = {}

    def sum(self, call: Callable[[Shard], Arrays]) -> Arrays:
        """Return the sum over the shards of `call(shard)`, array by array."""
        task = _Part(self._name, self._make, call, self._count, self._work.takers)
        task.local = self._own, self._threads
        parts, self._make = self._work.on_each_rank(task), None
        branches = _joined(branch for part in parts for branch in part)
        total = branches.pop()[2]
        while branches:
            total = _added(branches.pop()[2], total)
        return total


def gathered(work: Work, task: Callable[[int], Arrays], count: int, threads: int) -> list[Arrays]:
    """Return `task(k)` for each k below `count`, from all the ranks and their threads."""
    part = _Part("", task, dict, count, work.takers, summed=False)
    part.local = {}, threads
    return [arrays for branches in work.on_each_rank(part) for _, _, arrays in branches]


@dataclass
class _Part:
    name: str
    make: Callable[[int], Any] | None
    call: Callable[[Any], Arrays]
    count: int
    takers: int
    summed: bool = True
    local: tuple[dict[int, Any], int] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"local": None}

    def __call__(self, taker: int) -> list[Branch]:
        numbers = range(*(self.count * k // self.takers for k in (taker, taker + 1)))
        if self.local:
            return self._branches(numbers, *self.local)
        if self.make and self.summed:
            _held.clear()
        threads = core_share()
        with limited_threads(1):
            return self._branches(
                numbers, _held.setdefault(self.name, {}) if self.summed else {}, threads
            )

    def _branches(self, numbers: range, shards: dict[int, Any], threads: int) -> list[Branch]:
        def one(number: int) -> Branch:
            if self.make:
                shards[number] = self.make(number)
            return number, 1, self.call(shards[number])

        join = _joined if self.summed else list
        if min(threads, len(numbers)) < 2:
            return join(map(one, numbers))
        pool = ThreadPoolExecutor(threads)
        try:
            return join(pool.map(one, numbers))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _joined(branches: Iterable[Branch]) -> list[Branch]:
    """Join neighbours in order, wherever they are the two halves of a branch."""
    stack: list[Branch] = []
    for first, count, arrays in branches:
        while stack and stack[-1][1] == count and stack[-1][0] % (2 * count) == 0:
            first, count, arrays = stack[-1][0], 2 * count, _added(stack.pop()[2], arrays)
        stack.append((first, count, arrays))
    return stack


def _added(left: Arrays, right: Arrays) -> Arrays:
    return {name: array + right[name] for name, array in left.items()}
