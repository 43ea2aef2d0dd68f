"""Points and their region, in the model's coordinates."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_levy._arrays import as_column
from numpyro_levy._checks import bounds, finite_data, parameter, require
from numpyro_levy.fields.window import as_polygon
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.field.model import default_model

EARTH_RADIUS = 6371.0
# Float32 resolves a box up to this many of its sides from the origin. One further out is moved there.
MAX_OFFSET = 100
LONGITUDE, LATITUDE = (
    r"(?i)(decimal)?_?(lon|long|lng|longitude)(_\w+)?",
    r"(?i)(decimal)?_?(lat|latitude)(_\w+)?",
)


class Chart(NamedTuple):
    """The map from the user's coordinates to the model's."""

    origin: np.ndarray
    # The column of the longitude, or None for planar coordinates.
    longitude: int | None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Degrees become kilometres, by Lambert's azimuthal projection, which keeps areas."""
        if self.longitude is None:
            return points - self.origin
        east = np.radians(points[..., self.longitude] - self.origin[self.longitude])
        north, centre = (np.radians(x[..., 1 - self.longitude]) for x in (points, self.origin))
        near = np.sin(centre) * np.sin(north) + np.cos(centre) * np.cos(north) * np.cos(east)
        up = np.cos(centre) * np.sin(north) - np.sin(centre) * np.cos(north) * np.cos(east)
        stretch = EARTH_RADIUS * np.sqrt(2 / (1 + near))
        return np.stack([stretch * np.cos(north) * np.sin(east), stretch * up], -1)

    def back(self, points: np.ndarray) -> np.ndarray:
        if self.longitude is None:
            return points + self.origin
        (x, y), centre = np.moveaxis(points, -1, 0), np.radians(self.origin[1 - self.longitude])
        reach = np.maximum(np.hypot(x, y), 1e-12)
        angle = 2 * np.arcsin(np.minimum(reach / (2 * EARTH_RADIUS), 1))
        north = np.arcsin(
            np.cos(angle) * np.sin(centre) + y / reach * np.sin(angle) * np.cos(centre)
        )
        east = np.arctan2(
            x * np.sin(angle),
            reach * np.cos(centre) * np.cos(angle) - y * np.sin(centre) * np.sin(angle),
        )
        both = [self.origin[self.longitude] + np.degrees(east), np.degrees(north)]
        return np.stack(both[:: 1 - 2 * self.longitude], -1)


class Pattern(NamedTuple):
    """The points and their region in the model's coordinates: all that a fit's file needs."""

    points: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mass: float
    # The region in Shapely's text form, or None for the whole box.
    region: str | None
    names: list[Any]
    origin: np.ndarray
    longitude: int | None
    # A script may bring a model of its own, with the same arguments.
    model: Callable[..., None] = default_model

    def polygon(self) -> Any:
        if self.region is None:
            return None
        import shapely

        return shapely.from_wkt(self.region)

    def arguments(self) -> tuple:
        return (self.points, self.low[()], self.high[()], self.mass, self.polygon())


def _longitude(points: np.ndarray, names: list[Any], degrees: bool | None) -> int | None:
    """Which column is the longitude, if the points are to be projected."""
    if points.ndim == 1 or degrees is False:
        return None
    is_named = [re.fullmatch(x, str(n).strip()) for x in (LONGITUDE, LATITUDE) for n in names]
    column = int(bool(is_named[1] or is_named[2]))
    north = points[:, 1 - column]
    if degrees:
        require(
            np.abs(north) <= 90, "latitude", north, "give the longitude first, and both in degrees."
        )
        return column
    is_possible = np.abs(north).max() <= 90 and np.abs(points).max() <= 360
    is_patch = np.abs(north).min() > max(20, np.ptp(north)) and np.any(points * 100 % 1 > 1e-6)
    if is_possible and (any(is_named) or is_patch):
        warnings.warn(
            f"The columns {names} look like degrees, which as planar coordinates stretch the map "
            f"{1 / np.cos(np.radians(north.mean())):.2g}-fold from east to west. Pass degrees=True to "
            "project them.",
            stacklevel=4,
        )
    return None


def read_pattern(points: Any, window: Any, mass: float | None, degrees: bool | None) -> Pattern:
    points = to_pandas(points)
    cells = np.asarray(finite_data("points", as_column(points)), float)
    if cells.shape[1:] not in ((), (2,)):
        raise ValueError(f"points has shape {cells.shape}: give times, or rows of two coordinates.")
    names = list(
        getattr(
            points,
            "columns",
            ["x", "y"] if cells.ndim == 2 else [getattr(points, "name", None) or "time"],
        )
    )
    longitude = _longitude(cells, names, degrees)
    window = to_pandas(window)
    is_box = window is None or (not hasattr(window, "geom_type") and len(window) == 2)
    polygon = None if is_box else as_polygon(window)
    if polygon is not None:
        low, high = np.reshape(polygon.bounds, (2, 2))
    else:
        low, high = (cells.min(0), cells.max(0)) if window is None else np.asarray(window, float)
    bounds(low, high, ("the window's start", "its end"))
    origin = np.where(np.abs(low) > MAX_OFFSET * np.min(high - low), low, 0.0)
    if longitude is not None:
        origin = cells.mean(0)
        origin[longitude] = np.angle(np.exp(1j * np.radians(cells[:, longitude])).mean(), deg=True)
    chart = Chart(origin, longitude)
    if longitude is not None and window is not None and polygon is None:
        polygon = as_polygon([low, [high[0], low[1]], high, [low[0], high[1]]])
    if polygon is not None:
        import shapely

        if longitude is not None:  # A straight side in degrees is curved on the map.
            polygon = shapely.segmentize(polygon, np.max(high - low) / 32)
        polygon = shapely.transform(polygon, chart)
        polygon = (
            polygon if longitude is None else polygon.buffer(1e-4 * polygon.length, quad_segs=1)
        )
        low, high = np.reshape(polygon.bounds, (2, 2))
    else:
        low, high = (
            (chart(cells).min(0), chart(cells).max(0))
            if window is None
            else chart(np.array([low, high]))
        )
    usual = 2 * len(cells) ** 0.5 if cells.ndim == 2 else 15.0
    mass = usual if mass is None else parameter("mass", mass)
    region = None if polygon is None else polygon.wkt
    return Pattern(
        chart(cells), np.asarray(low), np.asarray(high), mass, region, names, origin, longitude
    )
