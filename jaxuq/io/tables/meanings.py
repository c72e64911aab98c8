"""A table's columns by what they mean."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxuq.errors import JaxuqError, RangeError, unknown
from jaxuq.io import units as converting
from jaxuq.io.tables.headers import Match, bracketed, matches, stated_unit, unit_fault
from jaxuq.io.tables.table import Column, Table


class Kind(NamedTuple):
    unit: str
    names: str  # the headers that it goes by
    qualifiers: str = ""  # words that leave its meaning alone
    low: float = -np.inf
    high: float = np.inf


_AIR = "mean average avg nominal nom air atmospheric atmosphere atmos atm ambient static"
_AIR += " freestream neutral"
_WIND = "wind mean average avg component comp"
_DATUMS = {
    "surface": "agl|surface|ground",
    "geoid": "a?msl|asl|geoid|sea.level",
    "areoid": "areoid|mola",
}
_DATUMS |= {"ellipsoid": "ellipsoid(?:al)?|wgs.?84"}
_HEIGHT = " ".join(["above the level", *(f"(?:{words})" for words in _DATUMS.values())])
_SIGMA = "density dens den rho relative rel"
KINDS = {
    "altitude": Kind(
        "m",
        "altitude alt height hgt hght ht elevation elev h z",
        f"geometric geom geodetic {_HEIGHT}",
        -1e6,
        1e9,
    ),
    "geopotential_altitude": Kind(
        "m",
        "geopotential geopot geop gph gpheight",
        f"altitude alt height hgt ht {_HEIGHT}",
        -1e5,
        2e6,
    ),
    "density": Kind("kg/m^3", "density dens den rho ρ", f"mass total {_AIR}", 0.0, 2e3),
    "perturbed_density": Kind("kg/m^3", "perturbed_density density_perturbed", "", 0.0),
    "temperature": Kind("K", "temperature temper temp tmp t", f"kinetic {_AIR}", 5.0, 2e4),
    "pressure": Kind("Pa", "pressure press pres prs p", _AIR, 0.0),
    "mixing_ratio": Kind("", "mixing_ratio mixr", "", 0.0, 0.1),
    "speed_of_sound": Kind(
        "m/s",
        "speed_of_sound sound_speed sound_velocity sound sos v_sound c_s a c",
        _AIR,
        20.0,
        2e4,
    ),
    "east": Kind("m/s", "east eastward e_w zonal u uwnd", _WIND, -900.0, 900.0),
    "north": Kind("m/s", "north northward n_s meridional merid v vwnd", _WIND, -900.0, 900.0),
    "speed": Kind("m/s", "speed spd wspd sped", _WIND, 0.0, 900.0),
    "direction": Kind(
        "rad", "direction dir wdir drct", f"from true {_WIND}", -np.pi - 1e-6, 2 * np.pi + 1e-6
    ),
    "sigma": Kind(
        "", "sigma 1_sigma one_sigma σ 1_σ standard_deviation std_dev stdev std sd", _SIGMA, 0.0
    ),
    "three_sigma": Kind("", "three_sigma 3_sigma 3_σ", _SIGMA, 0.0),
    "mach": Kind("", "mach ma m m_inf", "number no freestream", 0.0, 200.0),
    "drag_coefficient": Kind("", "drag c_d", "coefficient coeff coef", 0.0, 50.0),
    "lift_coefficient": Kind("", "lift c_l", "coefficient coeff coef", -50.0, 50.0),
    "lift_to_drag": Kind(
        "", "lift_to_drag lift/drag l/d l_d l_over_d lod cl/cd", "ratio", -90.0, 90.0
    ),
}


def datum_of(header: str) -> str | None:
    return next((d for d, words in _DATUMS.items() if re.search(f"(?i){words}", header)), None)


def is_geopotential(header: str) -> bool:
    return any(word in header.lower() for word in ("geop", "gpm", "gpkm", "m'"))


class Columns:
    """`columns` and `units`, by quantity, override the headers."""

    def __init__(
        self, table: Table, columns: Mapping[str, str | int] | None, units: Mapping[str, str] | None
    ) -> None:
        self.table, self.columns, self.units = table, dict(columns or {}), dict(units or {})
        if wrong := (self.columns.keys() | self.units.keys()) - KINDS.keys():
            raise unknown("quantity in columns or units", min(wrong), KINDS)
        self._chosen = {name: table.position(column) for name, column in self.columns.items()}

    def candidates(self, name: str) -> dict[int, Match]:
        table, kind = self.table, KINDS[name]
        found = matches(table.headers, kind.names.split(), kind.unit, kind.qualifiers.split())
        if (index := self._chosen.get(name, table.meanings.get(name))) is not None:
            unit = table.units.get(index) or (index in found and found[index].unit)
            header = table.headers[index]
            return {index: Match(unit or stated_unit(header, kind.unit), bracketed(header))}
        taken = (*self._chosen.values(), *table.meanings.values())
        found = {i: match for i, match in found.items() if i not in taken}
        if name == "altitude":
            plain = {i: m for i, m in found.items() if not is_geopotential(table.headers[i])}
            found = plain or found
        return {i: match for i, match in found.items() if match.unit is not None} or found

    def __contains__(self, name: str) -> bool:
        return bool(self.candidates(name))

    def find(self, name: str) -> tuple[int, str]:
        """The column's index and unit."""
        table, found, target = self.table, self.candidates(name), KINDS[name].unit
        if (
            len(found) > 1
            and name not in self.units
            and None not in (m.unit for m in found.values())
        ):
            first, *rest = (self._read(name, i, str(match.unit)) for i, match in found.items())
            if all(np.allclose(first, other, 2e-3, 0, equal_nan=True) for other in rest):
                found = dict([min(found.items())])  # the same, in other units
        if len(found) != 1:
            listed = ", ".join(
                filter(None, [table.headers[i] for i in found] or table.headers[:30])
            )
            cause = f"No column is headed as the {name}. The headers are: {listed or 'none'}."
            raise table.error(
                f"{f'Several columns could be the {name}: {listed}.' if found else cause} Say "
                f'which, by header or by number from 1, as in columns = {{ {name} = "..." }}, and '
                f'give units = {{ {name} = "..." }} if its header has none.'
            )
        ((index, (unit, tail)),) = found.items()
        if (unit := self.units.get(name, unit)) is None and (target or tail):
            advice = f'or as units = {{ {name} = "..." }}.'
            raise table.error(f"{unit_fault(name, tail)}, {advice}")
        return index, unit or ""

    def _read(self, name: str, index: int, unit: str, gaps: bool = True) -> Column:
        return self.table.values(index, unit, KINDS[name].unit, gaps=gaps)

    def read(self, name: str, gaps: bool = True) -> Column:
        """In SI units, with NaN for a missing value if `gaps` are allowed."""
        (index, unit), (target, _, _, low, high) = self.find(name), KINDS[name]
        values, table = self._read(name, index, unit, gaps), self.table
        if "density" in name and (values <= 0).any():
            where = table.listed(values <= 0)
            raise table.error(f"{where}: the density must be positive. Drop that row.")
        if (odd := (values < low) | (values > high)).any():
            factor, offset = converting.conversion(unit, target)
            fault = RangeError(
                name, "a {name} must be from {1} to {2}, not {0}.", values[odd][0], low, high
            )
            words = fault.worded(lambda x: f"{(x - offset) / factor:.4g} {unit}".strip())
            raise table.error(f"{table.listed(odd)}, {table.title(index)}: {words} Check its unit.")
        return values

    def optional(self, name: str) -> Column | None:
        """None if there is no such column, or it is empty. One that cannot be read is named."""
        if name not in self:
            return None
        try:
            self.find(name)
        except JaxuqError as error:
            self.table.warn(
                f"{str(error).removeprefix(self.table.name + ': ')} Until then it is left out."
            )
            return None
        values = self.read(name)
        return None if np.isnan(values).all() else values

    def against(
        self, x: Column, y: Column, names: str, quietly: bool = False
    ) -> tuple[Column, Column]:
        """The rows that have both, in the order of `x`, without repeats as of several runs."""
        table, known = self.table, np.isfinite(x + y)
        if known.sum() < 2:
            raise table.error(f"Fewer than two rows give the {names}.")
        if not (known.all() or quietly or table.has_gaps):
            table.warn(f"{table.listed(~known)}: the {names} is missing, so the other rows decide.")
        rows = np.flatnonzero(known)
        if table.has_gaps:  # a balloon may linger at one height, or sink
            rows = rows[x[rows] > np.maximum.accumulate(np.append(-np.inf, x[rows][:-1]))]
        levels, first, group = np.unique(x[rows], return_index=True, return_inverse=True)
        if (differs := y[rows] != y[rows][first][group]).any():
            row = int(np.argmax(differs))
            one, other = (table.lines[int(rows[i])] for i in (first[group[row]], row))
            raise table.error(
                f"lines {one} and {other} give different values of the {names} at one level. Keep "
                "one profile."
            )
        return levels, y[rows][first]
