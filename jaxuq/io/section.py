"""One table of a scenario file: checked keys, converted values, and errors that say where."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

from jaxuq.errors import JaxuqError, RangeError, unknown
from jaxuq.io import quantities, units

_REQUIRED: Any = object()


class _PlacedError(JaxuqError):
    """An error that already names its place in the file."""


def normal_form(name: str) -> str:
    return re.sub(r"[ -]+", "_", name.strip().lower())


class Section:
    def __init__(self, table: object, place: str = "", parent: "Section | None" = None) -> None:
        self.place, self._table = place, {}
        # Each value that was read from the file: its place, itself, and its SI unit.
        self._read: list[tuple[str, quantities.Quantity, str]] = parent._read if parent else []
        with self.at():
            if not isinstance(table, dict):
                raise JaxuqError(f"Expected a table of keys and values, not {table!r:.80}.")
            for key, value in table.items():
                if normal_form(key) in self._table:
                    raise JaxuqError(f"The key {key!r} is given twice.")
                self._table[normal_form(key)] = value

    def _name(self, key: str) -> str:
        return ".".join(filter(None, (self.place, key)))

    @contextlib.contextmanager
    def at(self, key: str = "") -> Iterator[None]:
        """Put this place in front of any error."""
        try:
            yield
        except _PlacedError:
            raise
        except JaxuqError as error:
            words = (self._name(key), self.worded(error))
            raise _PlacedError(": ".join(filter(None, words))) from None

    def worded(self, error: JaxuqError) -> str:
        """The message, with its numbers in the unit in which the file gave the value at fault."""
        if not isinstance(error, RangeError):
            return str(error)
        fits = [
            (read.value == error.numbers[0], f".{error.name}." in f".{place}.", order)
            for order, (place, read, _) in enumerate(self._read)
        ]
        if not any((best := max(fits, default=(False, False, 0)))[:2]):
            return str(error)
        _, (_, unit), target = self._read[best[2]]
        factor, offset = units.conversion(unit, target) if unit else (1.0, 0.0)
        return error.worded(lambda number: f"{(number - offset) / factor:.6g} {unit}".strip())

    def values(self) -> dict[str, float]:
        """The largest that was read so far under each key of the model's tables, in SI units."""
        places = ((place.split("."), read.value) for place, read, _ in self._read)
        found = [(value, ".".join(p)) for p, value in places if len(p) == 2 and p[0] != "inputs"]
        return {place: value for value, place in sorted(found, key=lambda pair: abs(pair[0]))}

    def _convert(self, key: str, value: object, unit: str, name: str = "") -> float:
        with self.at(key):
            read = quantities.read(value, unit, name or key)
        self._read.append((self._name(key), read, unit))
        return read.value

    def allow(self, keys: Iterable[str]) -> "Section":
        keys = list(keys)
        with self.at():
            for key in self:
                if key not in keys:
                    raise unknown("key", key, keys)
        return self

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def raw(self, key: str, default: Any = _REQUIRED) -> Any:
        if key not in self and default is _REQUIRED:
            with self.at():
                raise JaxuqError(f"The key {key!r} is missing.")
        return self._table.get(key, default)

    def _typed(self, key: str, kind: type, words: str, default: Any) -> Any:
        value = self.raw(key, default)
        if key in self and not isinstance(value, kind):
            with self.at(key):
                raise JaxuqError(f"Expected {words}, not {value!r:.80}.")
        return value

    def text(self, key: str, default: Any = _REQUIRED) -> str:
        return self._typed(key, str, "text in quotes", default)

    def items(self, key: str, default: Any = _REQUIRED) -> list[Any]:
        return self._typed(key, list, "a list in square brackets", default)

    def choice(self, key: str, options: Iterable[str], default: Any = _REQUIRED) -> str:
        options, value = list(options), self.text(key, default)
        for option in options:
            if normal_form(value) == normal_form(option):
                return option
        with self.at(key):
            raise unknown(key, value, options)

    def quantity(self, key: str, unit: str, default: Any = _REQUIRED, name: str = "") -> Any:
        """In the SI `unit`. `name` is what it measures, if the key does not tell."""
        value = self.raw(key, default)
        return self._convert(key, value, unit, name) if key in self else value

    def quantities(self, key: str, unit: str) -> list[float]:
        return [self._convert(key, value, unit) for value in self.items(key)]

    def given(self, **units_by_key: str) -> dict[str, float]:
        """Those of the keys that are present, converted."""
        return {key: self.quantity(key, unit) for key, unit in units_by_key.items() if key in self}

    def table(self, key: str, default: Any = _REQUIRED) -> "Section":
        return Section(self.raw(key, default), self._name(key), self)

    def tables(self, key: str) -> list["Section"]:
        rows = self._typed(key, list, f"tables, each headed [[{key}]]", [])
        return [Section(row, f"{self._name(key)}[{i}]", self) for i, row in enumerate(rows, 1)]
