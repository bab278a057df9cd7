"""The points of a sweep, the order in which to take them, and which lie near each other."""

import collections
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError

MAX_POINTS = 100_000


@dataclass(frozen=True)
class Points:
    """Each row holds a value for each key. A key without a dot is a model's parameter."""

    keys: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def __len__(self) -> int:
        return len(self.rows)

    def changes(self, index: int) -> dict[str, Any]:
        return dict(zip(map(job_key, self.keys), self.rows[index]))

    def describe(self, index: int) -> str:
        values = ", ".join(f"{key} = {value}" for key, value in zip(self.keys, self.rows[index]))
        return f"point {index + 1} ({values})"

    def coordinates(self) -> Floats:
        """Return (points, keys). Values that are not all numbers count by first appearance."""
        columns = []
        for values in zip(*self.rows):
            places = {text: k for k, text in enumerate(dict.fromkeys(map(str, values)))}
            columns.append(values if all_numbers(values) else [places[str(x)] for x in values])
        return np.array(columns, dtype=float).T


def job_key(key: str) -> str:
    return key if "." in key else f"model.parameters.{key}"


def all_numbers(values: Sequence[Any]) -> bool:
    return all(type(x) in (int, float) and abs(x) < 1e300 for x in values)


def check_count(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} points; the limit is {MAX_POINTS:,}")


def combinations(parts: Sequence[Points]) -> Points:
    """Return every combination of the parts' points. The last part changes fastest."""
    keys = [key for part in parts for key in part.keys]
    for key, count in collections.Counter(map(job_key, keys)).items():
        if count > 1:
            raise InputError(f'the sweep varies "{key}" {count} times')
    check_count(math.prod(map(len, parts)))
    chosen = itertools.product(*(part.rows for part in parts))
    return Points(keys, [[value for row in rows for value in row] for rows in chosen])


class Neighbours:
    """Finds the nearest solved point, with each key measured by its range."""

    def __init__(self, points: Points) -> None:
        places = points.coordinates()
        self._places = places / np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1)
        self._solved = np.empty_like(self._places.T)
        self._indices: list[int] = []

    def add(self, index: int) -> None:
        self._solved[:, len(self._indices)] = self._places[index]
        self._indices.append(index)

    def nearest(self, index: int) -> int | None:
        """Of several as near, return the latest, which may still be in a rank's memory."""
        if not self._indices:
            return None
        gaps = self._solved[:, : len(self._indices)] - self._places[index, :, None]
        distances = np.einsum("kp,kp->p", gaps, gaps)
        return self._indices[np.flatnonzero(distances <= distances.min() * (1 + 1e-9))[-1]]

    def beside(self, chain: Sequence[int]) -> int:
        """Return the point nearest to the last of a chain, and not in it."""
        distances = ((self._places - self._places[chain[-1]]) ** 2).sum(axis=1)
        distances[list(chain)] = np.inf
        return int(distances.argmin())

    def order(self, takers: int) -> list[int]:
        """Spread the first points far apart, so that later ones find a solved point close by."""
        runs = np.array_split(np.lexsort(self._places.T[::-1]), min(takers, len(self._places)))
        return [int(k) for step in itertools.zip_longest(*runs) for k in step if k is not None]
