"""The forms in which an entry state can be given, for models that fly over a whole planet."""

from collections.abc import Collection

import equinox as eqx
import jax.numpy as jnp

from jaxuq.dynamics import Named, Scalar
from jaxuq.errors import JaxuqError, check_number
from jaxuq.physics import geodesy
from jaxuq.physics.entry import AbstractEntry
from jaxuq.physics.geodesy import Vector
from jaxuq.physics.planet import Planet
from jaxuq.physics.variables import POSITION, STATES, UNITS, VECTORS, VELOCITY

_FORMS = (*STATES, "radius", *VECTORS)


class EntryFrame(eqx.Module):
    """How to read the inputs that give the entry state. Outputs are always relative and geodetic.

    If `inertial`, the velocity includes the planet's turning. If `geocentric`, the latitude, the
    altitude and the horizon go by the line to the planet's centre. For a position and velocity,
    z is the spin axis, and the prime meridian lies `prime_meridian` rad east of x at entry.
    """

    inertial: bool = eqx.field(static=True, default=False)
    geocentric: bool = eqx.field(static=True, default=False)
    prime_meridian: float = 0.0

    def __check_init__(self) -> None:
        check_number("prime_meridian", self.prime_meridian)

    def vectors(self, planet: Planet, inputs: Named) -> tuple[Vector, Vector]:
        """Position and relative velocity, in planet-fixed axes."""
        if POSITION[0] in inputs:
            sine, cosine = jnp.sin(self.prime_meridian), jnp.cos(self.prime_meridian)
            given = ([inputs[name] for name in names] for names in (POSITION, VELOCITY))
            position, velocity = (
                (cosine * x + sine * y, cosine * y - sine * x, z) for x, y, z in given
            )
        else:
            position, velocity = geodesy.to_vectors(planet, inputs, self.geocentric)
        if self.inertial:
            velocity = geodesy.combine(
                (1.0, velocity), (planet.rotation_rate, (position[1], -position[0], 0.0))
            )
        return position, velocity

    def named(self, planet: Planet, inputs: Named) -> dict[str, Scalar]:
        """The named states."""
        if "altitude" in inputs and not (self.inertial or self.geocentric):
            return {name: inputs[name] for name in STATES}
        near = (inputs.get(name, 0.0) for name in ("longitude", "heading"))
        return geodesy.to_named(planet, *self.vectors(planet, inputs), *near)


class AbstractGlobal(AbstractEntry):
    entry: EntryFrame = eqx.field(default_factory=EntryFrame, kw_only=True)

    def input_units(self) -> dict[str, str]:
        return super().input_units() | {name: UNITS[name] for name in _FORMS}

    def required(self, inputs: Collection[str]) -> tuple[str, ...]:
        needed = STATES if "radius" not in inputs else ("radius", *STATES[1:])
        if any(name in inputs for name in VECTORS):
            needed = VECTORS
        if extra := [name for name in _FORMS if name in inputs and name not in needed]:
            raise JaxuqError(
                f"The entry state is given by {', '.join(needed)}: drop {', '.join(extra)}."
            )
        return needed

    def constants(self, nominal: Named) -> Named:
        return {f"nominal_{name}": nominal[name] for name in _FORMS if name in nominal}

    def ranges(self, s: Named, longitude: Scalar, latitude: Scalar) -> dict[str, Scalar]:
        nominal = {name: s[f"nominal_{name}"] for name in _FORMS if f"nominal_{name}" in s}
        return geodesy.ranges(
            self.planet, self.entry.named(self.planet, nominal), longitude, latitude
        )
