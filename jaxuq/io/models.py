"""A scenario's physics."""

from typing import Any

from jaxuq import physics
from jaxuq.errors import JaxuqError
from jaxuq.io.inputs import read_input
from jaxuq.io.profiles import Profile
from jaxuq.io.section import Files, Section, normal_form
from jaxuq.physics import parachute
from jaxuq.physics.entry import AbstractEntry
from jaxuq.physics.planet import CONSTANTS

_MODELS = {"cartesian": physics.Cartesian, "spherical": physics.Spherical, "planar": physics.Planar}
_FILE = ("file", "columns", "units")
TABLES = (
    "model",
    "planet",
    "atmosphere",
    "heating",
    "entry",
    "wind",
    "density_modes",
    "aerodynamics",
    "bank",
    "parachutes",
)


def _profile(table: Section, files: Files, *others: str) -> Profile:
    table.allow((*_FILE, *others))
    columns, units = (table.table(key, {}) for key in _FILE[1:])
    return Profile(
        files.table(table), {k: columns.raw(k) for k in columns}, {k: units.text(k) for k in units}
    )


def _planet(table: Section) -> physics.Planet:
    with table.allow(("name", *CONSTANTS)).at():
        return physics.Planet.named(table.text("name").strip(), **table.given(**CONSTANTS))


def _atmosphere(table: Section, files: Files, planet: physics.Planet) -> physics.AbstractAtmosphere:
    exponential = ("surface_density", "scale_height", "speed_of_sound")
    table.allow(("model", *_FILE, *exponential))
    if "file" in table:
        return _profile(table, files).atmosphere()
    fixed = {
        "default": lambda: physics.default_atmosphere(planet.name),
        "ussa76": physics.StandardAtmosphere1976,
        "msl-fit": physics.MarsFitAtmosphere,
    }
    model = table.choice(
        "model", ("exponential", *fixed), "exponential" if "scale_height" in table else "default"
    )
    table.allow(("model", *(() if model in fixed else exponential)))
    if model in fixed:
        return fixed[model]()
    return physics.ExponentialAtmosphere(
        table.quantity("surface_density", "kg/m^3"),
        table.quantity("scale_height", "m"),
        table.quantity("speed_of_sound", "m/s", None),
    )


def _heating(table: Section, files: Files, planet: physics.Planet) -> physics.AbstractHeating:
    model = table.choice("model", ("sutton-graves", "detra-kemp-riddell"), "sutton-graves")
    table.allow(
        ("model", "nose_radius", "coefficient" if model == "sutton-graves" else "averaging_factor")
    )
    radius = table.quantity("nose_radius", "m")
    if model == "sutton-graves":
        return physics.SuttonGraves(radius, table.quantity("coefficient", "", planet.name))
    return physics.DetraKempRiddell(radius, **table.given(averaging_factor=""))


def _entry(table: Section, *_: Any) -> physics.EntryFrame:
    table.allow(("frame", "latitude", "prime_meridian"))
    return physics.EntryFrame(
        inertial=table.choice("frame", ("relative", "inertial"), "relative") == "inertial",
        geocentric=table.choice("latitude", ("geodetic", "geocentric"), "geodetic") == "geocentric",
        **table.given(prime_meridian="rad"),
    )


def _wind(table: Section, files: Files, _: Any) -> physics.Wind:
    if "file" in table:
        profile = _profile(table, files)
        return physics.Wind(*profile.distinct(profile["east"], profile["north"]))
    table.allow(("altitude", "east", "north", "file"))
    speeds = {
        key: table.quantities(key, "m/s")
        if isinstance(table.raw(key), list)
        else table.quantity(key, "m/s")
        for key in ("east", "north")
        if key in table
    }
    tabulated = any(isinstance(value, list) for value in speeds.values())
    return physics.Wind(table.quantities("altitude", "m") if tabulated else [0.0, 1.0], **speeds)


def _density_modes(table: Section, files: Files, _: Any) -> physics.DensityModes:
    count, keys = table.raw("count", 4), ("count", "correlation_length")
    if "file" not in table:
        table.allow((*keys, "altitude", "sigma", "file"))
        rows = table.quantities("altitude", "m"), table.quantities("sigma", "")
    elif "correlation_length" in table:
        profile = _profile(table, files, *keys)
        rows = profile.distinct(profile["sigma"])
    else:
        return physics.DensityModes.from_profiles(*_profile(table, files, *keys).perturbed(), count)
    return physics.DensityModes.from_sigma(
        rows[0], rows[1], table.quantity("correlation_length", "m"), count
    )


def _aerodynamics(table: Section, *_: Any) -> physics.MachTable:
    table.allow(("mach", "drag_coefficient", "lift_coefficient", "lift_to_drag"))
    columns = {key: table.quantities(key, "") for key in table if key != "mach"}
    return physics.MachTable(table.quantities("mach", ""), **columns)


def _bank(table: Section, *_: Any) -> physics.BankSchedule:
    table.allow(("time", "angle", "roll_time"))
    return physics.BankSchedule(
        table.quantities("time", "s"),
        table.quantities("angle", "rad"),
        **table.given(roll_time="s"),
    )


def _parachute(table: Section) -> tuple[physics.Parachute, dict[str, Any]]:
    table.allow(("name", "direction", *parachute.TRIGGERS, *parachute.SETTINGS))
    with table.at():
        triggers = [key for key in table if key in parachute.TRIGGERS]
        if len(triggers) > 1:
            raise JaxuqError(f"A stage has one trigger, not {' and '.join(triggers)}.")
        rising = table.choice("direction", ("falling", "rising"), "falling") == "rising"
        stage = physics.Parachute(
            normal_form(table.text("name")), next(iter(triggers), None), rising
        )
    units = stage.input_units()
    keys = {f"{stage.name}_{key}": key for key in table if key not in ("name", "direction")}
    return stage, {name: read_input(table, key, units[name]) for name, key in keys.items()}


_PARTS = {
    "heating": _heating,
    "entry": _entry,
    "wind": _wind,
    "density_modes": _density_modes,
    "aerodynamics": _aerodynamics,
    "bank": _bank,
}


def read_dynamics(root: Section, files: Files) -> tuple[AbstractEntry, dict[str, Any]]:
    """The model, and the inputs that its parachutes' tables give."""
    name, planet = root.choice("model", _MODELS, "cartesian"), _planet(root.table("planet"))
    with root.at("atmosphere"):
        atmosphere = _atmosphere(root.table("atmosphere", {}), files, planet)
    parts: dict[str, Any] = {}
    for key in (key for key in _PARTS if key in root):
        with root.at(key):
            if key not in _MODELS[name].__dataclass_fields__:
                raise JaxuqError(f'The {name} model has no such part: use model = "cartesian".')
            parts[key] = _PARTS[key](root.table(key), files, planet)
    stages = [_parachute(table) for table in root.tables("parachutes")]
    model = _MODELS[name](planet, atmosphere, parachutes=[stage for stage, _ in stages], **parts)
    return model, {name: value for _, inputs in stages for name, value in inputs.items()}
