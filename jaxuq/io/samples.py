"""The user's own samples, from a table."""

import difflib
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxuq import limits
from jaxuq.errors import JaxuqWarning
from jaxuq.io.table import Table, parse_table
from jaxuq.io.text import read_text
from jaxuq.problem import Problem


def sample_columns(
    table: Table, known: Mapping[str, str]
) -> dict[str, Float[np.ndarray, " sample"]]:
    """The columns that are headed by an input's name, in SI units."""
    columns, used = {}, set()
    for name, target in known.items():
        found = table.matches([re.escape(name)], target)
        if len(found) > 1:
            raise table.error(f"Several columns are headed {name}: keep one.")
        for index, unit in found.items():
            if unit is None and target:
                example = "deg" if target == "rad" else target
                raise table.error(
                    f'The column {name} states no unit. Head it like "{name} ({example})".'
                )
            columns[name] = table.values(index, unit or "", target)
            used.add(index)
    others = [header for i, header in enumerate(table.headers) if i not in used]
    for header in others:  # a near miss must not pass for a column of something else
        stem = re.sub(r"[\s-]+", "_", re.split(r"[(\[,]", header.lower())[0].strip())
        for name in difflib.get_close_matches(
            stem, known.keys() - columns.keys(), n=1, cutoff=0.75
        ):
            raise table.error(
                f'Cannot read the header {header!r}. Did you mean "{name} '
                f'({known[name] or "-"})", in some unit of that kind?'
            )
    if not columns:
        raise table.error(
            'No column is headed by an input, as in "speed (km/s)". The inputs are: '
            f"{', '.join(known)}."
        )
    if others:
        message = (
            f"{table.name}: these columns are no inputs, and are left out: {', '.join(others)}."
        )
        warnings.warn(message, JaxuqWarning, stacklevel=3)
    return columns


def read_samples(
    path: str | os.PathLike[str], problem: Problem
) -> dict[str, Float[np.ndarray, " sample"]]:
    """Samples of `problem`'s inputs, for `propagate`, from a table headed like "speed (km/s)"."""
    units = problem.dynamics.describe().get("units", {})
    table = parse_table(read_text(path, limits.FILE_BYTES), Path(path).name)
    return sample_columns(table, {name: units.get(name, "") for name in problem.inputs})
