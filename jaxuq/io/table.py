"""Tables of numbers in text files, as models and spreadsheets write them."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxuq.errors import JaxuqError, unknown
from jaxuq.io import units

_NUMERIC = re.compile(r"[-+]?(?:\d[\d.,]{0,60}|[.,]\d{1,60})(?:[eEdD][-+]?\d{1,4})?")
_LEGEND = re.compile(r"\s*(\d{1,3})\s+([^\W\d].*)")
_SUMMARY = re.compile(
    r"(?i)((grand |sub)?totals?|sum|mean|average|median|min|max|std|stdev|sigma):?"
)
_COMMENT = ("#", "%", "!", "//")
_MOST_COLUMNS = 5000
# Units as headers squeeze them.
_SQUEEZED = {
    **dict.fromkeys(("kgm3", "kg/m-3", "kgm-3", "kgperm3"), "kg/m^3"),
    **dict.fromkeys(("gcm3", "g/cm-3", "gcm-3"), "g/cm^3"),
    **dict.fromkeys(("ms", "mps"), "m/s"),
    **dict.fromkeys(("kms", "kps"), "km/s"),
    **dict.fromkeys(("fts", "fps"), "ft/s"),
    **dict.fromkeys(("-", "1", "nd", "none"), ""),
    **{"kgm2": "kg/m^2", "m2kg": "m^2/kg", "ms2": "m/s^2", "slugft3": "slug/ft^3", "pct": "%"},
    **{"degk": "K", "°k": "K", "degc": "degC", "°c": "degC", "degf": "degF", "°f": "degF"},
    **{name: name for name in ("m", "km", "ft", "k", "deg", "rad", "kg", "%")},
}


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        if '"' in line
        else line.split(delimiter)
    )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(cells: list[str]) -> int:
    return sum(_NUMERIC.fullmatch(cell) is not None for cell in cells)


def _is_data(cells: list[str]) -> bool:
    count = _numbers(cells)
    return count > 0 and 2 * count >= sum(map(bool, cells))


def _delimiter(lines: list[str]) -> str:
    """The one that makes the most rows of several numbers. A comma may also be a decimal mark."""
    sample = lines[-200:]

    def score(delimiter: str) -> int:
        rows = [_cells(line, delimiter) for line in sample]
        if delimiter == " ":  # "1, 2" is no pair of words, and in a tabbed file a space is no gap
            rows = [row for row in rows if not any(cell.endswith(",") for cell in row)]
        widths = [len(row) for row in rows if _is_data(row) and _numbers(row) > 1]
        if (
            delimiter == "\t"
            and widths
            and any("" in row[1:] for row in rows)
            and len(set(widths)) > 1
        ):
            return 0  # tabs that only align
        return len(widths)

    best = max(";\t ,", key=score)
    if score(best) and (
        best != ","
        or any("," in line for line in lines if not _is_data(_cells(line, ",")))
        or all(_is_data(_cells(line, ",")) for line in lines)
    ):
        return best
    # One column of numbers: the header tells whether other columns, of text, stand beside it.
    return next((d for d in ";\t," if all(d in line for line in sample)), ";")


def _header_cells(line: str, delimiter: str, width: int, blank: int = 0) -> list[str] | None:
    line = line.lstrip("#%!/ ")
    tight = re.sub(
        r"\s*([(\[])([^)\]]*)([)\]])", lambda m: m[1] + m[2].replace(" ", "\0") + m[3], line
    )
    words = [cell.replace("\0", " ") for cell in tight.split()]
    bracketed = re.findall(r"[(\[][^)\]]*[)\]]", line)
    ways = [] if delimiter == " " else [_cells(line, delimiter)]
    if ways and width < len(ways[0]) <= width + blank:  # the last columns are empty
        return ways[0][:width]
    if delimiter in " \t":
        ways += [re.split(r"\s{2,}|\t", line.strip()), words, bracketed, _cells(line, ",")]
    return next((cells for cells in ways if len(cells) == width), None)


def _is_unit(text: str) -> bool:
    text = text.strip("()[] ")
    return (
        not text
        or text.lower() in _SQUEEZED
        or text.lower() in ("s", "pa", "°", "c")
        or "/" in text
    )


def _headers(above: list[str], delimiter: str, width: int, blank: int) -> list[str]:
    """The names in the nearest line that has enough, with the units from a line under them."""
    rows = [cells for line in above[-5:] if (cells := _header_cells(line, delimiter, width, blank))]
    if above and len(rows) and delimiter != " ":  # a line of units may end in blank cells
        short = _cells(above[-1], delimiter)
        if 0 < len(short) < width and all(map(_is_unit, short)):
            rows.append(short + [""] * (width - len(short)))
    rows = [row for row in rows if any(cell.strip("-=_ ") for cell in row)]
    if len(rows) > 1 and 2 * sum(map(_is_unit, rows[-1])) > width:
        pairs = zip(*rows[-2:], strict=True)
        return [n if u == "-" or f"({u})" in n else f"{n} {u}".strip() for n, u in pairs]
    return rows[-1] if rows else [""] * width


@dataclass(frozen=True)
class Table:
    name: str
    headers: list[str]
    rows: list[list[str]]
    lines: list[int]  # each row's number in the file

    def error(self, message: str) -> JaxuqError:
        return JaxuqError(f"{self.name}: {message}")

    def position(self, column: str | int) -> int:
        """The index of a column, given its header or its number from one."""
        if isinstance(column, int) and 1 <= column <= len(self.headers):
            return column - 1
        found = [
            i for i, header in enumerate(self.headers) if header.lower() == str(column).lower()
        ]
        if len(found) != 1:
            raise self.error(
                f"{unknown('column', column, filter(None, self.headers))} A number from 1 works "
                "too."
            )
        return found[0]

    def matches(self, aliases: Iterable[str], target: str) -> dict[int, str | None]:
        """The columns headed by one of `aliases`, each with its unit, or None if it states none."""
        found = {}
        for (i, header), alias in itertools.product(enumerate(self.headers), aliases):
            pattern = r"[\s_-]*".join(alias.split("_"))
            match = re.fullmatch(rf"(?i)\W*{pattern}([\s_,:/(\[]*)(?:in )?(.*?)[)\]\s]*", header)
            if match is None:
                continue
            unit = header_unit(match[2], target)
            if not match[2]:
                found.setdefault(i, None)
            elif unit is not None and (match[1] or match[2].lower() in _SQUEEZED):
                found[i] = unit
        return found

    def values(self, index: int, unit: str = "", target: str = "") -> Float[np.ndarray, " row"]:
        """One column, converted from `unit` to `target`."""
        cells = [row[index] for row in self.rows]
        where = f"column {index + 1} ({self.headers[index]})".replace(" ()", "")
        commas = [cell for cell in cells if "," in cell]
        if commas:
            grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
            proven = any(
                re.search(r"^-?0,|,\d{1,2}(?!\d)|,\d{4}|,\d+[eEdD]", c)
                for row in self.rows
                for c in row
                if _NUMERIC.fullmatch(c)
            )
            if any("." in cell for cell in cells) or (grouped and not proven):
                line = self.lines[cells.index(commas[0])]
                raise self.error(
                    f"line {line}, {where}: in {commas[0]!r} the comma may mark decimals or "
                    "thousands. Use decimal points only."
                )
        elif all(
            "." not in cell or re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", cell) for cell in cells
        ):
            dotted = next((cell for cell in cells if "." in cell), None)
            if dotted and any("," in c and _NUMERIC.fullmatch(c) for row in self.rows for c in row):
                raise self.error(
                    f"{where}: other columns have decimal commas, so the point in {dotted!r} may "
                    "mark thousands. Use one decimal mark only."
                )
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            try:
                values[i] = (
                    units.parse_number(cell.replace(",", "."))
                    if _NUMERIC.fullmatch(cell)
                    else np.nan
                )
            except ValueError:
                values[i] = np.nan
            if not np.isfinite(values[i]):
                raise self.error(
                    f"line {self.lines[i]}, {where}: {cell[:40]!r} is not a finite number."
                )
        factor, offset = units.conversion(unit, target) if unit or target else (1.0, 0.0)
        return values * factor + offset


def header_unit(text: str, target: str) -> str | None:
    """The unit that a header's tail spells, if it is one of the dimension of `target`."""
    squeezed = _SQUEEZED.get(re.sub(r"[\s_^*]", "", text.lower().replace("³", "3")))
    for spelling in (text, text.replace("_per_", "/"), text.replace("_", "/"), squeezed):
        try:
            if spelling is not None and units.conversion(spelling, target):
                return spelling
        except JaxuqError:
            continue
    return None


