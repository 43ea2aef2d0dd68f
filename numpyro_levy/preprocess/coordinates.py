"""What coordinates mean, and the map from them to a model's plane. Degrees become kilometres."""

import json
import os
import re
from typing import Any, NamedTuple

import numpy as np

from numpyro_levy._checks import require
from numpyro_levy._files import optional
from numpyro_levy._messages import note, option
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.files.maps import (
    DEGREES,
    GEO_JSON_TYPES,
    from_geo_frame,
    from_geo_json,
    is_in_degrees,
)
from numpyro_levy.files.reader import read_table

EARTH_RADIUS = 6371.0
LONGITUDE = {"lon", "long", "lng", "longitude", "longitud", "decimallongitude"}
LATITUDE = {"lat", "latitude", "latitud", "decimallatitude"}


def as_map(source: Any) -> Any:
    """A table with attrs["crs"], from a map's file, GeoJSON or GeoPandas. Anything else as it is."""
    if hasattr(source, "to_crs"):
        return from_geo_frame(source)
    if isinstance(source, str) and source.lstrip().startswith("{"):
        source = json.loads(source)
    if isinstance(source, str | os.PathLike):
        return read_table(source)
    if not hasattr(source, "wkb"):
        source = getattr(source, "__geo_interface__", source)
    is_geo_json = isinstance(source, dict) and str(source.get("type")) in GEO_JSON_TYPES
    return from_geo_json(source) if is_geo_json else to_pandas(source)


def crs_of(table: Any) -> str | None:
    return getattr(table, "attrs", {}).get("crs")


def converted(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Rows of (x, y). Where either system is unknown, they are taken to be the same."""
    if source is None or target is None or source == target:
        return points
    transformer = optional("pyproj", "geometry").Transformer.from_crs(
        source, target, always_xy=True
    )
    return np.stack(transformer.transform(points[..., 0], points[..., 1]), -1)


def _says(name: Any, words: set[str], ending: str) -> bool:
    """The words are those of pickup_latitude, Latitude (deg), startLat and LAT1."""
    parts = map(str.lower, re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name)))
    return any(x in words or x.endswith(ending) for x in parts)


def system_of(
    points: np.ndarray, names: list[Any], crs: str | None, degrees: bool | None
) -> tuple[str | None, int | None]:
    """The reference system, and the column of the longitude if it is geographic.

    The user, the source or the columns' names say so. Nothing is guessed from the values.
    """
    if points.ndim == 1:
        return None, None
    is_east = [_says(name, LONGITUDE, "longitude") for name in names]
    is_north = [_says(name, LATITUDE, "latitude") for name in names]
    longitude = int(is_east[1] + is_north[0] > is_east[0] + is_north[1])
    if degrees is None and crs is None:
        degrees = is_east[longitude] and is_north[1 - longitude] or None
    if not (is_in_degrees(crs) if degrees is None else degrees):
        if degrees is None and crs is None:
            cure = f"If they are longitude and latitude, pass {option('degrees', True)}."
            note("The coordinates are taken as planar.", cure, warns=False)
        return None if is_in_degrees(crs) else crs, None
    north = points[:, 1 - longitude]
    cure = f"give the longitude first and both in degrees, or pass {option('degrees', False)}."
    require(np.abs(north) <= 90, "latitude", north, cure)
    note(
        "The coordinates are degrees, with the longitude "
        f"{('first', 'second')[longitude]}. The map is projected to equal areas.",
        warns=False,
    )
    return crs if is_in_degrees(crs) else DEGREES, longitude


def mean_longitude(longitudes: np.ndarray) -> float:
    return float(np.angle(np.exp(1j * np.radians(longitudes)).mean(), deg=True))


def unwrapped(shapes: Any, centre: float, column: int = 0) -> Any:
    """With the longitudes within 180° of the centre, so that a shape across the date line is whole."""

    def turned(corners: np.ndarray) -> np.ndarray:
        turns = np.round((corners[:, column] - centre) / 360)
        return corners - 360 * np.outer(turns, np.eye(2)[column])

    return optional("shapely", "geometry").transform(shapes, turned)


class Chart(NamedTuple):
    origin: np.ndarray
    # The column of the longitude, or None for planar coordinates.
    longitude: int | None
    # Lambert's azimuthal projection serves up to a hemisphere, and Behrmann's cylinder beyond.
    is_cylinder: bool = False

    def _in_order(self, points: np.ndarray) -> np.ndarray:
        return points[..., ::-1] if self.longitude else points

    def _projected(self, points: np.ndarray, inverse: bool) -> np.ndarray:
        east, north = self._in_order(self.origin)
        shape = (
            {"proj": "cea", "lat_ts": 30} if self.is_cylinder else {"proj": "laea", "lat_0": north}
        )
        projection = optional("pyproj", "geometry").Proj(
            lon_0=east, R=1000 * EARTH_RADIUS, units="km", **shape
        )
        return np.stack(projection(points[..., 0], points[..., 1], inverse=inverse), -1)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self.longitude is None:
            return points - self.origin
        return self._projected(self._in_order(points), inverse=False)

    def back(self, points: np.ndarray) -> np.ndarray:
        if self.longitude is None:
            return points + self.origin
        return self._in_order(self._projected(np.asarray(points, float), inverse=True))

    @classmethod
    def around(cls, points: np.ndarray, longitude: int, box: np.ndarray | None) -> "Chart":
        """The projection for points in degrees, and for the corners of their window if they have one."""
        origin = points.mean(0)
        origin[longitude] = mean_longitude(points[:, longitude])
        chart = cls(origin, longitude)
        if box is not None:
            points = np.stack(np.meshgrid(*np.linspace(box[0], box[1], 9).T), -1).reshape(-1, 2)
        if (np.hypot(*chart(points).T) < 1.5 * EARTH_RADIUS).all():
            return chart
        return cls((points.min(0) + points.max(0)) / 2, longitude, is_cylinder=True)
