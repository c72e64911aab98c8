"""The strict reader of delimited text.

A file is a preamble, a header, perhaps a line of units, the rows, and a footer of prose. Each line
from the header to the footer is a row, a comment, a rule or the header again, or else an error.
"""

import collections
import functools
import itertools
import re
import statistics
import warnings

from jaxuq.errors import JaxuqError, JaxuqWarning
from jaxuq.io.tables import cells as cell
from jaxuq.io.tables.cells import COMMENT, NUMERIC, RULE, SPACES, is_word, numbers, used
from jaxuq.io.tables.headers import is_unit
from jaxuq.io.tables.table import Table

Line = tuple[int, str]  # its number in the file, and its text
_SUMMARY = re.compile(
    r"(?i)((grand |sub)?totals?|sum|mean|average|median|min|max|std|stdev|sigma):?"
)
_MOST_COLUMNS = 5000
_SAMPLE = 300  # lines at each end, from which the layout is found


def _names(line: str, delimiter: str, width: int) -> list[str] | None:
    """The line as a header of so many columns, or of more if it is delimited."""
    line = line.lstrip("#%!/ ") if COMMENT.match(line) else line
    if delimiter != SPACES and len(cells := cell.split(line, delimiter)) >= width:
        return cells
    tight = re.sub(r"\s*([(\[][^)\]]*[)\]])", lambda m: m[1].replace(" ", "\0"), line)
    ways = (
        re.split(r"\s{2,}|\t", line.strip()),
        [name.replace("\0", " ") for name in cell.split(tight, SPACES)],
        re.findall(r"[(\[][^)\]]*[)\]]", line),
        cell.split(line, ","),
    )
    found = next((way for way in ways if len(way) == width and delimiter in " \t"), None)
    return found and [name.strip('"') for name in found]


def _are_names(cells: list[str]) -> bool:
    """Words, of which some may be the numbers of runs."""
    runs = [name for name in cells if NUMERIC.fullmatch(name)]
    counts = ([str(first + i) for i in range(len(runs))] for first in (0, 1))
    return any(map(is_word, cells)) and (not runs or (len(runs) > 2 and runs in counts))


def _are_units(cells: list[str]) -> bool:
    units = [name for name in cells if is_unit(name)]
    whole = numbers(cells) == cells.count("1")
    spelled = any(map(is_word, units)) or set(cells) == {"-"}
    return whole and 2 * len(units) > len(cells) and spelled


