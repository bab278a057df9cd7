"""Numbers with named columns: what evaluating, simulating and solving paths return."""

import csv
import errno
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqError
from nlceq_hpc.formats.tables import aligned, html_table
from nlceq_hpc.model.definition import find_names

_SHOWN = 10


class Table(Mapping[str, Floats]):
    """Numbers with named columns, which read like a dictionary of arrays.

    `table["c[3]"]` is one column, (rows,). For a variable over an index set, `table["c"]` is all of
    its columns, (rows, members).

    Attributes:
        names: The names of the columns.
        array: All the numbers, (rows, names).

    Example:
        >>> table = solution.evaluate({"k": [0.95, 1.05], "theta": 0})
        >>> table["c"].shape
        (2,)
    """

    def __init__(self, names: Sequence[str], array: Floats) -> None:
        self.names, self.array = list(names), array

    def __getitem__(self, name: str) -> Floats:
        if name in self.names:
            return self.array[:, self.names.index(name)]
        try:
            return self.array[:, find_names(str(name), self.names, "column")]
        except InputError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def to_csv(self, target: str | Path | TextIO) -> None:
        """Write a header, and every number at full precision.

        Args:
            target: A path, or an open text file.

        Example:
            >>> solution.simulate(100).paths.to_csv("history.csv")
        """
        if isinstance(target, str | os.PathLike):
            try:
                with open(target, "w", encoding="utf-8", newline="") as file:
                    return self.to_csv(file)
            except OSError as error:
                kind = NlceqError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
                raise kind(f"{target}: cannot write the file: {error.strerror}") from None
        if not hasattr(target, "write"):
            raise InputError(f"to_csv takes a path or an open file, not {target!r:.60}")
        csv.writer(target, lineterminator="\n").writerow(map(inert, self.names))
        for row in self.array:
            target.write(",".join(repr(x + 0.0).removesuffix(".0") for x in row.tolist()) + "\n")
        return None

    def to_pandas(self) -> Any:
        """Return a DataFrame. This needs pandas."""
        import pandas

        return pandas.DataFrame(self.array, columns=self.names)

    def _cells(self) -> list[list[str]]:
        more = ["..."] * (len(self.names) > _SHOWN)
        rows = [[f"{x:.6g}" for x in row] for row in self.array[:_SHOWN, :_SHOWN]]
        return [row + more for row in (self.names[:_SHOWN], *rows)]

    def __repr__(self) -> str:
        return f"{aligned(self._cells())}\n{len(self.array):,} rows, {len(self.names):,} columns"

    def _repr_html_(self) -> str:
        return f"{html_table(self._cells())}<p>{len(self.array):,} rows, {len(self.names):,} columns</p>"


def inert(text: str) -> str:
    """Keep a spreadsheet from taking a CSV cell for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
