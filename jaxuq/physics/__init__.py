"""Planets, atmospheres, aerodynamics, heating and entry dynamics, as Equinox modules."""

from jaxuq.physics.atmosphere import (
    AbstractAtmosphere,
    ExponentialAtmosphere,
    MarsFitAtmosphere,
    StandardAtmosphere1976,
)
from jaxuq.physics.heating import AbstractHeating, DetraKempRiddell
from jaxuq.physics.planar import Planar
from jaxuq.physics.planet import Planet
from jaxuq.physics.spherical import Spherical

__all__ = [
    "AbstractAtmosphere",
    "AbstractHeating",
    "DetraKempRiddell",
    "ExponentialAtmosphere",
    "MarsFitAtmosphere",
    "Planar",
    "Planet",
    "Spherical",
    "StandardAtmosphere1976",
]
