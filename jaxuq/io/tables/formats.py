"""A small reader for each format that is known by name, and the choice among them.

The columns and units of the GRAM listings are as the models' own source documents them.
"""

import dataclasses
import re
import unicodedata
from collections.abc import Callable

import numpy as np

from jaxuq.errors import JaxuqError
from jaxuq.io.quantities import DASHES
from jaxuq.io.tables.delimited import Line, read_delimited
from jaxuq.io.tables.table import Table

# By header: the quantity, if it is one that we read, and the unit.
Key = dict[str, tuple[str, str]]
_EARTH_GRAM: Key = {
    "densmean": ("density", "kg/m^3"),
    "denspert": ("perturbed_density", "kg/m^3"),
    "tmean": ("temperature", "K"),
    "tpert": ("", "K"),
    "sosmean": ("speed_of_sound", "m/s"),
    "ewmean": ("east", "m/s"),
    "nsmean": ("north", "m/s"),
    **dict.fromkeys(("sospert", "ewpert", "nspert"), ("", "m/s")),
    "sdden%": ("sigma", "%"),
}
_PLANET_GRAM: Key = {
    **dict.fromkeys(("denkgm3", "logkgm3", "denkgkm3", "den%avg", "densav"), ("density", "kg/m^3")),
    **dict.fromkeys(("denslo", "denshi"), ("", "kg/m^3")),
    "denstot": ("perturbed_density", "kg/m^3"),
    "temp": ("temperature", "K"),
    **dict.fromkeys(("ewind", "ewmean"), ("east", "m/s")),
    **dict.fromkeys(("nwind", "nsmean"), ("north", "m/s")),
    "sigd": ("sigma", "%"),
    "var_x": ("", "km"),
}
_HEIGHTS = {
    **{"hgtkm": None, "height": None, "hgtmola": "areoid", "hgtsfcm": "surface"},
    **dict.fromkeys(("hgtelps", "hgtgrph"), "ellipsoid"),
}
_LOGSCALE = {"logkgm3": 1, "den%avg": 2, "denkgkm3": 3}
_SOUNDING = {"PRES": "pressure", "HGHT": "geopotential_altitude", "TEMP": "temperature"}
_SOUNDING |= {"MIXR": "mixing_ratio", "DRCT": "direction", "SKNT": "speed", "SPED": "speed"}


def _keyed(table: Table, key: Key) -> Table:
    key = key | dict.fromkeys(_HEIGHTS, ("altitude", "km"))
    names = [header.lower() for header in table.headers]
    found = {i: key[name] for i, name in enumerate(names) if name in key}
    return dataclasses.replace(
        table,
        units={i: unit for i, (_, unit) in found.items()},
        meanings={meaning: i for i, (meaning, _) in found.items() if meaning},
        datum=next((_HEIGHTS[name] for name in names if name in _HEIGHTS), None),
    )


def _earth_gram(table: Table, names: list[str]) -> Table | None:
    """The "special" output of Earth-GRAM 2010 and 2016."""
    return _keyed(table, _EARTH_GRAM) if "densmean" in names else None


def _planet_gram(table: Table, names: list[str]) -> Table | None:
    """OUTPUT.txt, Density.txt, Perturb.txt and Winds.txt, of Mars-GRAM and its kin."""
    if not {"denkgm3", "densav", "densrand", "ewtot", *_LOGSCALE} & set(names):
        return None
    # OUTPUT.txt has the perturbed density as a ratio, which serves as well for scatter.
    ratio = {} if "densrand" in names else {"densp": ("perturbed_density", "kg/m^3")}
    table = _keyed(table, _PLANET_GRAM | ratio)
    if "var_x" in names and "radius" in names:  # it is what the run chose, and need be no height
        x, radius = (table.values(names.index(name)) for name in ("var_x", "radius"))
        if np.ptp(radius - x) < 0.1 * np.ptp(x) and x.max() < 0.9 * radius.max():
            table.meanings["altitude"] = names.index("var_x")
    scale = next((_LOGSCALE[name] for name in names if name in _LOGSCALE), 0)
    if "logscale" in names:
        scale = table.values(names.index("logscale")).max()
    if scale == 2:
        raise table.error("Its densities are percentages of a mean: run GRAM with LOGSCALE = 0.")
    for i in (i for i, unit in table.units.items() if unit == "kg/m^3" and names[i] != "densp"):
        if scale == 1:
            table.columns[i] = list(map(repr, (10 ** table.values(i)).tolist()))
        table.units[i] = "kg/km^3" if scale == 3 else "kg/m^3"
    return table