class _Reader:
    def __init__(self, lines: list[Line], name: str) -> None:
        self.lines, self.name = lines, name
        ends = lines if len(lines) < 2 * _SAMPLE else lines[:_SAMPLE] + lines[-_SAMPLE:]
        plain = [line for _, line in ends if not COMMENT.match(line)]
        self.delimiter = cell.find_delimiter(plain)
        self.split = functools.partial(cell.split, delimiter=self.delimiter)
        if not (rows := [row for row in map(self.split, plain) if numbers(row)]):
            raise JaxuqError(f"{name} holds no rows of numbers.")
        widths = collections.Counter(map(used, rows))
        self.width = max(widths, key=lambda width: (widths[width], width))
        if self.width > _MOST_COLUMNS:
            raise JaxuqError(f"{name} has {self.width:,} columns; the limit is {_MOST_COLUMNS:,}.")
        rows = [row for row in rows if used(row) == self.width]
        self.usual = statistics.median_high(map(numbers, rows))
        self.numeric = [2 * numbers(column) > len(column) for column in zip(*rows, strict=False)]

    def _warn(self, line: Line, what: str) -> None:
        message = f"{self.name}: line {line[0]} is taken for {what}: {line[1].strip()[:60]!r}."
        warnings.warn(message, JaxuqWarning, stacklevel=2)

    def _clashes(self, cells: list[str]) -> int:
        """How many words stand where the table has numbers, or has no column."""
        kinds = [*self.numeric, *[self.delimiter == SPACES] * len(cells)]
        return sum(numeric and is_word(c) for c, numeric in zip(cells, kinds, strict=False))

    def _is_sure(self, line: str) -> bool:
        """Whether this is a row beyond doubt."""
        cells = self.split(line)
        typical = numbers(cells) >= self.usual and not self._clashes(cells)
        return typical and not COMMENT.match(line) and not _are_names(cells)

    def _is_outside(self, line: Line) -> bool:
        """Whether a line beyond the sure rows is prose. One shaped like a row is named."""
        if COMMENT.match(line[1]) or RULE.fullmatch(line[1]):
            return True
        cells = self.split(line[1])
        shaped = len(cells) >= self.width if self.delimiter != SPACES else len(cells) == self.width
        if not numbers(cells):
            if shaped and self.width == 1 and not is_word(cells[0]):
                return False
            prose, doubtful = True, shaped and not (self.numeric[0] and is_word(cells[0]))
        elif NUMERIC.fullmatch(cells[0]) and (shaped or self.delimiter != SPACES):
            return False
        else:
            prose = 2 * self._clashes(cells) > sum(map(bool, cells))
            doubtful = shaped or all(map(NUMERIC.match, cells[:2]))
        if prose and doubtful:
            self._warn(line, "no row")
        return prose

    def _header(self, first: int, width: int) -> tuple[list[str], int] | None:
        """The names above line `first`, with their units, and where the rows start."""
        found = {
            i: names
            for i in range(max(first - 10 * _SAMPLE, 0), first)
            if not RULE.fullmatch(line := self.lines[i][1])
            and _are_names(names := _names(line, self.delimiter, width) or [])
        }

        def likeness(i: int) -> tuple[bool, ...]:
            """A title above the header, or a remark or a row of words below it, may be as wide."""
            names, line = found[i], self.lines[i][1]
            marked = any(re.search(r"\w\s*[(\[].*[)\]]$|[^\W_]_[^\W_]", name) for name in names)
            full = 2 * sum(map(bool, names[:width])) > width
            return (
                not _are_units(names),
                full,
                bool(units_under(i)) or marked,
                not COMMENT.match(line),
            )

        def units_under(i: int) -> tuple[list[str], int] | None:
            for j in range(i + 1, min(i + 3, first)):
                if not RULE.fullmatch(line := self.lines[j][1]):
                    units = _names(line, self.delimiter, width)
                    units = units or (self.split(line) if self.delimiter != SPACES else [])
                    return (units, j) if _are_units(units) else None
            return None

        if not found:
            return None
        best = max(reversed(found), key=likeness)
        best = min(i for i in found if found[i] == found[best])  # if it repeats, rows may part them
        above = self.split(self.lines[best - 1][1]) if best else []
        if len(above) == len(found[best]) and numbers(above) and not any(map(is_word, above)):
            self._warn(self.lines[best - 1], "no row, since it is above the header")
        units, end = units_under(best) or ([], best)
        pairs = zip(found[best], [*units, *[""] * len(found[best])], strict=False)
        return [
            n if u in ("", "-") or f"({u})" in n else f"{n} ({u.strip('()[]')})" for n, u in pairs
        ], end + 1

    def table(self) -> Table:
        lines, end = self.lines, len(self.lines)
        sure = (i for i, (_, line) in enumerate(lines) if self._is_sure(line))
        rows = (i for i, (_, line) in enumerate(lines) if numbers(self.split(line)) >= self.usual)
        first = next(itertools.chain(sure, rows), 0)
        header = self._header(first, self.width)
        if self.delimiter == SPACES and not header:  # most rows may have gaps
            header = self._header(first, max(len(line.split()) for _, line in lines[first:]))
        names, start = header or ([""] * self.width, first)
        while not header and start and not self._is_outside(lines[start - 1]):
            start -= 1
        above = used(self.split(lines[start - 1][1])) if start and not header else 0
        if above > 1 and (self.delimiter != SPACES or abs(above - self.width) <= self.width / 3):
            self._warn(lines[start - 1], f"no header, since the rows have {self.width} values")
        while end > first + 1 and self._is_outside(lines[end - 1]):
            end -= 1
        names, again = names[: max(used(names), self.width)], {x for _, x in lines[:start][-3:]}
        body = [line for line in lines[start:end] if line[1] not in again]
        return Table(self.name, names, *self._columns(body, len(names)))

    def _row(self, line: Line, width: int, full: list[str]) -> list[str]:
        (number, text), row = line, self.split(line[1])
        if len(row) < width and self.delimiter == SPACES:
            row = cell.by_position(text, full) or row
        if len(row) < width or used(row) > width:
            raise JaxuqError(
                f"{self.name}: line {number} has {used(row)} values, where the table has {width}: "
                f"{text.strip()[:60]!r}. Mark a missing value with NaN."
            )
        if _SUMMARY.fullmatch(row[0]):
            raise JaxuqError(
                f"{self.name}: line {number}, {row[0]!r}, is a summary and no data: delete it."
            )
        return row[:width]

    def _columns(self, body: list[Line], width: int) -> tuple[list[list[str]], list[int]]:
        mark, cells, kept = None if self.delimiter == SPACES else self.delimiter, [], []
        full = [x for _, x in body[:_SAMPLE] if len(x.split()) == width and not COMMENT.match(x)]
        # Most are plain, and a long file has no time for more.
        plain = re.compile(r' *-?\d[^"]*').fullmatch
        for line in body:
            if len(row := line[1].split(mark)) != width or not plain(line[1]):
                if COMMENT.match(line[1]) or RULE.fullmatch(line[1]):
                    continue
                row = self._row(line, width, full)
            cells += row
            kept.append(line[0])
        if not kept:
            raise JaxuqError(f"{self.name} holds no rows of numbers.")
        return [list(map(str.strip, cells[i::width])) for i in range(width)], kept


def read_delimited(lines: list[Line], name: str) -> Table:
    """The one table in these lines, none of them blank."""
    return _Reader(lines, name).table()
