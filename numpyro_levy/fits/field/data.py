"""Points and their region, in the model's coordinates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_levy._arrays import as_column
from numpyro_levy._checks import bounds, finite_data, parameter
from numpyro_levy.fields.areas import as_polygons
from numpyro_levy.fields.window import as_polygon, import_shapely
from numpyro_levy.fits.field.covariates import Covariates, read_covariates
from numpyro_levy.preprocess.coordinates import (
    Chart,
    as_map,
    converted,
    crs_of,
    mean_longitude,
    system_of,
    unwrapped,
)
from numpyro_levy.preprocess.missing import among, complete_rows, with_missing

# Float32 resolves a box up to this many of its sides from the origin. One further out is moved there.
MAX_OFFSET = 100
# An atom with a scale of its own passes over all points in its turn, which is too slow beyond this many.
MAX_VARYING = 5000
# Beyond that the mass stays at this, since a sweep costs the points times the atoms.
LARGEST_MASS = 100.0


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
    is_cylinder: bool = False
    covariates: Covariates | None = None
    # Whether each atom has a scale of its own.
    is_varying: bool = False
    # The reference system of the user's coordinates, if it is known.
    crs: str | None = None

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Pattern":
        pattern = cls(**contents)
        return pattern._replace(covariates=pattern.covariates and Covariates(*pattern.covariates))

    @property
    def chart(self) -> Chart:
        return Chart(self.origin, self.longitude, self.is_cylinder)

    def polygon(self) -> Any:
        if self.region is None:
            return None
        import shapely

        return shapely.from_wkt(self.region)

    def arguments(self) -> tuple:
        values = self.covariates and self.covariates.values
        own = (self.points, self.low[()], self.high[()], self.mass, self.polygon())
        return (*own, values) if self.is_varying or self.covariates else own


def coordinates_in(
    table: pd.DataFrame, names: list[Any], crs: str | None, longitude: int | None
) -> pd.DataFrame:
    """Another table's coordinates, in a pattern's system and in the order of its columns."""
    if crs_of(table) is None:
        return table[names] if set(names) <= set(table.columns) else table.iloc[:, : len(names)]
    cells = converted(table.iloc[:, :2].to_numpy(float), crs_of(table), crs)
    return pd.DataFrame(cells[:, ::-1] if longitude else cells, table.index, names)


def _read_points(source: Any, missing: Any) -> tuple[np.ndarray, list[Any], str | None]:
    points = as_map(source)
    crs = crs_of(points)
    if isinstance(points, pd.Series):
        points = points.to_frame(points.name or "time")
    if isinstance(points, pd.DataFrame):
        if "crs" in points.attrs and "geometry" in points:
            raise ValueError(
                "points holds other shapes than points. A polygon is a field's window."
            )
        points = points.iloc[:, :2] if "crs" in points.attrs else points
        points = with_missing(points, among(missing, points), points.columns)
        points = points[complete_rows(points, points.columns)]
    cells = np.asarray(finite_data("points", as_column(points)), float)
    if cells.shape[1:] not in ((), (2,)):
        raise ValueError(f"points has shape {cells.shape}: give times, or rows of two coordinates.")
    return cells, list(getattr(points, "columns", ["x", "y"] if cells.ndim == 2 else ["time"])), crs


def _read_polygon(window: Any, crs: str | None) -> Any:
    """In this system."""
    shapely = import_shapely()
    if not isinstance(window, pd.DataFrame) or "crs" not in window.attrs:
        return as_polygon(window)
    parts = as_polygons(window["geometry"]) if "geometry" in window else [window.iloc[:, :2]]
    polygon = shapely.union_all(list(map(as_polygon, parts)))
    if crs_of(window) in (None, crs) or crs is None:
        return polygon
    return shapely.transform(
        _finer(polygon), lambda corners: converted(corners, crs_of(window), crs)
    )


def _finer(polygon: Any) -> Any:
    """A straight side is curved in another system."""
    return polygon.segmentize(np.ptp(np.reshape(polygon.bounds, (2, 2)), axis=0).max() / 32)


def _around_points(polygon: Any, cells: np.ndarray, longitude: int) -> Any:
    """Of the readings of a polygon in degrees, the narrowest of those that cover most points.

    Its longitude comes first as a rule, whichever column of the points that is, and it may cross 180°.
    """
    shapely = import_shapely()
    centre = mean_longitude(cells[:, longitude])
    readings = [shapely.transform(polygon, np.fliplr), polygon] if longitude else [polygon]
    readings += [unwrapped(x, centre, longitude).buffer(0) for x in readings]
    points = shapely.points(cells[:1000])

    def rank(shape: Any) -> tuple:
        is_inside = shape.intersects(points) | shape.intersects(
            unwrapped(points, centre, longitude)
        )
        return is_inside.sum(), shape.bounds[2 + longitude] - shape.bounds[longitude] < 180

    return max(readings, key=rank)


def _region(polygon: Any, chart: Chart) -> Any:
    import shapely

    if chart.longitude is None:
        return shapely.transform(polygon, chart)
    polygon = shapely.transform(_finer(polygon), chart)
    return polygon.buffer(1e-4 * polygon.length, quad_segs=1)


def read_pattern(
    points: Any,
    window: Any,
    mass: float | None,
    degrees: bool | None,
    covariates: Any = None,
    missing: Any = None,
) -> Pattern:
    cells, names, crs = _read_points(points, missing)
    crs, longitude = system_of(cells, names, crs, degrees)
    window = as_map(window)
    is_shape = hasattr(window, "geom_type") or "crs" in getattr(window, "attrs", {})
    polygon = None
    if is_shape or isinstance(window, dict) or (window is not None and len(window) != 2):
        polygon = _read_polygon(window, crs)
        polygon = polygon if longitude is None else _around_points(polygon, cells, longitude)
        box = np.reshape(polygon.bounds, (2, 2))
    else:
        box = np.array([cells.min(0), cells.max(0)] if window is None else window, float)
        box = box[:, ::-1] if longitude == 1 and np.abs(box[:, 0]).max() > 90 else box
        if longitude is not None and box[0, longitude] > 0 > box[1, longitude]:  # It crosses 180°.
            box[1, longitude] += 360
    low, high = box
    bounds(low, high, ("the window's start", "its end"))
    chart = Chart(np.where(np.abs(low) > MAX_OFFSET * np.min(high - low), low, 0.0), None)
    if longitude is not None:
        chart = Chart.around(cells, longitude, None if window is None else box)
        if window is not None and polygon is None and not chart.is_cylinder:
            polygon = as_polygon([low, [high[0], low[1]], high, [low[0], high[1]]])
    if polygon is None:
        mapped = chart(cells if window is None else box)
        low, high = np.asarray(mapped.min(0)), np.asarray(mapped.max(0))
    else:
        polygon = _region(polygon, chart)
        low, high = np.reshape(polygon.bounds, (2, 2))
    is_varying = cells.ndim == 2 and len(cells) <= MAX_VARYING
    usual = 15.0 if cells.ndim == 1 else 0.7 * len(cells) ** 0.5 if is_varying else LARGEST_MASS
    mass = usual if mass is None else parameter("mass", mass)
    region = None if polygon is None else polygon.wkt
    if covariates is not None:
        sides = np.atleast_1d(high - low)
        if isinstance(covariates := as_map(covariates), pd.DataFrame):
            if crs_of(covariates):
                covariates = pd.concat(
                    [coordinates_in(covariates, names, crs, longitude), covariates.iloc[:, 2:]],
                    axis=1,
                )
            covariates = with_missing(covariates, among(missing, covariates), covariates.columns)
        covariates = read_covariates(covariates, names, lambda x: (chart(x) - low) / sides, sides)
    return Pattern(
        chart(cells), low, high, mass, region, names, *chart, covariates, is_varying, crs
    )
