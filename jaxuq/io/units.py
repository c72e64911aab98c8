"""Numbers and units as people write them, converted to SI by Pint."""

import difflib
import functools
import math
import re
from typing import Any

from jaxuq.errors import JaxuqError

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_SPELLING = str.maketrans("²³⁻¹−·⋅×º\u00a0\u202f", "23-1-***°  ")
_FACTOR = re.compile(
    r"\s*([*/]?)\s*([^\W\d]+|°C|°F|°|%)(?:(?:\^|\*\*)?(-?[1-9])(?!\d)|\^\((-?[1-9])\))?"
)
_COMMON = [
    "m",
    "km",
    "ft",
    "s",
    "min",
    "deg",
    "rad",
    "kg",
    "lb",
    "slug",
    "Pa",
    "kPa",
    "bar",
    "psi",
    "psf",
    "W",
    "kW",
    "J",
    "K",
    "g",
    "cm",
    "nmi",
    "knot",
]


@functools.cache
def _registry() -> Any:
    import pint  # slow to import

    registry = pint.UnitRegistry()
    registry.define("psf = force_pound / foot ** 2")
    registry.define("@alias pound = lbm")
    return registry


def parse_number(text: str) -> float:
    """A number that matches `NUMBER`, whose exponent may be Fortran's D."""
    return float(text.lower().replace("d", "e"))


def _one_unit(name: str) -> Any:
    registry = _registry()
    name = {"°": "deg", "%": "percent", "°C": "degC", "°F": "degF"}.get(name, name)
    if registry.parse_unit_name(name):
        return registry.Unit(name)
    pool = [*_COMMON, *(unit for unit in registry if len(unit) > 3)]
    near = difflib.get_close_matches(name.lower(), pool, n=1, cutoff=0.5)
    raise JaxuqError(f"Unknown unit {name!r}." + (f" Did you mean {near[0]!r}?" if near else ""))


def _parse(text: str) -> Any:
    """A product of powers of units. Pint's own parser evaluates any arithmetic, and can hang."""
    spelled = re.sub(r"^1\s*(?=/)", "", text.translate(_SPELLING).strip())
    unit, position = None, 0
    while position < len(spelled):
        match = _FACTOR.match(spelled, position)
        if match is None or len(spelled) > 60:
            raise JaxuqError(
                f"Cannot read the unit {text[:60]!r}. Write it like 'kg/m^3' or 'm/s'."
            )
        power = int(match[3] or match[4] or 1) * (-1 if match[1] == "/" else 1)
        factor = _one_unit(match[2]) ** power
        unit, position = factor if unit is None else unit * factor, match.end()
    return _registry().Unit("") if unit is None else unit


def _spellings(text: str, target: str) -> list[str]:
    """The unit as written, and then as it may have been meant."""
    if target == "m/s^2" and text.strip().lower() in ("g", "gs", "g0"):
        return ["standard_gravity"]
    if target == "K" and text.strip() in ("C", "F"):
        return ["deg" + text.strip()]
    usual = {unit.lower(): unit for unit in _COMMON}
    # A unit that is valid as written wins, so Mm stays a megametre.
    return [text, re.sub(r"[^\W\d]+", lambda m: usual.get(m[0].lower(), m[0].lower()), text)]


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


def quantity(value: object, target: str) -> float:
    """A scenario's value, such as "126 km" or 0.05, in the SI unit `target`."""
    example = "deg" if target == "rad" else target
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise JaxuqError(f'Expected a value such as "{f"1 {example}".strip()}", not {value!r:.80}.')
    text = str(value).translate({0x2212: "-"})
    match = re.fullmatch(rf"\s*({NUMBER})(.*)", text[:200], re.DOTALL)
    if match is None or len(text) > 200 or not math.isfinite(number := parse_number(match[1])):
        raise JaxuqError(f"{text[:60]!r} is not a finite number followed by its unit.")
    if re.match(r"[,.' ]\d", match[2]):
        raise JaxuqError(
            f"{text!r} is ambiguous: use a decimal point, and no separator of thousands."
        )
    if target and not match[2].strip():
        raise JaxuqError(f'{text} needs a unit, as in "{text} {example}".')
    factor, offset = conversion(match[2].strip(), target) if match[2].strip() else (1.0, 0.0)
    return number * factor + offset
