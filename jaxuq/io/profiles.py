"""Profiles in altitude from tables: atmospheres, winds and density scatter."""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxuq import limits
from jaxuq.errors import JaxuqError, JaxuqWarning, unknown
from jaxuq.io.table import Table, header_unit, parse_table
from jaxuq.io.text import read_text
from jaxuq.physics import TabulatedAtmosphere

# Each quantity's SI unit, and the headers that it goes by.
QUANTITIES = {
    "altitude": (
        "m",
        "altitude alt height hgt h z geometric_altitude geodetic_altitude geometric_height",
    ),
    "density": (
        "kg/m^3",
        "density dens den rho ρ mass_density air_density mean_density total_mass_density",
    ),
    "temperature": ("K", "temperature temp t temperature_neutral neutral_temperature"),
    "speed_of_sound": ("m/s", "speed_of_sound sound_speed sos a c"),
    "east": ("m/s", "east wind_east east_wind ew_wind zonal_wind u"),
    "north": ("m/s", "north wind_north north_wind ns_wind meridional_wind v"),
    "sigma": ("", "sigma density_sigma"),
    "perturbed_density": ("kg/m^3", "perturbed_density"),
}
# GRAM's headers state few units. These are from its manuals, and hold where its density column is.
_GRAM = {
    "densmean": {
        "altitude": ("hgtkm", "km"),
        "density": ("densmean", "kg/m^3"),
        "temperature": ("tmean", "K"),
        "speed_of_sound": ("sosmean", "m/s"),
        "east": ("ewmean", "m/s"),
        "north": ("nsmean", "m/s"),
        "sigma": ("sdden%", "%"),
        "perturbed_density": ("denspert", "kg/m^3"),
    },
    "denkgm3": {
        "altitude": ("hgtmola", "km"),
        "temperature": ("temp", "K"),
        "east": ("ewind", "m/s"),
        "north": ("nwind", "m/s"),
        "sigma": ("sigd", "%"),
        "perturbed_density": ("densp", "kg/m^3"),  # a ratio, which serves as well for scatter
    },
}
Column = Float[np.ndarray, " row"]


class Profile:
    """A table's columns by meaning. `columns` and `units` override the headers."""

    def __init__(
        self, table: Table, columns: Mapping[str, str | int] | None, units: Mapping[str, str] | None
    ) -> None:
        self.table, self.columns, self.units = table, dict(columns or {}), dict(units or {})
        if wrong := (self.columns.keys() | self.units.keys()) - QUANTITIES.keys():
            raise unknown("quantity in columns or units", min(wrong), QUANTITIES)

    def _candidates(self, name: str) -> dict[int, str | None]:
        target, aliases = QUANTITIES[name]
        headers = [header.lower() for header in self.table.headers]
        found: dict[int, str | None] = self.table.matches(aliases.split(), target)
        for mark, known in _GRAM.items():
            if mark in headers and known.get(name, ("\0",))[0] in headers:
                found = {headers.index(known[name][0]): known[name][1]}
        if name in self.columns:
            index = self.table.position(self.columns[name])
            tail = re.search(
                r"(?:[(\[,]|^[^\W_]+[_ ](?!.*[(\[,]))([^)\]]+)", self.table.headers[index]
            )
            return {index: found.get(index) or (tail and header_unit(tail[1].strip(), target))}
        stated: dict[int, str | None] = {i: u for i, u in found.items() if u is not None}
        return stated or dict(found)

    def find(self, name: str) -> tuple[int, str]:
        found, headers = self._candidates(name), self.table.headers
        if len(found) != 1:
            listed = ", ".join(
                headers[i] for i in found or range(min(len(headers), 30)) if headers[i]
            )
            cause = (
                f"Several columns could be the {name}: {listed}."
                if found
                else (
                    f"No column is headed as the {name}, with a unit of it. The headers are: "
                    f"{listed or 'none'}."
                )
            )
            raise self.table.error(
                f"{cause} Say which, as in columns = {{ {name} = 2 }}, by header or by number "
                f'from 1, and give units = {{ {name} = "..." }}.'
            )
        ((index, unit),) = found.items()
        unit, target = self.units.get(name, unit), QUANTITIES[name][0]
        if unit is None and target:
            raise self.table.error(
                f'The {name} column states no unit. Put it in the header, as in "{name} '
                f'({target})", or give units = {{ {name} = "{target}" }}.'
            )
        return index, unit or ""

    def __getitem__(self, name: str) -> Column:
        return self.table.values(*self.find(name), QUANTITIES[name][0])

    def optional(self, name: str) -> Column | None:
        if not self._candidates(name):
            return None
        try:
            self.find(name)
        except JaxuqError as error:
            warnings.warn(f"{error} Until then it is left out.", JaxuqWarning, stacklevel=4)
            return None
        return self[name]

    def distinct(self, *columns: Column | None) -> list[Column | None]:
        """The altitude and these columns, without rows that repeat, as in several runs of GRAM."""
        altitude = self["altitude"]
        _, first, group = np.unique(altitude, return_index=True, return_inverse=True)
        for column in columns:
            if column is not None and (differs := column != column[first][group]).any():
                row = int(np.argmax(differs))
                lines = self.table.lines[first[group[row]]], self.table.lines[row]
                raise self.table.error(
                    f"lines {lines[0]} and {lines[1]} give different values at one altitude. Keep "
                    "one profile."
                )
        return [None if column is None else column[first] for column in (altitude, *columns)]

    def atmosphere(self) -> TabulatedAtmosphere:
        density = self["density"]
        if (density <= 0).any():
            raise self.table.error(
                f"line {self.table.lines[np.argmax(density <= 0)]}: the density must be positive. "
                "Drop that row."
            )
        h, density, temperature, sound = self.distinct(
            density, *map(self.optional, ("temperature", "speed_of_sound"))
        )
        try:
            return TabulatedAtmosphere(h, density, temperature=temperature, speed_of_sound=sound)
        except JaxuqError as error:
            raise self.table.error(str(error)) from None

    def perturbed(self) -> tuple[Column, Float[np.ndarray, "profile row"]]:
        """Profiles that follow one another, as GRAM writes them, or that stand side by side."""
        altitude = self["altitude"]
        levels, counts = np.unique(altitude, return_counts=True)
        if counts.max() == 1:
            others = set(range(len(self.table.headers))) - {self.find("altitude")[0]}
            if any(self._candidates(name) for name in ("temperature", "perturbed_density")):
                raise self.table.error("This is one profile, and density modes need several.")
            return altitude, np.array([self.table.values(i) for i in sorted(others)])
        if np.ptp(counts):
            raise self.table.error("Every profile must have the same altitudes.")
        density = self["perturbed_density" if self._candidates("perturbed_density") else "density"]
        return levels, density[np.argsort(altitude, kind="stable")].reshape(len(levels), -1).T


def read_atmosphere(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
) -> TabulatedAtmosphere:
    """The atmosphere in a GRAM or NRLMSISE listing, or in a CSV or whitespace table.

    Columns and units come from the headers. Where those do not tell, `columns` gives the header or
    number (from 1) of "altitude", "density", "temperature" or "speed_of_sound", and `units` their
    units.
    """
    table = parse_table(read_text(path, limits.FILE_BYTES), Path(path).name)
    return Profile(table, columns, units).atmosphere()
