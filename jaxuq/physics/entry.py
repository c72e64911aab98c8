"""What the entry models share: the vehicle's parameters, the air, and the loads."""

import abc
import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxuq.dynamics import AbstractDynamics, Named, Scalar
from jaxuq.errors import JaxuqError, UnknownNameError, concrete, unknown
from jaxuq.physics.atmosphere import AbstractAtmosphere
from jaxuq.physics.heating import AbstractHeating
from jaxuq.physics.planet import Planet

STATES = ("altitude", "longitude", "latitude", "speed", "flight_path_angle", "heading")
_BY_PARTS = ("mass", "reference_area", "drag_coefficient")
_PARAMETERS = {
    "ballistic_coefficient": "kg/m^2",
    "mass": "kg",
    "reference_area": "m^2",
    "drag_coefficient": "",
    "density_scale": "",
    "lift_to_drag": "",
    "lift_area_per_mass": "m^2/kg",
    "bank_angle": "rad",
}
UNITS = _PARAMETERS | {
    **dict.fromkeys(STATES, "rad"),
    **dict.fromkeys(("altitude", "downrange", "crossrange"), "m"),
    "speed": "m/s",
    "time": "s",
    "dynamic_pressure": "Pa",
    "mach": "",
    "deceleration": "m/s^2",
    "heat_rate": "W/m^2",
    "heat_load": "J/m^2",
}
POSITIVE = (1e-300, math.inf)
NOT_NEGATIVE = (0.0, math.inf)
_QUARTER_TURN = (-math.pi / 2 - 1e-12, math.pi / 2 + 1e-12)


class Air(NamedTuple):
    """The air's effect. Drag and lift are accelerations divided by the air speed, in 1/s."""

    density: Scalar
    drag: Scalar
    lift: Scalar | None
    bank: Scalar | None


def lift_gain(cosine_squared: Scalar) -> Scalar:
    """1 / cos(flight-path angle), which makes the lift's direction a unit vector.

    Within a degree of vertical its Taylor polynomial takes over, so that lift fades out smoothly.
    """
    edge = math.sin(math.radians(1.0)) ** 2
    w = cosine_squared * (1 / edge)
    inside = (15 + w * (3 * w - 10)) * (1 / (8 * math.sqrt(edge)))
    return jnp.where(w < 1, inside, 1 / jnp.sqrt(jnp.where(w < 1, 1.0, cosine_squared)))


