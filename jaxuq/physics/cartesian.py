"""Flight in planet-fixed axes, with no singularity."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.dynamics import Named, Scalar
from jaxuq.physics import geodesy, variables
from jaxuq.physics.entry import Air, lift_gain
from jaxuq.physics.frames import AbstractGlobal
from jaxuq.physics.geodesy import Vector, combine, cross, dot, length
from jaxuq.physics.variables import POSITION, VECTORS, VELOCITY
from jaxuq.physics.weather import Wind

_WINDS = ("wind_east", "wind_north")


class AbstractForce(eqx.Module):
    """A further force. Subclass this, and write `acceleration`."""

    @abc.abstractmethod
    def acceleration(
        self, t: Scalar, position: Float[Array, "3"], velocity: Float[Array, "3"], s: Named
    ) -> Float[Array, "3"]:
        """In m/s2 and planet-fixed axes. `s` holds the inputs."""

    def input_units(self) -> dict[str, str]:
        """The SI unit of each input that the force adds."""
        return {}


def _vector(s: Named, names: tuple[str, ...]) -> Vector:
    return tuple(s[name] for name in names)


class Cartesian(AbstractGlobal):
    """Flight over a rotating ellipsoid with J2: over the poles, level, vertical, or from rest."""

    wind: Wind | None = eqx.field(default=None, kw_only=True)
    forces: tuple[AbstractForce, ...] = eqx.field(default=(), kw_only=True, converter=tuple)

    states: ClassVar[tuple[str, ...]] = VECTORS  # pyright: ignore[reportIncompatibleVariableOverride]

    def _up(self, s: Named) -> Vector:
        return geodesy.vertical(self.planet, _vector(s, POSITION))[0]

    def altitude(self, s: Named) -> Scalar:
        return geodesy.vertical(self.planet, _vector(s, POSITION))[1]

    def _through_air(self, s: Named) -> Vector:
        velocity = _vector(s, VELOCITY)
        if self.wind is None and not any(name in s for name in _WINDS):
            return velocity
        table = (0.0, 0.0) if self.wind is None else self.wind.curve.columns(self.altitude(s))
        eastward, northward = (
            part + s.get(name, 0.0) for part, name in zip(table, _WINDS, strict=True)
        )
        x, y, _ = _vector(s, POSITION)
        east = combine(
            (1 / jnp.sqrt(x * x + y * y + 1.0), (-y, x, 0.0))
        )  # fades a metre from a pole
        return combine((1.0, velocity), (-eastward, east), (-northward, cross(self._up(s), east)))

    def airspeed(self, s: Named) -> Scalar:
        return length(*self._through_air(s))

    def level_share(self, s: Named) -> Scalar:
        side = cross(self._through_air(s), self._up(s))
        return dot(side, side) / self.airspeed(s) ** 2

    def motion(self, t: Scalar, s: Named, air: Air) -> dict[str, Scalar]:
        planet, spin = self.planet, self.planet.rotation_rate
        position, velocity, flow = _vector(s, POSITION), _vector(s, VELOCITY), self._through_air(s)
        (x, y, z), per_square = position, 1 / dot(position, position)
        pull, oblate = (
            -planet.mu * per_square * jnp.sqrt(per_square),
            1.5 * planet.j2 * planet.radius**2 * per_square,
        )
        inward = pull * (1 + oblate * (1 - 5 * z * z * per_square))
        field = (
            (inward + spin**2) * x + 2 * spin * velocity[1],
            (inward + spin**2) * y - 2 * spin * velocity[0],
            (inward + 2 * pull * oblate) * z,
        )
        terms = [(1.0, field), (-air.drag, flow)]
        if air.lift is not None:
            right, lift = cross(flow, self._up(s)), air.lift * lift_gain(self.level_share(s))
            upright = lift if air.bank is None else lift * jnp.cos(air.bank)
            terms.append((upright / self.airspeed(s), cross(right, flow)))
            if air.bank is not None:
                terms.append((lift * jnp.sin(air.bank), right))
        for force in self.forces:
            terms.append(
                (1.0, tuple(force.acceleration(t, jnp.stack(position), jnp.stack(velocity), s)))
            )
        return dict(zip(VECTORS, (*velocity, *combine(*terms)), strict=True))

    def start(self, inputs: Named) -> Named:
        position, velocity = self.entry.vectors(self.planet, inputs)
        named = self.entry.named(self.planet, inputs)
        turns = {"_longitude": named["longitude"], "_heading": named["heading"]}
        return dict(zip(VECTORS, (*position, *velocity), strict=True)) | turns

    def remember(self, s: Named) -> Named:
        """Rough angles, from which the exact ones take their number of turns."""
        position, velocity = _vector(s, POSITION), _vector(s, VELOCITY)
        east = combine((1 / length(*position[:2]), (-position[1], position[0], 0.0)))
        eastward, northward = dot(velocity, east), dot(velocity, cross(self._up(s), east))
        return {
            "_longitude": geodesy.bearing(
                position[1], position[0], s["_longitude"], 1e-6, rough=True
            ),
            "_heading": geodesy.bearing(eastward, northward, s["_heading"], 1e-9, rough=True),
        }

    def place(self, s: Named) -> dict[str, Scalar]:
        position = _vector(s, POSITION)
        named = geodesy.to_named(
            self.planet, position, _vector(s, VELOCITY), s["_longitude"], s["_heading"]
        )
        ranges = self.ranges(s, named["longitude"], named["latitude"])
        return named | ranges | {"radius": length(*position), "airspeed": self.airspeed(s)}

    def scales(self, s: Named) -> Named:
        speed = 10 + length(*_vector(s, VELOCITY))
        return dict.fromkeys(POSITION, 1e4) | dict.fromkeys(VELOCITY, 0.3 * speed)  # pyright: ignore

    def input_units(self) -> dict[str, str]:
        units = super().input_units() | dict.fromkeys(_WINDS, "m/s")
        return units | {
            name: unit for force in self.forces for name, unit in force.input_units().items()
        }

    def bounds(self) -> Mapping[str, Any]:
        return {**super().bounds(), "speed": variables.NOT_NEGATIVE}
