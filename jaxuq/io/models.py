"""A scenario's physics."""

from jaxuq import physics
from jaxuq.io.section import Section
from jaxuq.physics.entry import AbstractEntry

_MODELS = {"planar": physics.Planar, "spherical": physics.Spherical}
TABLES = ("model", "planet", "atmosphere", "heating")


def _planet(table: Section) -> physics.Planet:
    constants = {
        "mu": "m^3/s^2",
        "radius": "m",
        "flattening": "",
        "j2": "",
        "rotation_rate": "rad/s",
    }
    with table.allow(("name", *constants)).at():
        return physics.Planet.named(table.text("name").strip(), **table.given(**constants))


def _atmosphere(table: Section) -> physics.AbstractAtmosphere:
    table.allow(("model", "surface_density", "scale_height", "speed_of_sound"))
    model = table.choice("model", ("exponential", "ussa76", "msl-fit"))
    if model == "exponential":
        with table.at():
            return physics.ExponentialAtmosphere(
                table.quantity("surface_density", "kg/m^3"),
                table.quantity("scale_height", "m"),
                table.quantity("speed_of_sound", "m/s", None),
            )
    table.allow(("model",))
    return physics.StandardAtmosphere1976() if model == "ussa76" else physics.MarsFitAtmosphere()


def _heating(table: Section) -> physics.AbstractHeating:
    table.allow(("model", "nose_radius", "averaging_factor")).choice(
        "model", ("detra-kemp-riddell",)
    )
    with table.at():
        return physics.DetraKempRiddell(
            table.quantity("nose_radius", "m"), **table.given(averaging_factor="")
        )


def read_dynamics(root: Section) -> AbstractEntry:
    return _MODELS[root.choice("model", _MODELS)](
        _planet(root.table("planet")),
        _atmosphere(root.table("atmosphere")),
        heating=_heating(root.table("heating")) if "heating" in root else None,
    )
