"""One table of a scenario file: checked keys, converted values, and errors that say where."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxuq import limits
from jaxuq.errors import JaxuqError, unknown
from jaxuq.io import units
from jaxuq.io.table import Table, parse_table
from jaxuq.io.text import read_text

_REQUIRED: Any = object()


class _PlacedError(JaxuqError):
    """An error that already names its place in the file."""


def normal_form(name: str) -> str:
    return re.sub(r"[ -]+", "_", name.strip().lower())


class Section:
    def __init__(self, table: object, place: str = "") -> None:
        self.place, self._table = place, {}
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
            raise _PlacedError(": ".join(filter(None, (self._name(key), str(error))))) from None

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

    def quantity(self, key: str, unit: str, default: Any = _REQUIRED) -> Any:
        value = self.raw(key, default)
        with self.at(key):
            return units.quantity(value, unit) if key in self else value

    def quantities(self, key: str, unit: str) -> list[float]:
        with self.at(key):
            return [units.quantity(value, unit) for value in self.items(key)]

    def given(self, **units_by_key: str) -> dict[str, float]:
        """Those of the keys that are present, converted."""
        return {key: self.quantity(key, unit) for key, unit in units_by_key.items() if key in self}

    def table(self, key: str, default: Any = _REQUIRED) -> "Section":
        return Section(self.raw(key, default), self._name(key))

    def tables(self, key: str) -> list["Section"]:
        rows = self._typed(key, list, f"tables, each headed [[{key}]]", [])
        return [Section(row, f"{self._name(key)}[{i}]") for i, row in enumerate(rows, 1)]


@dataclass
class Files:
    """The files that a scenario names. Their texts are kept, to be stored with its results."""

    folder: Path
    texts: dict[str, str]

    def table(self, section: Section) -> Table:
        name = section.text("file").replace("\\", "/")
        self.texts[name] = read_text(self.folder / Path(name).expanduser(), limits.FILE_BYTES)
        return parse_table(self.texts[name], name)