def _gram_suite(table: Table, names: list[str]) -> Table | None:
    """The CSV file of the GRAM Suite, whose headers state their units."""
    key: Key = {
        "density_kgm3": ("density", "kg/m^3"),
        "temperature_k": ("temperature", "K"),
        "densitystandarddeviation_pct": ("sigma", "%"),
    }
    return _keyed(table, key) if {"elapsedtime_s", "height_km"} <= set(names) else None


def _modelweb(lines: list[Line], name: str) -> Table | None:
    """NASA's ModelWeb, as for NRLMSISE: a numbered list of columns, then a row of the numbers."""
    legend: list[str] = []
    for i, (_, line) in enumerate(lines[:300]):
        words = re.split(r"[\s;]+", line.strip(" \t;"))
        if len(legend) > 1 and words == [str(n + 1) for n in range(len(legend))]:
            table = read_delimited(lines[i + 1 :], name)
            if len(table.headers) != len(legend):
                raise table.error(f"It lists {len(legend)} columns, and has {len(table.headers)}.")
            return dataclasses.replace(table, headers=legend)
        if words[0] == str(len(legend) + 1) and words[1:] and words[1][0].isalpha():
            legend.append(" ".join(words[1:]))
    return None


def _wyoming(lines: list[Line], name: str) -> Table | None:
    """A sounding, as the University of Wyoming lists it: fixed columns, with blanks."""
    heads = [i for i, (_, line) in enumerate(lines[: 10**5]) if line.startswith("   PRES   HGHT")]
    if not heads or len(lines) < heads[0] + 3:
        return None
    if len(heads) > 1:
        raise JaxuqError(f"{name}: line {lines[heads[1]][0]} starts a second sounding. Keep one.")
    (_, head), (_, units), *rest = lines[heads[0] :]
    names, ends = head.split(), [match.end() for match in re.finditer(r"\S+", head)]
    rows, numbers = [], []
    for number, line in rest:
        if re.match(r"\s*(</|Station information)", line, re.IGNORECASE):
            break
        if line.strip("- "):
            if any(word.end() not in ends for word in re.finditer(r"\S+", line)):
                raise JaxuqError(f"{name}: line {number} does not keep to the sounding's columns.")
            rows.append([line[a:b].strip() for a, b in zip([0, *ends], ends, strict=False)])
            numbers.append(number)
    if not rows or len(units.split()) != len(names):
        raise JaxuqError(f"{name}: the sounding needs a unit under each name, and then its rows.")
    return Table(
        *(name, names, list(map(list, zip(*rows, strict=True))), numbers),
        units=dict(enumerate(units.split())),
        meanings={_SOUNDING[word]: i for i, word in enumerate(names) if word in _SOUNDING},
        datum="geoid",
        has_gaps=True,
    )


_BY_LAYOUT: tuple[Callable[[list[Line], str], Table | None], ...] = (_modelweb, _wyoming)
_BY_HEADER = (_earth_gram, _planet_gram, _gram_suite)


def parse_table(text: str, name: str) -> Table:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.replace("º", "°")).translate(DASHES)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    if any(len(line) > 100_000 for _, line in lines):
        raise JaxuqError(f"{name} has a line of over 100,000 characters, so it is no table.")
    if table := next(filter(None, (read(lines, name) for read in _BY_LAYOUT)), None):
        return table
    table = read_delimited(lines, name)
    names = [header.lower() for header in table.headers]
    return next(filter(None, (read(table, names) for read in _BY_HEADER)), table)
