"""Convective heating at the stagnation point. Radiative heating is not modelled."""

import abc

import equinox as eqx
import jax.numpy as jnp

from jaxuq.dynamics import Scalar
from jaxuq.errors import check_number, unknown
from jaxuq.physics.atmosphere import AbstractAtmosphere

# In SI units. Those of Venus and Titan are AMAT's.
_SUTTON_GRAVES = {"earth": 1.7415e-4, "mars": 1.9027e-4, "venus": 1.8960e-4, "titan": 1.7407e-4}
_SEA_LEVEL = 1.225  # kg/m3


class AbstractHeating(eqx.Module):
    @abc.abstractmethod
    def heat_rate(
        self, density: Scalar, airspeed: Scalar, atmosphere: AbstractAtmosphere
    ) -> Scalar:
        """In W/m2, from the density in kg/m3 and the air speed in m/s."""


def _root(density: Scalar) -> Scalar:
    return jnp.sqrt(density + 1e-200)  # the slope stays finite in a vacuum


class DetraKempRiddell(AbstractHeating):
    """The correlation for Earth, without its wall-enthalpy term. `nose_radius` is in m.

    Its reference is the density at sea level: the atmosphere's own, if that reaches down there and
    is within half of the standard's, and otherwise the standard's.
    """

    nose_radius: float
    averaging_factor: float = 1.0

    def __check_init__(self) -> None:
        check_number("nose_radius", self.nose_radius, 0.0)
        check_number("averaging_factor", self.averaging_factor, 0.0)

    def heat_rate(
        self, density: Scalar, airspeed: Scalar, atmosphere: AbstractAtmosphere
    ) -> Scalar:
        own = atmosphere.density(jnp.zeros(())) if atmosphere.floor <= 0 else _SEA_LEVEL
        surface = jnp.where(jnp.abs(own - _SEA_LEVEL) < 0.5 * _SEA_LEVEL, own, _SEA_LEVEL)
        scale = (
            self.averaging_factor * 1.99876e8 * jnp.sqrt(0.3048 / self.nose_radius) / _root(surface)
        )
        return scale * _root(density) * (jnp.abs(airspeed) / 7924.8) ** 3.15


class SuttonGraves(AbstractHeating):
    """Convective heating, k sqrt(density / nose_radius) speed^3.

    `nose_radius` is in m. `coefficient` is k in SI units, or the name of a planet.
    """

    nose_radius: float
    coefficient: float

    def __init__(self, nose_radius: float, coefficient: float | str) -> None:
        if isinstance(coefficient, str):
            if coefficient not in _SUTTON_GRAVES:
                raise unknown("planet", coefficient, _SUTTON_GRAVES)
            coefficient = _SUTTON_GRAVES[coefficient]
        check_number("nose_radius", nose_radius, 0.0)
        check_number("coefficient", coefficient, 0.0)
        self.nose_radius, self.coefficient = nose_radius, coefficient

    def heat_rate(
        self, density: Scalar, airspeed: Scalar, atmosphere: AbstractAtmosphere
    ) -> Scalar:
        return self.coefficient / jnp.sqrt(self.nose_radius) * _root(density) * airspeed**3
