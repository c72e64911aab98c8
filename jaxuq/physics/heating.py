"""Convective heating at the stagnation point. Radiative heating is not modelled."""

import abc

import equinox as eqx
import jax.numpy as jnp

from jaxuq.dynamics import Scalar
from jaxuq.errors import check_number
from jaxuq.physics.atmosphere import AbstractAtmosphere


class AbstractHeating(eqx.Module):
    @abc.abstractmethod
    def heat_rate(
        self, density: Scalar, airspeed: Scalar, atmosphere: AbstractAtmosphere
    ) -> Scalar:
        """In W/m2, from the density in kg/m3 and the air speed in m/s."""


def _root(density: Scalar) -> Scalar:
    return jnp.sqrt(density + 1e-200)  # the slope stays finite in a vacuum


class DetraKempRiddell(AbstractHeating):
    """The correlation for Earth, without its wall-enthalpy term. `nose_radius` is in m."""

    nose_radius: float
    averaging_factor: float = 1.0

    def __check_init__(self) -> None:
        check_number("nose_radius", self.nose_radius, 0.0)
        check_number("averaging_factor", self.averaging_factor, 0.0)

    def heat_rate(
        self, density: Scalar, airspeed: Scalar, atmosphere: AbstractAtmosphere
    ) -> Scalar:
        surface = atmosphere.density(jnp.zeros(()))
        scale = (
            self.averaging_factor * 1.99876e8 * jnp.sqrt(0.3048 / self.nose_radius) / _root(surface)
        )
        return scale * _root(density) * (jnp.abs(airspeed) / 7924.8) ** 3.15
