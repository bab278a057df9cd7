"""Text after macro expansion, which remembers where each piece came from."""

from bisect import bisect_right
from pathlib import Path
from typing import NamedTuple

from nlceq_hpc.exceptions import InputError


class Place(NamedTuple):
    file: Path
    line: int
    column: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"

    def moved(self, columns: int) -> "Place":
        return Place(self.file, self.line, self.column + columns)

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")


class Source:
    """The expanded text of a file. Later stages keep only offsets into `text`."""

    def __init__(self, path: Path, pieces: list[tuple[str, Place, bool]], notes: list[str]) -> None:
        """Each piece is (text within one line, its origin, whether it was copied literally)."""
        self.path, self.notes = path, notes
        self.text = "".join(text for text, _, _ in pieces)
        self._pieces = pieces
        self._starts = [0]
        for text, _, _ in pieces[:-1]:
            self._starts.append(self._starts[-1] + len(text))

    def place(self, offset: int) -> Place:
        if not self._pieces:
            return Place(self.path, 1, 1)
        index = bisect_right(self._starts, offset) - 1
        _, place, literal = self._pieces[index]
        return place.moved(offset - self._starts[index]) if literal else place

    def line(self, offset: int) -> str:
        """Name a line briefly, for a note about the main file."""
        place = self.place(offset)
        return f"line {place.line}" + ("" if place.file == self.path else f" of {place.file.name}")

    def error(self, offset: int, message: str) -> InputError:
        return self.place(offset).error(message)
