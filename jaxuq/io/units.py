"""Units as people write them, converted to SI by Pint."""

import functools
import re
from typing import Any

from jaxuq.errors import JaxuqError, meant

_SPELLING = str.maketrans("²³⁻¹−–·⋅×º˚\u00a0\u202f", "23-1--***°°  ")
_FACTOR = re.compile(
    r"\s*([*/]?)\s*([^\W\d]+|°C|°F|°|%)(?:(?:\^|\*\*)?(-?[1-9])(?!\d)|\^\((-?[1-9])\))?"
)
_PHRASES = {
    r"n\.? ?mi\b\.?|n\.m\.|naut(?:ical|\.)? miles?": "nmi",
    r"metric tonn?e?s?": "tonne",
    r"(?:deg(?:rees?)?\.?|°)[ _]?(?:k|kelvin)": "K",
    r"(?:deg(?:rees?)?\.?|°)[ _]?(?:c|celsius)": "degC",
    r"(?:deg(?:rees?)?\.?|°)[ _]?(?:f|fahrenheit)": "degF",
    r"(?:deg(?:rees?)?\.?|°)[ _]?(?:r|rankine)": "degR",
    r"(?:sq\.?|square) ?(m|ft|feet|foot|met(?:er|re)s?)": r"\1^2",
    r"per(?= )": "/",
}
# Symbols that mean something else in this field than they do to Pint, in any letter case.
_OURS = {"nm": "nautical_mile", "mt": "tonne", "mts": "tonne", "mb": "mbar", "kt": "knot"}
_OURS |= {"°": "deg", "%": "percent", "°c": "degC", "°f": "degF", "kmh": "kph", "mps": "mps"}
_AMBIGUOUS = {
    "mil": "mi, nmi, mrad or deg",
    "ton": "t (1,000 kg), short_ton or long_ton",
    "gr": "g",
    "grad": "deg or gon",
    "rd": "rad",
}
_COMMON = "m km cm ft mi nmi s min h deg rad kg g t lb slug Pa hPa kPa bar psi psf W kW J kJ K knot"
_WORDS = "meter metre kilometer kilometre foot feet second minute hour degree radian kilogram pound"


@functools.cache
def _registry() -> Any:
    import pint  # slow to import

    registry = pint.UnitRegistry()
    registry.define("psf = force_pound / foot ** 2")
    registry.define("@alias pound = lbm")
    return registry


def _one_unit(name: str) -> Any:
    registry, name = _registry(), _OURS.get(name.lower(), name)
    if choices := _AMBIGUOUS.get(name.lower().removesuffix("s")):
        raise JaxuqError(f"The unit {name!r} has several meanings: write {choices}.")
    if registry.parse_unit_name(name):
        return registry.Unit(name)
    near = meant(name.lower().removesuffix("s"), _WORDS.split()) or meant(name, _WORDS.split())
    hint = f"Did you mean {near!r}?" if near else f"Use one like {', '.join(_COMMON.split())}."
    raise JaxuqError(f"Unknown unit {name!r}. {hint}")


def _parse(text: str) -> Any:
    """A product of powers of units. Pint's own parser evaluates any arithmetic, and can hang."""
    spelled = re.sub(r"^1\s*(?=/)", "", text[:61].translate(_SPELLING).strip())
    for phrase, unit in _PHRASES.items():
        spelled = re.sub(rf"(?i)(?<!\w)(?:{phrase})(?!\w)", unit, spelled)
    unit, position = None, 0
    while position < len(spelled):
        match = _FACTOR.match(spelled, position)
        if match is None or len(text) > 60:
            raise JaxuqError(
                f"Cannot read the unit {text[:60]!r}. Write it like 'kg/m^3' or 'm/s'."
            )
        power = int(match[3] or match[4] or 1) * (-1 if match[1] == "/" else 1)
        factor = _one_unit(match[2]) ** power
        unit, position = factor if unit is None else unit * factor, match.end()
    return _registry().Unit("") if unit is None else unit


def _spellings(text: str, target: str) -> list[str]:
    """The unit as written, and then as it may have been meant."""
    if target == "m/s^2" and text.strip().lower() in ("g", "gs", "g's", "g0"):
        return ["standard_gravity"]
    if target == "K" and text.strip().upper() in ("C", "F", "R"):
        return ["deg" + text.strip().upper()]
    usual = {unit.lower(): unit for unit in _COMMON.split()}
    # A unit that is valid as written wins, so Mm stays a megametre. MM could be either.
    lowered = re.sub(r"[^\W\d]+", lambda m: usual.get(m[0].lower(), m[0].lower()), text)
    return [text] if re.search(r"\bM[MGS]\b", text) else [text, lowered]


@functools.lru_cache(maxsize=1024)
def conversion(text: str, target: str) -> tuple[float, float]:
    """The factor and offset that take a value in the unit `text` to the SI unit `target`."""
    registry, errors = _registry(), []
    for spelling in _spellings(text, target):
        try:
            unit, wanted = _parse(spelling), _parse(target)
            # Root units tell an angle from a pure number, and rad/s from Hz; dimensions do not.
            if registry.get_root_units(unit)[1] == registry.get_root_units(wanted)[1]:
                zero, one = (registry.Quantity(x, unit).to(wanted).magnitude for x in (0.0, 1.0))
                if not zero or target == "K":  # a decibel is no factor
                    return one - zero, zero
            like = f"like {'deg' if target == 'rad' else target!r}" if target else "a plain number"
            errors.append(
                JaxuqError(f"The unit {text!r} has the wrong dimension: it must be {like}.")
            )
        except JaxuqError as error:
            errors.append(error)
        except (TypeError, ValueError, ArithmeticError, AttributeError):
            errors.append(
                JaxuqError(f"The unit {text!r} cannot be converted to {target or 'a number'}.")
            )
    raise errors[0]
