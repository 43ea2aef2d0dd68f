"""The map from a user's coordinates to the model's. Degrees become kilometres, and areas are kept."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from numpyro_levy._checks import require

EARTH_RADIUS = 6371.0
# Behrmann's cylinder is true to shape at 30 degrees of latitude.
PARALLEL = np.cos(np.radians(30.0))
LONGITUDE = {"lon", "long", "lng", "longitude", "longitud", "decimallongitude"}
LATITUDE = {"lat", "latitude", "latitud", "decimallatitude"}


class Chart(NamedTuple):
    origin: np.ndarray
    # The column of the longitude, or None for planar coordinates.
    longitude: int | None
    # Lambert's azimuthal projection serves up to a hemisphere, and a cylinder beyond.
    is_cylinder: bool = False

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self.longitude is None:
            return points - self.origin
        east = np.radians(points[..., self.longitude] - self.origin[self.longitude])
        north, centre = (np.radians(x[..., 1 - self.longitude]) for x in (points, self.origin))
        if self.is_cylinder:
            east = np.where(
                np.abs(east) > np.pi + 1e-12, (east + np.pi) % (2 * np.pi) - np.pi, east
            )
            return EARTH_RADIUS * np.stack([east * PARALLEL, np.sin(north) / PARALLEL], -1)
        near = np.sin(centre) * np.sin(north) + np.cos(centre) * np.cos(north) * np.cos(east)
        up = np.cos(centre) * np.sin(north) - np.sin(centre) * np.cos(north) * np.cos(east)
        stretch = EARTH_RADIUS * np.sqrt(2 / (1 + near))
        return np.stack([stretch * np.cos(north) * np.sin(east), stretch * up], -1)

    def back(self, points: np.ndarray) -> np.ndarray:
        if self.longitude is None:
            return points + self.origin
        (x, y), centre = np.moveaxis(points, -1, 0), np.radians(self.origin[1 - self.longitude])
        if self.is_cylinder:
            east = x / EARTH_RADIUS / PARALLEL
            north = np.arcsin(np.clip(y / EARTH_RADIUS * PARALLEL, -1, 1))
        else:
            reach = np.maximum(np.hypot(x, y), 1e-12)
            angle = 2 * np.arcsin(np.minimum(reach / (2 * EARTH_RADIUS), 1))
            sine, cosine = np.sin(angle), np.cos(angle)
            north = np.arcsin(cosine * np.sin(centre) + y / reach * sine * np.cos(centre))
            east = np.arctan2(x * sine, reach * np.cos(centre) * cosine - y * np.sin(centre) * sine)
        both = [self.origin[self.longitude] + np.degrees(east), np.degrees(north)]
        return np.stack(both[:: 1 - 2 * self.longitude], -1)

    @classmethod
    def around(cls, points: np.ndarray, longitude: int, box: np.ndarray | None) -> "Chart":
        """The projection for points in degrees, and for the corners of their window if they have one."""
        origin = points.mean(0)
        origin[longitude] = np.angle(np.exp(1j * np.radians(points[:, longitude])).mean(), deg=True)
        chart = cls(origin, longitude)
        if box is not None:
            points = np.stack(np.meshgrid(*np.linspace(box[0], box[1], 9).T), -1).reshape(-1, 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            if (np.hypot(*chart(points).T) < 1.5 * EARTH_RADIUS).all():
                return chart
        middle = (points.min(0) + points.max(0)) / 2
        return cls(middle, longitude, is_cylinder=True)


def _words(name: Any) -> set[str]:
    """Those of pickup_latitude, Latitude (deg), startLat and LAT1."""
    return {x.lower() for x in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))}


def _says(name: Any, words: set[str], ending: str) -> bool:
    return any(x in words or x.endswith(ending) for x in _words(name))


def longitude_among(points: np.ndarray, names: list[Any], degrees: bool | None) -> int | None:
    """Which column is the longitude, if the points are to be projected."""
    if points.ndim == 1 or degrees is False:
        return None
    is_east = [_says(name, LONGITUDE, "longitude") for name in names]
    is_north = [_says(name, LATITUDE, "latitude") for name in names]
    column = int(is_east[1] + is_north[0] > is_east[0] + is_north[1])
    north, is_named = points[:, 1 - column], is_east != is_north
    if degrees:
        require(
            np.abs(north) <= 90, "latitude", north, "give the longitude first, and both in degrees."
        )
        if not is_named and names != ["x", "y"] and np.abs(points).max() <= 90:
            warnings.warn(
                f"{names[0]!r} was taken for the longitude, and {names[1]!r} for the latitude. If "
                "they are the other way round, swap the columns.",
                stacklevel=4,
            )
        return column
    is_possible = np.abs(north).max() <= 90 and np.abs(points).max() <= 360
    is_patch = np.abs(north).min() > max(20, np.ptp(north)) and np.any(points * 100 % 1 > 1e-6)
    if is_possible and (is_named or is_patch):
        warnings.warn(
            f"The columns {names} look like degrees, which as planar coordinates stretch the map "
            f"{1 / np.cos(np.radians(north.mean())):.2g}-fold from east to west. Pass degrees=True to "
            "project them.",
            stacklevel=4,
        )
    return None
