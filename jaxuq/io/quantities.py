"""Values as people type them: "126 km", "–14°", "22° 37.8' N"."""

import math
import re
from typing import NamedTuple

from jaxuq.errors import JaxuqError
from jaxuq.io.units import conversion

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
DASHES = dict.fromkeys(map(ord, "‐‑‒–—−﹣－"), "-")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_PLAIN = r"(\d+(?:\.\d*)?|\.\d+)"
_SEXAGESIMAL = re.compile(
    rf"(?i)([-+]?){_PLAIN}\s*(?:[°º˚]|deg(?:rees?)?|d(?=\s*\d+\.?\d*\s*m))"
    rf"\s*{_PLAIN}\s*(?:['′’]|arcmin|min|m)(?:\s*{_PLAIN}\s*(?:[\"″”]|''|arcsec|sec|s))?"
)
_SPACED = re.compile(rf"([-+]?)(\d+)[ :-]+{_PLAIN}(?:[ :-]+{_PLAIN})?")
_SIDES = {"latitude": ("north", "south"), "longitude": ("east", "west")}
_SIDE = r"(north|south|east|west|[NSEW])"


class Quantity(NamedTuple):
    value: float  # in SI units
    unit: str  # as it was written


def parse_number(text: str) -> float:
    """A number that matches `NUMBER`, whose exponent may be Fortran's D."""
    return float(text.lower().replace("d", "e"))


def _degrees(parts: re.Match[str]) -> Quantity:
    sign, *numbers = parts.groups()
    given = [float(number) for number in numbers if number]
    if max(given[1:]) >= 60 or any(number % 1 for number in given[:-1]):
        raise JaxuqError(
            f"In {parts[0]!r}, minutes and seconds must be under 60, and only the last part may "
            "have decimals."
        )
    degrees = sum(number / 60**i for i, number in enumerate(given))
    return Quantity(math.radians(-degrees if sign == "-" else degrees), "deg")


def _angle(text: str, name: str) -> Quantity | None:
    """In degrees and minutes, or with a hemisphere. None if it has neither."""
    sides = _SIDES.get(name)
    if (parts := _SEXAGESIMAL.fullmatch(text)) and not (sides and text.endswith("S")):
        return _degrees(parts)
    last = re.fullmatch(rf"(?i)(.*?(?:[^a-z]|deg))\s*{_SIDE}", text)
    first = re.fullmatch(rf"(?i){_SIDE}\s*([-+\d.].*)", text)
    if not (found := last.groups() if last else first and first.groups()[::-1]):
        return None
    rest, side = found[0].strip(), found[1].lower()
    if not sides or not any(word.startswith(side) for word in sides):
        takes = f"A {name} is {' or '.join(sides)}" if sides else "Only a place has a hemisphere"
        raise JaxuqError(f"{takes}, so {text!r} cannot be read.")
    if rest.startswith("-"):
        raise JaxuqError(f"{text!r} has both a minus and a hemisphere: keep one.")
    if parts := _SPACED.fullmatch(rest):
        size = _degrees(parts)
    else:
        size = read(f"{rest} deg" if re.fullmatch(NUMBER, rest) else rest, "rad")
    return size._replace(value=size.value if sides[0].startswith(side) else -size.value)


def read(value: object, target: str, name: str = "") -> Quantity:
    """A value such as "126 km" or 0.05, for the SI unit `target`. `name` is what it measures."""
    example = "deg" if target == "rad" else target
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise JaxuqError(f'Expected a value such as "{f"1 {example}".strip()}", not {value!r:.80}.')
    text = re.sub(r"^([-+])\s+", r"\1", str(value)[:201].translate(DASHES).strip())
    if re.search(r"±|\+/?-", text):
        raise JaxuqError(
            f"In {text[:60]!r} the ± could be one sigma, three, or a range. Write "
            "{ mean = ..., sigma = ... }, or three_sigma, or low and high."
        )
    if target == "rad" and (angle := _angle(text, name)):
        return angle
    power = r"\s*[x×*·]\s*10(?:(?:\^|\*\*)([-+]?\d+)|([⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+))"
    text = re.sub(power, lambda m: "e" + (m[1] or m[2].translate(_RAISED)), text, count=1)
    match = re.fullmatch(rf"({NUMBER})(.*)", text, re.DOTALL)
    if match is None or len(text) > 200 or not math.isfinite(number := parse_number(match[1])):
        raise JaxuqError(f"{text[:60]!r} is not a finite number followed by its unit.")
    if re.match(r"[,.' ]\d", match[2]):
        raise JaxuqError(
            f"{text!r} is ambiguous: use a decimal point, and no separator of thousands."
        )
    if not (unit := match[2].strip()) and target:
        raise JaxuqError(f'{text} needs a unit, as in "{text} {example}".')
    factor, offset = conversion(unit, target) if unit else (1.0, 0.0)
    return Quantity(number * factor + offset, unit)
