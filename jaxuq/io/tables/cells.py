"""Splitting a line into cells, and what kind of thing a cell or a line is."""

import csv
import re
from collections.abc import Sequence

NUMERIC = re.compile(r"[-+]?(?:\d[\d.,]{0,60}|[.,]\d{1,60})(?:[eEdD][-+]?\d{1,4})?")
_FIGURE = re.compile(rf"{NUMERIC.pattern}(?:°? ?[NSEW])?")
MISSING = re.compile(r"(?i)|[-*/?.#]+|#?n[./]?a\.?|[-+]?nan|null|none|missing|tbd")
# A spreadsheet's error starts with # too, and a sounding's gap with slashes, but those are cells.
_NO_COMMENT = r"#(?:N/A|DIV/0|VALUE|REF|NUM|NAME|NULL)|(?:#{3,}|/{3,})\s*[\s,;]\s*[-.\d]"
COMMENT = re.compile(rf'[ \t"]*(?!{_NO_COMMENT})(?:[#%!]|//)')
RULE = re.compile(r"(?=.*[-=_]{3})[-=_+|:,;\s]+")
SPACES = " "  # as a delimiter: any run of white space


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    return [cell.strip() for cell in line.split(delimiter)]


def used(cells: list[str]) -> int:
    """How many there are, but for blank ones at the end."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def numbers(cells: Sequence[str]) -> int:
    return sum(_FIGURE.fullmatch(cell) is not None for cell in cells)


def is_word(cell: str) -> bool:
    return not (_FIGURE.fullmatch(cell) or MISSING.fullmatch(cell))


def find_delimiter(lines: list[str]) -> str:
    """The first of semicolon, tab, and comma or spaces that parts most lines with numbers."""
    rows = {d: [row for line in lines if numbers(row := split(line, d))] for d in ";\t, "}
    rows[SPACES] = [row for row in rows[SPACES] if not any(c.endswith((",", ";")) for c in row)]
    parted = {d: [row for row in found if len(row) > 1] for d, found in rows.items()}
    most = max(map(len, rows.values()))
    tabbed = parted["\t"]
    aligning = len(set(map(len, tabbed))) > len({sum(map(bool, row)) for row in tabbed}) == 1
    if 2 * len(parted[";"]) > most:
        return ";"
    if 2 * len(tabbed) > most and not aligning:
        return "\t"
    # A comma may also be a decimal mark, which the header then lacks.
    words = [line for line in lines if not numbers(split(line, ","))]
    commas = 2 * len(parted[","]) > most and (not words or any("," in line for line in words))
    if 2 * len(parted[SPACES]) > most:
        rival, own = (sum(2 * numbers(row) - len(row) for row in parted[d]) for d in (",", SPACES))
        return "," if commas and rival > own else SPACES
    return "," if commas else ";"  # or there is one column


def by_position(line: str, full: Sequence[str]) -> list[str] | None:
    """The cells of a short line, if the `full` ones lie in fixed columns and it keeps to them."""
    spans = [[m.span() for m in re.finditer(r"\S+", each)] for each in full]
    words = list(re.finditer(r"\S+", line))
    for side in (1, 0):  # flush right, or left
        edges = {tuple(span[side] for span in row) for row in spans}
        if len(edges) == 1 and all("  " in each for each in full):
            (edge,), found = edges, {word.span()[side]: word[0] for word in words}
            if found.keys() <= set(edge):
                return [found.get(place, "") for place in edge]
    return None
