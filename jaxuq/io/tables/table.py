"""A table's cells, and the numbers in a column of them."""

import functools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.errors import JaxuqError, JaxuqWarning, unknown
from jaxuq.io import quantities, units
from jaxuq.io.tables.cells import MISSING, NUMERIC

Column = Float[np.ndarray, " row"]
_GROUPED = r"[-+]?[1-9]\d{{0,2}}{}\d{{3}}"
# What writers put for "no value".
_NINES = [10.0**n - 10.0**-d for n in range(2, 9) for d in range(5)]
_FILLS = np.round([*_NINES, 888, 8888, 88888, 7777, 77777, 32767, 32768, 65535], 4)


def _stands_out(values: Column, suspect: Bool[np.ndarray, " row"], ordered: bool) -> Column:
    """By how many of the usual steps each suspect lies off the values about it."""
    rows, odd = np.flatnonzero(~suspect), values[suspect]
    good = values[rows]
    if not ordered:
        return np.maximum(odd - good.max(), good.min() - odd) / (np.ptp(good) or 1e-300)
    after = np.searchsorted(rows, np.flatnonzero(suspect))
    near = good[np.clip(after + np.arange(-2, 2)[:, None], 0, len(good) - 1)]
    off = np.maximum(odd - near[1:3].max(axis=0), near[1:3].min(axis=0) - odd)
    return off / (2 * np.abs(np.diff(near, axis=0)).max(axis=0) + 1e-300)


def fills(values: Column, ordered: bool) -> Bool[np.ndarray, " row"]:
    """The cells like -999 or 1e36 that do not belong among the rest: 9999 m may be an altitude."""
    size = np.abs(values)
    suspect, known = np.isin(size, _FILLS) | (size >= 1e20), np.isfinite(values)
    found, kept, suspect = np.zeros(len(values), bool), np.flatnonzero(known), suspect[known]
    if suspect.all():
        found[kept] = (values[kept] <= -999) | (size[kept] >= (9999 if ordered else 1e20))
    elif suspect.any():
        odd, least = values[kept][suspect], values[kept][~suspect].min()
        far = _stands_out(values[kept], suspect, ordered) > np.where(np.abs(odd) < 800, 4, 1)
        rest = np.abs(values[kept][~suspect])  # a bare 99 may well be a heading, or knots
        far &= (odd != 99) | (rest.max() < 50) | (rest.min() > 170)
        found[kept[suspect]] = far | ((odd <= -999) & (least > 0.5 * odd))
    return found


