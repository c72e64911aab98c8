"""Each planet's default atmosphere: a few temperatures, and hydrostatic balance between them."""

from typing import NamedTuple

import numpy as np

from jaxuq.errors import JaxuqError
from jaxuq.physics.atmosphere import AbstractAtmosphere, StandardAtmosphere1976, TabulatedAtmosphere
from jaxuq.physics.planet import Planet
from jaxuq.physics.standard import running_integral


class _Air(NamedTuple):
    pressure: float  # Pa, at altitude zero
    gas_constant: float  # J/(kg K)
    specific_heat_ratio: float
    temperatures: dict[int, int]  # K by km; aloft, as if the gas were that of the surface


# Venus up to 90 km is the Venus International Reference Atmosphere, as NASA's Venus-GRAM has it.
# The other temperatures are chosen so that the density follows the average profile of NASA's GRAM.
_AIRS = {
    "mars": _Air(548.0, 191.2, 1.33, {
        0: 218, 5: 201, 20: 175, 32: 157, 47: 148, 60: 182, 72: 133, 88: 110, 105: 117, 125: 187,
    }),
    "venus": _Air(92.1e5, 191.4, 1.29, {
        0: 735, 20: 581, 40: 418, 50: 350, 60: 263, 70: 230, 80: 197, 90: 169, 98: 172, 112: 144,
        125: 142, 135: 171, 145: 219, 160: 443, 200: 1590, 250: 2936,
    }),
    "titan": _Air(1.465e5, 290.0, 1.4, {
        0: 93, 15: 80, 42: 72, 60: 79, 74: 118, 100: 147, 180: 173, 300: 184, 400: 172, 560: 138,
        800: 173, 1300: 193, 2200: 299,
    }),
}  # fmt: skip
_ROWS, _STEPS = 6, 32  # between two temperatures; of the integral, between two rows


def default_atmosphere(body: str) -> AbstractAtmosphere:
    """The 1976 standard for Earth. For another planet, an engineering model of its mean air."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    if body == "earth":
        return StandardAtmosphere1976()
    if body not in _AIRS:
        raise JaxuqError(f"Only earth, {', '.join(_AIRS)} have a default atmosphere: give one.")
    air, planet = _AIRS[body], Planet.named(body)
    nodes, gas = 1e3 * np.array(list(air.temperatures)), air.gas_constant
    steps = np.linspace(0, len(nodes) - 1, (len(nodes) - 1) * _ROWS * _STEPS + 1)
    h = np.interp(steps, np.arange(len(nodes)), nodes)
    temperature = PchipInterpolator(nodes, list(air.temperatures.values()))(h)
    fall = running_integral(planet.mu / (planet.radius + h) ** 2 / (gas * temperature), h)
    density = air.pressure * np.exp(np.interp(0, h, fall) - fall) / (gas * temperature)
    sound = np.sqrt(air.specific_heat_ratio * gas * temperature)
    note = f"The atmosphere is an engineering model of the mean air of {body.title()}."
    return TabulatedAtmosphere(
        h[::_STEPS], density[::_STEPS], speed_of_sound=sound[::_STEPS], notes=[note]
    )
