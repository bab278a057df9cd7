"""Choose the pivots of a period's equations, and write out the elimination of a small block."""

from collections.abc import Mapping

import numpy as np

from nlceq_hpc.model.expressions import ONE, ZERO, Expr, total

Entries = Mapping[tuple[int, int], Expr]


def elimination_order(pattern: np.ndarray, risk: np.ndarray) -> tuple[list[int], list[int]]:
    """Order rows and columns so that few zeros fill in (Markowitz).

    `risk` adds to the cost of each pivot. The kernel swaps rows where one turns out small.
    """
    size = len(pattern)
    pattern = pattern.copy()
    rows, columns = list(range(size)), list(range(size))
    chosen_rows, chosen_columns = [], []
    while rows:
        fill = np.outer(pattern.sum(axis=1) - 1, pattern.sum(axis=0) - 1)
        i, j = np.unravel_index(np.argmin(np.where(pattern, fill + risk, np.inf)), pattern.shape)
        pattern[pattern[:, j]] |= pattern[i]
        pattern, risk = (np.delete(np.delete(a, i, axis=0), j, axis=1) for a in (pattern, risk))
        chosen_rows.append(rows.pop(i))
        chosen_columns.append(columns.pop(j))
    return chosen_rows, chosen_columns


def eliminated(entries: Entries, size: int, rows: int, wide: int) -> tuple[Entries, Expr]:
    """Do what `eliminate.c` does, on the diagonal pivots and on the nonzero entries alone.

    Return the columns after the first `size`, and the sum of the multipliers' squares, which is
    huge or NaN where a pivot was too small.
    """
    table = [[entries.get((i, j), ZERO) for j in range(wide)] for i in range(rows)]
    squares = []
    for k, pivot in enumerate(table[:size]):
        inverse = ONE / pivot[k]
        pivot[k + 1 :] = [item * inverse for item in pivot[k + 1 :]]
        for i, row in enumerate(table[k + 1 :], k + 1):
            if i < size and (inverse.op != "const" or pivot[k] is ZERO):
                squares.append((row[k] * inverse) * (row[k] * inverse))
            row[k + 1 :] = [a - row[k] * b for a, b in zip(row[k + 1 :], pivot[k + 1 :])]
    for k in reversed(range(size)):
        for row in table[:k]:
            row[size:] = [a - row[k] * b for a, b in zip(row[size:], table[k][size:])]
    solved = {(i, j): item for i, row in enumerate(table) for j, item in enumerate(row[size:])}
    return solved, total(squares)
