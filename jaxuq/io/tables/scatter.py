"""The scatter of the density, from a table: its sigma, or perturbed profiles."""

import re

import numpy as np
from jaxtyping import Float

from jaxuq.io.tables.air import Profile
from jaxuq.io.tables.headers import stated_unit
from jaxuq.io.tables.table import Column

_RUN = (
    r"(?i)(?<![a-z])(run|case|sample|profile|member|pert[a-z]*|mc|trial|seed|rho|dens(ity)?)"
    r"(?![a-z])"
)
_NO_RUN = (
    r"(?i)(?<![a-z])(mean|avg|av|average|nominal|nom|ref(erence)?|median|low?|hi(gh)?|min|max|sigma"
    r"|std|sd|index|idx|row|level|no|lat(itude)?|lon(gitude)?|time|t|p|pres(sure)?|temp(erature)?"
    r"|wind|alt(itude)?|height|radius)(?![a-z])"
)


def sigma(profile: Profile) -> tuple[Column, Column]:
    """The altitudes, and the deviation of the log density."""
    kinds = ("sigma", "three_sigma")
    name = next(
        (kind for among in (profile.columns, profile) for kind in kinds if kind in among), "sigma"
    )
    found = list(profile.candidates(name))
    header = profile.table.headers[found[0]] if len(found) == 1 else ""
    if name == "sigma" and re.search(r"(?i)(3|three)[-_ ]?(σ|sig)", header):
        raise profile.table.error(f"{header!r} is headed as three sigmas: name it as three_sigma.")
    if name not in profile.units and (unit := stated_unit(header, "kg/m^3")):
        values = profile.table.values(found[0], unit, "kg/m^3", gaps=True) / profile.read("density")
    else:
        values = profile.read(name)
    return profile.along(values / (3 if name == "three_sigma" else 1), "sigma")


def _side_by_side(profile: Profile) -> Float[np.ndarray, "profile row"]:
    table, height, runs, others = profile.table, profile.find(profile.height)[0], {}, []
    for i, header in enumerate(table.headers):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", header)[0])
        unit, cells = stated_unit(header, "kg/m^3"), table.columns[i]
        foreign = unit is None and re.search(r"[(\[](?![-1][)\]])", header)
        counts = cells in ([str(n + first) for n in range(len(cells))] for first in (0, 1))
        if i == height:
            continue
        if foreign or counts or re.search(_NO_RUN, words) or i in table.units:
            others.append(header or f"column {i + 1}")
        else:
            runs[i] = (unit or profile.units.get("density"), bool(unit or re.search(_RUN, words)))
    if sum(named for _, named in runs.values()) > 2:
        others += [
            table.headers[i] or f"column {i + 1}" for i, (_, named) in runs.items() if not named
        ]
        runs = {i: run for i, run in runs.items() if run[1]}
    if len(runs) < 3:
        raise table.error(
            "Density modes need three or more perturbed profiles, and this is one. To use its "
            "sigma column, give a correlation_length."
        )
    rows = np.array(
        [table.values(i, unit or "", "kg/m^3" if unit else "") for i, (unit, _) in runs.items()]
    )
    logs = np.log(np.maximum(rows, 1e-300))
    apart = np.median(np.abs(logs - np.median(logs, axis=0)), axis=1)
    if (unlike := (rows <= 0).any(axis=1) | (apart > np.log(4))).any():
        raise table.error(
            f"{table.title(list(runs)[np.argmax(unlike)])} is no density profile like the others: "
            "delete it, or name it and its unit in its header."
        )
    if others:
        table.warn(
            f"these columns are no perturbed profiles, and are left out: {', '.join(others)}."
        )
    return rows


def perturbed(profile: Profile) -> tuple[Column, Float[np.ndarray, "profile row"]]:
    """Profiles that follow one another, as GRAM writes them, or that stand side by side."""
    altitude = profile.altitude
    levels, counts = np.unique(altitude, return_counts=True)
    if counts.max() == 1:
        return altitude, _side_by_side(profile)
    if np.ptp(counts):
        raise profile.table.error("Every profile must have the same altitudes.")
    name = (
        "perturbed_density"
        if "perturbed_density" in profile and "density" not in profile.columns
        else "density"
    )
    rows = (
        profile.read(name, gaps=False)[np.argsort(altitude, kind="stable")]
        .reshape(len(levels), -1)
        .T
    )
    if not np.ptp(rows, axis=0).any():
        raise profile.table.error(
            "Its profiles are all the same: turn the model's perturbations on."
        )
    return levels, rows
