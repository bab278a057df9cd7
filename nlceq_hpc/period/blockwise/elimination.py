"""Solve a sparse linear system in formulas, so that one tape solves it at any number of points.

The pivots are chosen once, by Markowitz's rule, among entries that stay large at some sample points.
That eliminates each block by itself and leaves the prices and sums for last, whatever the model's shape.
"""

import heapq
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.expressions import ONE, ZERO, Expr, total

Entry = tuple[int, int]
MOST_PRODUCTS = 3_000_000
_SOUND = 1e-3  # a pivot may be this share of its column's largest entry at no cost


def choose_pivots(samples: Mapping[Entry, Floats], fixed: set[Entry], size: int) -> list[Entry]:
    """`samples` has each entry's values, in rows and columns of like size. `fixed` ones need no division."""
    rows: list[dict[int, Floats]] = [{} for _ in range(size)]
    columns: list[set[int]] = [set() for _ in range(size)]
    for (row, column), values in samples.items():
        rows[row][column] = values
        columns[column].add(row)

    def best(column: int) -> tuple[float, int]:
        among = sorted(columns[column])
        sizes = np.abs([rows[row][column] for row in among])
        quality = (sizes / (sizes.max(axis=0) + 1e-300)).min(axis=1)
        costs = [len(rows[row]) + 0.5 * ((row, column) not in fixed) for row in among]
        scores = len(among) * np.array(costs) * np.maximum(_SOUND / (quality + 1e-30), 1)
        return float(scores.min()), among[int(scores.argmin())]

    # A column waits under a lower bound of its score, so that long ones are looked at only at the end.
    keys = [float(len(column)) for column in columns]
    waiting = sorted(zip(keys, range(size)))
    pivots, products = [], 0
    while waiting:
        key, column = heapq.heappop(waiting)
        if key != keys[column] or not columns[column]:
            continue
        score, row = best(column)
        if score > key:
            keys[column] = score
            heapq.heappush(waiting, (score, column))
            continue
        pivots.append((row, column))
        below, columns[column] = columns[column] - {row}, set()
        pivot = rows[row].pop(column)
        pivot = np.where(pivot == 0, 1e-300, pivot)
        if (products := products + len(below) * len(rows[row])) > MOST_PRODUCTS:
            raise InputError(
                f"the period's equations are too densely linked: to solve them once takes more than "
                f"{MOST_PRODUCTS:,} multiplications, which is the limit"
            )
        for other in below:
            target, factor = rows[other], rows[other].pop(column) / pivot
            for place, values in rows[row].items():
                target[place] = target.get(place, 0.0) - factor * values
                fixed.discard((other, place))
        for place in rows[row]:
            columns[place] |= below
            columns[place].discard(row)
            keys[place] = float(len(columns[place]))
            heapq.heappush(waiting, (keys[place], place))
    return pivots


def solved(entries: Mapping[Entry, Expr], right: Sequence[Expr], pivots: list[Entry]) -> list[Expr]:
    """Return x with entries @ x = right. An unknown that has no pivot is zero."""
    size = len(right)
    rows: list[dict[int, list[Expr]]] = [defaultdict(list, {size: [item]}) for item in right]
    columns: list[dict[int, None]] = [{} for _ in range(size + 1)]
    for (row, column), item in entries.items():
        rows[row][column].append(item)
        columns[column][row] = None
    upper = []
    for row, column in pivots:
        own = {place: total(parts) for place, parts in rows[row].items()}
        pivot = own.pop(column)
        inverse = ONE / pivot
        upper.append({place: item * inverse for place, item in own.items()})
        for place in (column, *own):
            columns[place].pop(row, None)
        for other in columns[column]:
            factor = total(rows[other].pop(column))
            for place, item in upper[-1].items():
                rows[other][place].append(-(factor * item))
                columns[place][other] = None
    x = [ZERO] * size
    for (_, column), own in zip(reversed(pivots), reversed(upper)):
        x[column] = total([own.pop(size), *(-(item * x[place]) for place, item in own.items())])
    return x
