"""Read users' CSV files of numbers, as spreadsheets and other programs really save them."""

import array
import collections
import csv
import itertools
import math
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NlceqWarning, listing, suggestion
from nlceq_hpc.formats.text import MEBIBYTE, read_text

SIZE_LIMIT = 512 * MEBIBYTE
_HEADER_WITHIN = 100  # rows
_DELIMITERS = ",;\t| "
_NAME = re.compile(r"[^\W\d][\w.]*(\[[^\[\]]+\])?(\([-+]?\d+\))?")
_KEY = re.compile(r"model\.(parameters|defines)\..+")
_INDEX = re.compile(r"\[[\w\s,]*\]")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}([. ]\d{3})+),\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_NUMBER_LIKE = re.compile(r"[-+.]*(\d[-+.\deEdD]*|nan|NaN|NA|inf|Inf)")
_COMMENT = re.compile(r"#+\s+\S|#[a-z]|```")  # but not a spreadsheet's #DIV/0! or ####
_DATE = re.compile(r"\d+ ?[QqMmYyWwHhSs]\d*|\d+[-/.]\d+[-/.]\d+|\d{4}-\d\d")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+$)")
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f“”", '--  ""', "\u200b\ufeff")

Line = tuple[int, str]


def read_table(
    path: Path | str,
    known: Collection[str] | None = None,
    dated: bool = False,
    timed: bool = False,
    others: bool = False,
) -> tuple[list[str], Floats]:
    """Return a file's column names, and its numbers as (rows, columns). "-" is standard input.

    If `known` is given, every column of numbers must have one of those names. With `others` it
    need not, nor in a `dated` file, which may have dates in its first column. In a `timed` one, rows
    are periods.
    """
    piped = str(path) == "-"
    text = read_text("/dev/stdin" if piped else path, SIZE_LIMIT)
    try:
        return _parse(
            text if text.isascii() else text.translate(_TYPOGRAPHY),
            known,
            dated,
            timed,
            others or dated,
        )
    except InputError as error:
        raise InputError(f"{'standard input' if piped else path}: {error}") from None


def _parse(
    text: str, known: Collection[str] | None, dated: bool, timed: bool, others: bool
) -> tuple[list[str], Floats]:
    lines = _lines(text)
    opening = list(itertools.islice(lines, _HEADER_WITHIN))
    if not opening:
        raise InputError("the file is empty; it needs a line of variable names, then numbers")
    position, delimiter = _find_header(opening, {name.lower() for name in known or ()})
    header = _names(opening[position], delimiter)
    remarks: set[int] = set()
    if known is not None:
        header = _recased(header, [name for name in known if not (dated and name in header)])
        remarks = _remarks(header, known, opening[position + 1 :], delimiter)
        if remarks:
            words = listing(header[column][:80] for column in sorted(remarks))
            warnings.warn(f"passing over {words}: words, not numbers", NlceqWarning, 2)
    if dated and opening[position + 1 :]:
        first = _cells(opening[position + 1], delimiter)[0]
        remarks |= {0} if not header[0] or _DATE.fullmatch(first) else set()
    header = ["" if column in remarks else name for column, name in enumerate(header)]
    names = [name for name in header if name]
    _check_names(names, None if others else known, opening[position][0])
    numbers = _Numbers(header, delimiter, remarks)
    for line in itertools.chain(opening[position + 1 :], lines):
        numbers.add(line)
    if not numbers.rows:
        raise InputError(f"there are no rows of numbers below line {opening[position][0]}")
    if numbers.index and numbers.index != list(range(numbers.rows)):
        _doubt_index(numbers.index, timed and "period" not in names)
    return names, numbers.table()


def _doubt_index(index: list[int], timed: bool) -> None:
    """A first column with no name that does not count the rows from 0, as pandas does."""
    shown = ", ".join(map(str, index[:3])) + ", ..." * (len(index) > 3)
    text = f"the first column has no name, and holds {shown}"
    from_one = index == list(range(1, len(index) + 1))  # as R counts
    if timed and not from_one:
        raise InputError(f'{text}. Are these periods? If so, name it "period"; if not, remove it')
    if timed:
        text += ': the first row is taken as period 0. If they are periods, name it "period"'
        warnings.warn(text, NlceqWarning, 2)
    elif not from_one:
        warnings.warn(f"{text}: it is passed over", NlceqWarning, 2)


def _lines(text: str) -> Iterator[Line]:
    """Yield the numbered lines that are neither blank nor comments."""
    for number, match in enumerate(re.finditer(r".*\n?", text), 1):
        line = match[0].rstrip("\n")
        content = line.strip(_DELIMITERS + '"')
        if content and not _COMMENT.match(content):
            yield number, line
        elif content and number == 1:  # numpy.savetxt writes its header as a comment
            yield number, line.replace("#", "", 1)


def _cells(line: Line, delimiter: str) -> list[str]:
    text = line[1].replace("\t", " ").strip() if delimiter == " " else line[1]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"line {line[0]}: {error}") from None
    return [cell.strip().strip("'") for cell in cells]


def _names(line: Line, delimiter: str) -> list[str]:
    # The comma of an unquoted a[1,2] is hidden from the CSV reader.
    text = _INDEX.sub(lambda index: "".join(index[0].split()).replace(",", "\x1b"), line[1])
    return [cell.replace("\x1b", ",") for cell in _cells((line[0], text), delimiter)]