@dataclass(frozen=True)
class Table:
    """A known format says what its columns are: their `units` by index, the index of each quantity
    in `meanings`, and the `datum` of its altitudes."""

    name: str
    headers: list[str]
    columns: list[list[str]]
    lines: Sequence[int]  # each row's number in the file
    units: dict[int, str] = field(default_factory=dict)
    meanings: dict[str, int] = field(default_factory=dict)
    datum: str | None = None
    has_gaps: bool = False  # as a matter of course

    def error(self, message: str) -> JaxuqError:
        return JaxuqError(f"{self.name}: {message}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", JaxuqWarning, stacklevel=2)

    def title(self, index: int) -> str:
        return f"column {index + 1} ({self.headers[index]})".replace(" ()", "")

    def listed(self, rows: Bool[np.ndarray, " row"]) -> str:
        """The lines of these rows, in words."""
        found = np.flatnonzero(rows)
        more = f" and {len(found) - 5:,} more" * (len(found) > 5)
        return (
            f"line{'s' * (len(found) > 1)} {', '.join(str(self.lines[i]) for i in found[:5])}{more}"
        )

    def position(self, column: str | int) -> int:
        """The index of a column, given its header or its number from one."""
        if type(column) is int and 1 <= column <= len(self.headers):
            return column - 1
        wanted = str(column).lower()
        for spelled in (str.lower, lambda h: re.split(r"\s*[(\[]", h.lower())[0]):
            if len(found := [i for i, h in enumerate(self.headers) if spelled(h) == wanted]) == 1:
                return found[0]
        hint = unknown("column", column, filter(None, self.headers))
        raise self.error(f"{hint} A number from 1 works too.")

    @functools.cached_property
    def _commas(self) -> tuple[bool, bool]:
        """Whether any number has a comma, and whether one must be a decimal mark."""
        texts = [text for column in self.columns if "," in (text := "\n".join(column))]
        some = r"(?m)^[-+]?\d*,\d[\d,.]*(?:[eEdD][-+]?\d+)?$"
        sure = r"(?m)^[-+]?(?:0?,\d+|\d+,(?:\d{1,2}|\d{4,})|\d{4,},\d+|\d+,\d+[eEdD][-+]?\d+)$"
        return any(re.search(some, t) for t in texts), any(re.search(sure, t) for t in texts)

    def _with_points(self, index: int) -> list[str]:
        """The cells, with points for decimal commas."""
        cells, (some, sure) = self.columns[index], self._commas
        if not some:
            return cells
        commas, points = ([c for c in cells if mark in c and NUMERIC.fullmatch(c)] for mark in ",.")
        if commas and (points or not sure):
            raise self.error(
                f"line {self.lines[cells.index(commas[0])]}, {self.title(index)}: in {commas[0]!r} "
                "the comma may mark decimals or thousands. Use decimal points only."
            )
        if points and all(re.fullmatch(_GROUPED.format(r"\."), cell) for cell in points):
            raise self.error(
                f"{self.title(index)}: other columns have decimal commas, so the point in "
                f"{points[0]!r} may mark thousands. Use one decimal mark only."
            )
        return "\n".join(cells).replace(",", ".").split("\n")

    def _bad(self, index: int, row: int, why: str) -> JaxuqError:
        cell = self.columns[index][row][:40]
        return self.error(f"line {self.lines[row]}, {self.title(index)}: {cell!r} {why}")

    def _numbers(self, index: int, unit: str, target: str, name: str) -> Column:
        """In `unit`, and NaN where a cell says that it has no value."""
        cells = self._with_points(index)
        text = "\n".join(cells)
        try:
            if "_" in text:  # Python would skip it
                raise ValueError
            values = np.array(text.replace("D", "E").replace("d", "e").split("\n"), float)
        except ValueError:
            values, (factor, offset) = np.full(len(cells), np.nan), _conversion(unit, target)
            plain = re.compile(quantities.NUMBER).fullmatch
            for row, cell in enumerate(cells):
                if plain(cell):
                    values[row] = quantities.parse_number(cell)
                elif not MISSING.fullmatch(cell):
                    try:  # it may have a unit of its own, or a hemisphere
                        values[row] = (quantities.read(cell, target, name).value - offset) / factor
                    except JaxuqError:
                        raise self._bad(index, row, "is not a finite number.") from None
        if np.isinf(values).any():
            raise self._bad(index, int(np.argmax(np.isinf(values))), "is not a finite number.")
        return values

    def values(
        self,
        index: int,
        unit: str = "",
        target: str = "",
        *,
        name: str = "",
        gaps: bool = False,
        ordered: bool = True,
    ) -> Column:
        """One column, converted from `unit` to `target`. With `gaps`, missing values are NaN, and
        otherwise an error. In an `ordered` table, neighbouring rows are alike."""
        values = self._numbers(index, unit, target, name)
        filled = fills(values, ordered)
        if not gaps and np.isnan(values).any():
            why = "is not a finite number. Give the value, or delete the line."
            raise self._bad(index, int(np.argmax(np.isnan(values))), why)
        if not gaps and filled.any():
            why = "looks like a fill value. Delete the line or, if it is real, add a digit to it."
            raise self._bad(index, int(np.argmax(filled)), why)
        if filled.any():
            self.warn(
                f"{self.listed(filled)}, {self.title(index)}: {values[filled][0]:g} is taken as a "
                "fill value, and left out."
            )
        factor, offset = _conversion(unit, target)
        return np.where(filled, np.nan, values) * factor + offset


def _conversion(unit: str, target: str) -> tuple[float, float]:
    return units.conversion(unit, target) if unit != target else (1.0, 0.0)