class AbstractEntry(AbstractDynamics):
    """A point mass in an atmosphere."""

    planet: Planet
    atmosphere: AbstractAtmosphere
    heating: AbstractHeating | None = eqx.field(default=None, kw_only=True)

    entry_states: ClassVar[tuple[str, ...]] = STATES

    @abc.abstractmethod
    def airspeed(self, s: Named) -> Scalar: ...

    @abc.abstractmethod
    def motion(self, t: Scalar, s: Named, air: Air) -> dict[str, Scalar]:
        """The rates of the states."""

    @abc.abstractmethod
    def place(self, s: Named) -> dict[str, Scalar]:
        """The outputs that say where the vehicle is and how it moves."""

    def air(self, t: Scalar, s: Named) -> Air:
        density = self.atmosphere.density(self.altitude(s))  # pyright: ignore[reportArgumentType]
        if "density_scale" in s:
            density = density * s["density_scale"]
        if "ballistic_coefficient" in s:
            area_per_mass = 1 / s["ballistic_coefficient"]
        else:
            area_per_mass = s["drag_coefficient"] * s["reference_area"] / s["mass"]
        lift = (
            s["lift_to_drag"] * area_per_mass
            if "lift_to_drag" in s
            else s.get("lift_area_per_mass")
        )
        flow = 0.5 * density * self.airspeed(s)
        return Air(
            density,
            flow * area_per_mass,
            None if lift is None else flow * lift,
            s.get("bank_angle"),
        )

    def rates(self, t: Scalar, s: Named) -> Named:
        air = self.air(t, s)
        rates = self.motion(t, s, air)
        if self.heating is not None:
            rates["heat_load"] = self.heating.heat_rate(
                air.density, self.airspeed(s), self.atmosphere
            )
        return rates

    def outputs(self, t: Scalar, s: Named) -> Named:
        air, speed = self.air(t, s), self.airspeed(s)
        force = air.drag
        if air.lift is not None:
            level = self.level_share(s)
            force = jnp.sqrt(air.drag**2 + air.lift**2 * level * lift_gain(level) ** 2 + 1e-200)
        values = self.place(s) | {
            "dynamic_pressure": 0.5 * air.density * speed**2,
            "deceleration": force * speed,
        }
        if (sound := self.atmosphere.speed_of_sound(self.altitude(s))) is not None:  # pyright: ignore
            values["mach"] = speed / sound
        if self.heating is not None:
            values["heat_rate"] = self.heating.heat_rate(air.density, speed, self.atmosphere)
        return values

    def level_share(self, s: Named) -> Scalar:
        """The squared cosine of the air velocity's angle to the horizon."""
        return jnp.cos(s["flight_path_angle"]) ** 2

    @property
    def peaks(self) -> tuple[str, ...]:
        return ("deceleration", "dynamic_pressure", *(("heat_rate",) if self.heating else ()))

    @property
    def integrals(self) -> tuple[str, ...]:
        return ("heat_load",) if self.heating else ()

    @property
    def sizes(self) -> Mapping[str, float]:
        ground = 1e4 / (concrete(self.planet.radius) or 6e6)
        return dict(zip(STATES, (1e4, ground, ground, 1e3, 1.0, 1.0), strict=True))

    def scales(self, s: Named) -> Named:
        ground = 1e5 / self.planet.radius
        scales = (1e4, ground, ground, 10 + jnp.abs(s["speed"]), 0.1, 1.0)
        return {
            name: scale for name, scale in zip(STATES, scales, strict=True) if name in self.states
        }  # pyright: ignore

    def input_units(self) -> dict[str, str]:
        """The SI unit of each input that this model takes."""
        return {name: UNITS[name] for name in self.entry_states} | _PARAMETERS

    def bounds(self) -> Mapping[str, tuple[float, float]]:
        return {
            **dict.fromkeys(("ballistic_coefficient", "mass", "reference_area", "speed"), POSITIVE),
            **dict.fromkeys(("drag_coefficient", "density_scale"), NOT_NEGATIVE),
            **dict.fromkeys(("latitude", "flight_path_angle"), _QUARTER_TURN),
        }

    def check(self, inputs: Collection[str]) -> None:
        known = self.input_units()
        for name in inputs:
            if name not in known:
                raise unknown(f"input of the {type(self).__name__.lower()} model", name, known)
        if missing := [name for name in self.entry_states if name not in inputs]:
            raise UnknownNameError(f"Missing from inputs: {', '.join(missing)}.")
        parts = [name for name in _BY_PARTS if name in inputs]
        if len(parts) != (0 if "ballistic_coefficient" in inputs else 3):
            raise JaxuqError(
                "The inputs need either ballistic_coefficient, or all of mass, reference_area and "
                f"drag_coefficient. Of the latter they have: {', '.join(parts) or 'none'}."
            )
        if "lift_to_drag" in inputs and "lift_area_per_mass" in inputs:
            raise JaxuqError("Give lift_to_drag or lift_area_per_mass, not both.")

    def describe(self) -> dict[str, Any]:
        absent = {}
        if self.heating is None:
            names = ("heat_rate", "heat_load", "peak_heat_rate")
            absent |= dict.fromkeys(
                names, "add a [heating] table to the scenario, or heating= to the model"
            )
        if (
            eqx.filter_eval_shape(self.atmosphere.speed_of_sound, jax.ShapeDtypeStruct((), float))
            is None
        ):
            absent["mach"] = "give the atmosphere a speed_of_sound, or its table a temperature"
        return {
            "states": self.entry_states,
            "units": UNITS
            | self.input_units()
            | {f"peak_{name}": UNITS[name] for name in self.peaks},
            "absent": absent,
            "radius": concrete(self.planet.radius),
            "flattening": concrete(self.planet.flattening) or 0.0,
            "body": self.planet.name,
        }


def entry_point(nominal: Named) -> dict[str, Scalar]:
    """The constants that `ranges` needs."""
    return {f"entry_{name}": nominal[name] for name in ("longitude", "latitude", "heading")}


def ranges(s: Named, longitude: Scalar, latitude: Scalar, radius: Any) -> dict[str, Scalar]:
    """Distances from the nominal entry point, along and to the right of its heading's great circle."""
    turn, start, heading = longitude - s["entry_longitude"], s["entry_latitude"], s["entry_heading"]
    outward = jnp.cos(latitude) * jnp.cos(turn)
    up = jnp.cos(start) * outward + jnp.sin(start) * jnp.sin(latitude)
    north = jnp.cos(start) * jnp.sin(latitude) - jnp.sin(start) * outward
    east = jnp.cos(latitude) * jnp.sin(turn)
    ahead = north * jnp.cos(heading) + east * jnp.sin(heading)
    right = east * jnp.cos(heading) - north * jnp.sin(heading)
    return {"downrange": radius * jnp.arctan2(ahead, up), "crossrange": radius * jnp.arcsin(right)}