def _find_header(opening: list[Line], known: set[str]) -> tuple[int, str]:
    """Return the header's position and the delimiter. Lines above the header are titles."""
    candidates = []
    for position, line in enumerate(opening):
        numbers, words = _numbers_in(line)
        if 2 * numbers > words:
            break
        for delimiter in _DELIMITERS:
            names = [name for name in _names(line, delimiter) if name]
            recognised = len(known.intersection(name.lower() for name in names))
            score = (
                recognised > 0,  # not how many, as a title may mention more than the header has
                not numbers,  # or a first row with a gap, such as "n/a,0.9", would be the header
                position,
                recognised,
                delimiter != " " or not re.search("[,;\t|]", _INDEX.sub("", line[1])),
                sum(bool(_NAME.fullmatch(name)) for name in names),
                delimiter in line[1],
            )
            candidates.append((score, position, delimiter))
    if not candidates:
        raise InputError(f"line {opening[0][0]}: expected the variables' names above the numbers")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _numbers_in(line: Line) -> tuple[int, int]:
    """Count a line's numbers and dates, and all its words."""
    words = [word for word in re.split(r"[,;|\s\"']+", _INDEX.sub("", line[1])) if word]
    return sum(bool(_NUMBER_LIKE.fullmatch(w) or _DATE.fullmatch(w)) for w in words), len(words)


def _recased(header: list[str], known: Collection[str]) -> list[str]:
    """Take a name in other letter case for the known one, where only one can be meant."""
    spellings = collections.defaultdict(set)
    for name in known:
        spellings[name.lower()].add(name)
    result = []
    for name in header:
        meant = spellings.get(name.lower(), set())
        result.append(min(meant) if len(meant) == 1 else name)
        if result[-1] != name:
            warnings.warn(f'reading the column "{name}" as "{result[-1]}"', NlceqWarning, 2)
    return result


def _remarks(
    header: list[str], known: Collection[str], lines: list[Line], delimiter: str
) -> set[int]:
    """Find the unknown columns that hold only words, and so cannot be a misspelt state."""
    expected = {"", *known}
    columns = {
        k for k, name in enumerate(header) if name not in expected and not _KEY.fullmatch(name)
    }
    if not lines or not expected.intersection(filter(None, header)):
        return set()
    for line in lines if columns else ():
        cells = enumerate(_cells(line, delimiter))
        columns -= {column for column, cell in cells if not re.match(r"[^\W\d]|$", cell)}
    return {column for column in columns if not suggestion(header[column][:80], known)}


def _check_names(names: list[str], known: Collection[str] | None, line: int) -> None:
    expected = set(names if known is None else known)
    for name, count in collections.Counter(names).items():
        if name not in expected:
            examples = ", ".join(itertools.islice(known or (), 8))
            hint = suggestion(name[:80], expected) or f"; expected names such as {examples}"
            raise InputError(f'line {line}: unknown column "{name[:80]}"{hint}')
        if count > 1:
            raise InputError(f'line {line}: the column "{name}" appears {count} times')


class _Numbers:
    """Collects rows, and the evidence of which decimal mark the file uses."""

    def __init__(self, header: list[str], delimiter: str, remarks: set[int]) -> None:
        self.rows = 0
        self.index: list[int] = []
        self._remarks = remarks
        self._names = header
        self._delimiter = delimiter
        self._width = max(column for column, name in enumerate(header, 1) if name)
        self._plain = delimiter == "," and all(header)
        self._values = array.array("d")
        self._first: dict[str, str] = {}  # where each kind of number was first seen

    def add(self, line: Line) -> None:
        self.rows += 1
        if self._plain and "_" not in line[1] and ("point" in self._first or "." not in line[1]):
            try:
                row = list(map(float, line[1].split(",")))
            except ValueError:
                row = []
            if len(row) == self._width and math.isfinite(sum(row)):
                self._values.extend(row)
                return
        cells = _cells(line, self._delimiter)
        while len(cells) > self._width and (not cells[-1] or len(cells) - 1 in self._remarks):
            cells.pop()
        if len(cells) != self._width:
            commas = self._delimiter == "," and len(cells) > self._width
            raise InputError(
                f"line {line[0]}: expected {self._width} values but found {len(cells)}"
                + ("; if the commas are decimal marks, write points instead" if commas else "")
            )
        for column, (name, cell) in enumerate(zip(self._names, cells), 1):
            if name:
                self._values.append(self._number(cell, f'line {line[0]}, column "{name}"'))
            elif column - 1 in self._remarks:
                continue
            elif column == 1 and cell.isdecimal() and len(cell) < 19:
                self.index.append(int(cell))
            elif cell:
                raise InputError(f"line {line[0]}: column {column} has a value but no name")

    def table(self) -> Floats:
        if "comma" in self._first or "either" in self._first:
            comma = self._first.get("comma") or self._first["either"]
            if "point" in self._first:
                raise InputError(
                    f"{comma} has a comma, but {self._first['point']} has a point; "
                    "use one decimal mark, and no thousands separators"
                )
            if "comma" not in self._first and self._delimiter != ";":
                raise InputError(
                    f"{comma} may have a decimal comma or a thousands separator; "
                    "write decimal points, and no thousands separators"
                )
        return np.frombuffer(self._values).reshape(self.rows, -1)

    def _number(self, cell: str, place: str) -> float:
        if not cell:
            raise InputError(f"{place}: the cell is empty")
        place = f'{place}: "{cell[:40]}"'
        text = _FORTRAN.sub("e", cell)
        if _DECIMAL_COMMA.fullmatch(text):
            self._first.setdefault("either" if _THOUSANDS.fullmatch(text) else "comma", place)
            text = re.sub("[. ]", "", text).replace(",", ".")
        elif "." in text:
            self._first.setdefault("point", place)
        try:
            value = float(text.replace("_", "?"))  # Python alone reads 1_0 as ten
        except ValueError:
            hint = "; remove thousands separators and units" if re.match(r"[^#]*\d", cell) else ""
            raise InputError(f"{place} is not a number{hint}") from None
        if not math.isfinite(value):
            raise InputError(f"{place} is not a finite number")
        return value
