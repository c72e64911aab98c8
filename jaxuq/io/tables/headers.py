"""What a column's header says: a quantity's name, and its unit."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxuq.errors import JaxuqError
from jaxuq.io import units

# Units as headers squeeze them.
_SQUEEZED = {
    **dict.fromkeys(("kgm3", "kg/m-3", "kgm-3", "kgperm3"), "kg/m^3"),
    **dict.fromkeys(("gcm3", "g/cm-3", "gcm-3", "g/cc"), "g/cm^3"),
    **dict.fromkeys(("ms", "mps"), "m/s"),
    **dict.fromkeys(("kms", "kps"), "km/s"),
    **dict.fromkeys(("fts", "fps"), "ft/s"),
    **dict.fromkeys(("-", "1", "nd", "none"), ""),
    **{"kgm2": "kg/m^2", "m2kg": "m^2/kg", "ms2": "m/s^2", "slugft3": "slug/ft^3", "pct": "%"},
    **{"degk": "K", "degc": "degC", "degf": "degF", "nm2": "Pa", "n/m2": "Pa"},
    **dict.fromkeys(("gpm", "m'"), "m"),
    **dict.fromkeys(("gpkm", "km'"), "km"),
    **{name: name for name in ("m", "km", "ft", "k", "deg", "rad", "kg", "%")},
}
_OTHER_UNITS = "s pa hpa kpa mb mbar bar ° °c °f °k c f knot knots kt kts m2 m^2 degrees"


class Match(NamedTuple):
    """`unit` is None if the header states none, or if its `tail` is no unit of the quantity."""

    unit: str | None
    tail: str


def is_unit(text: str) -> bool:
    text = text.strip("()[] ").lower()
    return (
        not text
        or text in _SQUEEZED
        or text in _OTHER_UNITS.split()
        or ("/" in text and " (" not in text and text not in ("l/d", "n/a"))
    )


def header_unit(text: str, target: str) -> str | None:
    """The unit that a header's tail spells, if it is one of the dimension of `target`."""
    squeezed = _SQUEEZED.get(re.sub(r"[\s_^*]", "", text.lower()))
    for spelling in (
        text,
        text.replace("_per_", "/"),
        text.replace("_", "/"),
        text.replace("_", " "),
        squeezed,
    ):
        try:
            if spelling is not None and (spelling == target or units.conversion(spelling, target)):
                return spelling
        except JaxuqError:
            continue
    return None


def bracketed(header: str) -> str:
    return re.sub(r"^[^(\[]*[(\[]?", "", header).strip(")] ")


def stated_unit(header: str, target: str) -> str | None:
    """The unit at the end of a header of any name. One that follows a number may be scaled."""
    ends = re.finditer(r"[,_ /]", re.split(r"(?<=[,_ /*])[x×]?\d", header)[0])
    tails = [tail] if (tail := bracketed(header)) else [header[m.end() :].strip() for m in ends]
    return next(
        (u for tail in tails if tail and (u := header_unit(tail, target)) is not None), None
    )


def unit_fault(name: str, tail: str) -> str:
    """It names no unit as an example, since the numbers may be in any."""
    if not tail:
        return f"The {name} column states no unit. Put that in brackets in its header"
    return (
        f"The {name} column has {tail!r}, which is no plain unit of it. Make its numbers the "
        f"{name} itself, with no factor or change of sign, and give just their unit in brackets"
    )


def matches(
    headers: list[str], names: Iterable[str], target: str, qualifiers: Iterable[str] = ()
) -> dict[int, Match]:
    """The columns headed by one of `names`, with any of the `qualifiers` before or after it."""
    gap = r"[\s_.-]*"
    name = "|".join(gap.join(map(re.escape, n.split("_"))) for n in sorted(names, key=len)[::-1])
    words = "|".join(sorted(qualifiers, key=len)[::-1]) or r"(?!)"
    # The shortest name is tried too, as in "rhokgm3", but the longest first.
    pattern = re.compile(
        rf"(?i)\W*(?:(?:{words}){gap})*({name})(?:[\s_.,(-]*(?:{words})(?![a-z])\)?)*"
        r"\.?([\s_,:/(\[]*)(?:in )?(.*?)[)\]\s]*"
    )
    found = {}
    for i, header in enumerate(headers):
        if len(header) > 200 or not (match := pattern.fullmatch(header)):
            continue
        word, mark, tail = match.groups()
        tail = re.sub(rf"(?i)(?:[\s,]+(?:{words}))+$", "", tail)
        unit = header_unit(tail, target) if tail else None
        if not tail or (unit is not None and (mark or tail.lower() in _SQUEEZED)):
            found[i] = Match(unit, tail)
        elif len(word) > 2 and re.search(r"[(\[]", mark):
            found[i] = Match(None, tail)
    return found
