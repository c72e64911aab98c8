"""Flat maps of part of a planet, which are right across the date line and at the poles."""

from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from jaxuq.errors import JaxuqError

Column = Float[np.ndarray, " point"]


def _unit(longitude: Any, latitude: Any) -> Float[np.ndarray, "3 point"]:
    level = np.cos(latitude)
    return np.array([level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)])


def _axes(points: Float[np.ndarray, "3 point"]) -> Float[np.ndarray, "3 3"]:
    """East, north and up at the points' mean."""
    x, y, z = points.mean(axis=1)
    longitude = np.arctan2(y, x)
    up, east = _unit(longitude, np.arctan2(z, np.hypot(x, y))), _unit(longitude + np.pi / 2, 0.0)
    return np.array([east, np.cross(up, east), up])


class Plane:
    """Two outputs, taken as they are."""

    def forward(self, x: Any, y: Any) -> Float[np.ndarray, "2 point"]:
        return np.array([x, y])

    def inverse(self, x: Any, y: Any) -> Float[np.ndarray, "2 point"]:
        return np.array([x, y])


class EqualArea(Plane):
    """Lambert's azimuthal map about the middle of some points, in m east and north.

    The ellipsoid is first taken to the sphere of the same area.
    """

    def __init__(
        self, longitude: Column, latitude: Column, radius: float, flattening: float
    ) -> None:
        self.squared = flattening * (2 - flattening)  # the eccentricity, squared
        self.radius, self.near = radius * (1 - self.squared / 6), float(np.median(longitude))
        self.axes = _axes(_unit(longitude, latitude))

    def _lag(self, latitude: Any) -> Any:
        return self.squared / 3 * np.sin(2 * latitude)

    def forward(self, x: Any, y: Any) -> Float[np.ndarray, "2 point"]:
        east, north, up = np.tensordot(self.axes, _unit(x, y - self._lag(y)), 1)
        return self.radius * np.sqrt(2 / np.maximum(1 + up, 1e-12)) * np.array([east, north])

    def inverse(self, x: Any, y: Any) -> Float[np.ndarray, "2 point"]:
        """Longitudes run on continuously along the points, from near those of the flights."""
        square = np.minimum((x**2 + y**2) / self.radius**2, 4.0)
        shrink = np.sqrt(1 - square / 4) / self.radius
        a, b, c = self.axes.T @ np.array([x * shrink, y * shrink, 1 - square / 2])
        longitude, latitude = np.unwrap(np.arctan2(b, a)), np.arctan2(c, np.hypot(a, b))
        longitude += 2 * np.pi * np.round((self.near - longitude.mean()) / (2 * np.pi))
        geodetic = latitude
        for _ in range(6):
            geodetic = latitude + self._lag(geodetic)
        return np.array([longitude, geodetic])


def inside_polygon(corners: Any, on_sphere: bool) -> Any:
    """A test of points, by their two coordinates. On a sphere the sides are great circles."""
    try:
        x, y = np.array(corners, float).T
    except (TypeError, ValueError):
        x = y = np.empty(0)
    if x.ndim != 1 or len(x) < 3 or not np.isfinite([x, y]).all():
        raise JaxuqError(
            "A polygon is a list of three or more (longitude, latitude) pairs, in radians."
        )
    if on_sphere and np.abs(y).max() > np.pi / 2 + 1e-9:
        raise JaxuqError(
            "A polygon's latitude is beyond a pole: give (longitude, latitude) in radians."
        )
    axes = _axes(_unit(x, y))

    def flat(x: Column, y: Column) -> Float[np.ndarray, "2 point"]:
        if not on_sphere:
            return np.array([x, y])
        east, north, up = axes @ _unit(x, y)  # the gnomonic map keeps great circles straight
        return np.array([east, north]) / np.where(up > 1e-3, up, np.nan)

    outline = flat(x, y).T
    if not np.isfinite(outline).all() or not shapely.Polygon(outline).is_valid:
        raise JaxuqError("The polygon must lie within a hemisphere, and its sides must not cross.")
    polygon = shapely.Polygon(outline)
    return lambda columns: shapely.contains_xy(polygon, *flat(*columns))
