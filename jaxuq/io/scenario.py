"""Scenario files: TOML with units."""

import os
import tomllib
from pathlib import Path

import numpy as np

from jaxuq import limits
from jaxuq.distributions import Normal
from jaxuq.ensemble import Limits
from jaxuq.errors import JaxuqError, unknown
from jaxuq.io import models
from jaxuq.io.inputs import apply_covariance, read_correlations, read_input
from jaxuq.io.samples import sample_columns
from jaxuq.io.section import Files, Section
from jaxuq.io.text import read_text
from jaxuq.problem import Problem, Solver, Stations, Stop

_BUILT_IN = Path(__file__).parent / "scenarios"
_KEYS = (
    "name",
    "inputs",
    "correlations",
    "covariance",
    "stations",
    "windows",
    "stop",
    "solver",
    "samples",
)


def load(scenario: str | os.PathLike[str]) -> Problem:
    """The problem in a scenario file, given its path or the name of a built-in one."""
    built_in = {path.stem: path for path in sorted(_BUILT_IN.glob("*.toml"))}
    path = built_in.get(scenario, Path(scenario)) if isinstance(scenario, str) else Path(scenario)
    if not os.path.exists(path):
        if path.suffix or len(path.parts) > 1:
            raise JaxuqError(f"There is no scenario file at {path}.")
        raise unknown("scenario (there is no file of that name either)", str(scenario), built_in)
    text = read_text(path, limits.SCENARIO_BYTES)
    try:
        return _problem(_parse(text), path, text)
    except JaxuqError as error:
        raise JaxuqError(f"{path.name}: {error}") from None


def _parse(text: str) -> Section:
    try:
        return Section(tomllib.loads(text.replace("\u00a0", " ")))
    except (ValueError, RecursionError) as error:
        raise JaxuqError(
            f"Not valid TOML: {error}. Text, and a value with a unit, go in straight quotes, "
            'as in altitude = "126 km", and numbers take a decimal point.'
        ) from None


def _problem(root: Section, path: Path, text: str) -> Problem:
    root.allow((*_KEYS, *models.TABLES))
    files = Files(path.parent, {path.name: text})
    dynamics, from_parts = models.read_dynamics(root, files)
    known, about = dynamics.input_units(), dynamics.describe()
    table = root.table("inputs").allow(known)
    inputs = {name: read_input(table, name, known[name]) for name in table}
    if twice := inputs.keys() & from_parts.keys():
        raise JaxuqError(f"{min(twice)} is given under [inputs] and again in its own table.")
    inputs = (dynamics.density_modes.inputs if dynamics.density_modes else {}) | from_parts | inputs
    samples = None
    if "samples" in root:
        section = root.table("samples").allow(("file",))
        with section.at():
            samples = sample_columns(files.table(section), known)
        # Their Gaussian fit gives the nominal flight, and marks them as uncertain.
        inputs |= {
            name: Normal(x.mean(), x.std() if np.ptp(x) else 0.0) for name, x in samples.items()
        }
    if "covariance" in root:
        apply_covariance(root.table("covariance"), inputs, known)
    stop = {"ground": "m", "exit_altitude": "m", "time_limit": "s"}
    solver = root.table("solver", {}).allow(("tolerance", "max_steps", "backend", "max_step"))
    return Problem(
        dynamics,
        inputs,
        _stations(root.table("stations")),
        correlations=read_correlations(root),
        stop=Stop(**root.table("stop", {}).allow(stop).given(**stop)),
        solver=Solver(
            solver.quantity("tolerance", "", None),
            solver.raw("max_steps", Solver.max_steps),
            solver.text("backend", "auto"),
            solver.quantity("max_step", "s", None),
        ),
        windows=_windows(root, about["units"], about["absent"]),
        name=root.text("name", path.stem),
        samples=samples,
        _sources=tuple(files.texts.items()),
    )


def _stations(table: Section) -> Stations:
    axes, levels = {"time": "s", "altitude": "m"}, {}
    for axis in table.allow(axes):
        if isinstance(table.raw(axis), dict):
            levels[axis] = _span(table.table(axis), axes[axis])
        elif isinstance(table.raw(axis), list):
            levels[axis] = table.quantities(axis, axes[axis])
        else:
            levels[axis] = table.quantity(axis, axes[axis])
    with table.at():
        return Stations(**levels)


def _span(table: Section, unit: str) -> np.ndarray:
    """From one end to the other, both included."""
    keys = ("from", "to", "every")
    first, last, step = (table.allow(keys).quantity(key, unit) for key in keys)
    with table.at("every"):
        if step <= 0 or abs(last - first) / step >= limits.STATIONS:
            raise JaxuqError(f"It must be positive, and give at most {limits.STATIONS:,} stations.")
    steps = np.arange(np.ceil(abs(last - first) / step - 1e-9))
    return np.append(first + np.sign(last - first) * step * steps, last)


def _windows(
    root: Section, units: dict[str, str], absent: dict[str, str]
) -> dict[str, dict[str, Limits]]:
    windows: dict[str, dict[str, Limits]] = {}
    for table in root.tables("windows"):
        title, window = table.text("name", f"window {len(windows) + 1}"), {}
        for name in table.allow(("name", *units, *absent)):
            if name == "name":
                continue
            span = table.table(name).allow(("above", "below"))
            with span.at():
                if name in absent:
                    raise JaxuqError(f"This problem has no {name!r}: {absent[name]}.")
                low, high = (span.quantity(key, units[name], None) for key in ("above", "below"))
                if (low is None and high is None) or (None not in (low, high) and low >= high):
                    raise JaxuqError("Give 'above', 'below', or both with 'above' the smaller.")
            window[name] = (low, high)
        with table.at():
            if not window or title in windows:
                raise JaxuqError("A window needs a name of its own and at least one limit.")
        windows[title] = window
    return windows