def parse_table(text: str, name: str) -> Table:
    """The one block of numbers in `text`, and its headers. Prose above and below it is skipped."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-")
    numbered = [
        (n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"\u00a0')
    ]
    plain = [line for _, line in numbered if not line.lstrip(' "').startswith(_COMMENT)]
    if any(len(line) > 100_000 for _, line in numbered):
        raise JaxuqError(f"{name} has a line of over 100,000 characters, so it is no table.")
    delimiter = _delimiter(plain)
    split = [_cells(line, delimiter) for _, line in numbered]
    flags = [_is_data(cells) and not cells[0].startswith(_COMMENT) for cells in split]
    if not any(flags):
        raise JaxuqError(f"{name} holds no rows of numbers.")
    widths = np.bincount([len(cells) for cells, flag in zip(split, flags, strict=True) if flag])
    width = len(widths) - 1 - int(np.argmax(widths[::-1]))
    if width > _MOST_COLUMNS:
        raise JaxuqError(f"{name} has {width:,} columns, and the limit is {_MOST_COLUMNS:,}.")
    usual = np.median(
        [_numbers(c) for c, flag in zip(split[-200:], flags[-200:], strict=True) if flag] or [1]
    )
    full = [i for i, cells in enumerate(split) if flags[i] and len(cells) == width]
    first = next(
        i
        for i in full
        if _numbers(split[i]) >= usual
        or i == full[-1]
        or (i and _header_cells(numbered[i - 1][1], delimiter, width) and _numbers(split[i][:1]))
    )
    while first and flags[first - 1] and _numbers(split[first - 1]) == len(split[first - 1]):
        first -= 1  # a short first row is a fault to report, and no title
    above = [line for _, line in numbered[:first]]
    legend = {
        int(m[1]): m[2].strip()
        for line in above
        if (m := _LEGEND.fullmatch(line.replace(delimiter, " ") if delimiter in ";\t" else line))
    }
    if split[first] == [str(i + 1) for i in range(width)] and legend.keys() >= set(
        range(1, width + 1)
    ):
        headers, first = [legend[i + 1] for i in range(width)], first + 1  # as ModelWeb writes it
    else:
        line = numbered[first][1].strip(" ")
        headers = _headers(above, delimiter, width, len(line) - len(line.rstrip(delimiter)))
    rows, lines, last = (
        [],
        [],
        max(i for i, flag in enumerate(flags) if flag and _numbers(split[i][:1]) or i == full[-1]),
    )
    for (number, line), cells in zip(numbered[first : last + 1], split[first:], strict=False):
        if line.lstrip(' "').startswith(_COMMENT) or line in above[-2:]:
            continue
        if len(cells) != width:
            raise JaxuqError(
                f"{name}: line {number} has {len(cells)} values, where the table has {width}: "
                f"{line.strip()[:60]!r}."
            )
        if _SUMMARY.fullmatch(cells[0]):
            raise JaxuqError(
                f"{name}: line {number}, {cells[0]!r}, is a summary and no data: delete it."
            )
        rows.append(cells)
        lines.append(number)
    return Table(name, headers, rows, lines)
