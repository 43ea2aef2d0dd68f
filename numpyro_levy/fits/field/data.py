"""Points and their region, in the model's coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_levy._arrays import as_column
from numpyro_levy._checks import bounds, finite_data, parameter
from numpyro_levy.fields.window import as_polygon
from numpyro_levy.files.formats import geo_json, geo_points
from numpyro_levy.files.frames import to_pandas
from numpyro_levy.fits.field.chart import Chart, longitude_among
from numpyro_levy.fits.field.covariates import Covariates, read_covariates
from numpyro_levy.fits.field.model import default_model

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
    # A script may bring a model of its own, with the same arguments.
    model: Callable[..., None] = default_model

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


def _in_column_order(polygon: Any, cells: np.ndarray) -> Any:
    """For points with the latitude first. A polygon that covers more of them as it stands is kept."""
    import shapely

    turned = shapely.transform(polygon, lambda corners: corners[:, ::-1])
    return max(turned, polygon, key=lambda x: shapely.intersects_xy(x, cells[:1000]).sum())


def _region(polygon: Any, chart: Chart) -> Any:
    import shapely

    if chart.longitude is None:
        return shapely.transform(polygon, chart)
    # A straight side in degrees is curved on the map.
    longest = np.ptp(np.reshape(polygon.bounds, (2, 2)), axis=0).max()
    polygon = shapely.transform(shapely.segmentize(polygon, longest / 32), chart)
    return polygon.buffer(1e-4 * polygon.length, quad_segs=1)


def read_pattern(
    points: Any, window: Any, mass: float | None, degrees: bool | None, covariates: Any = None
) -> Pattern:
    points, window = to_pandas(geo_json(points)), to_pandas(geo_json(window))
    points = geo_points(points).iloc[:, :2] if isinstance(points, dict) else points
    degrees = getattr(points, "attrs", {}).get("degrees") if degrees is None else degrees
    cells = np.asarray(finite_data("points", as_column(points)), float)
    if cells.shape[1:] not in ((), (2,)):
        raise ValueError(f"points has shape {cells.shape}: give times, or rows of two coordinates.")
    usual_names = ["x", "y"] if cells.ndim == 2 else [getattr(points, "name", None) or "time"]
    names = list(getattr(points, "columns", usual_names))
    longitude = longitude_among(cells, names, degrees)
    is_shape = hasattr(window, "geom_type") or isinstance(window, dict)
    polygon = as_polygon(window) if is_shape or (window is not None and len(window) != 2) else None
    if polygon is not None:
        polygon = _in_column_order(polygon, cells) if longitude == 1 else polygon
        box = np.reshape(polygon.bounds, (2, 2))
    else:
        box = np.array([cells.min(0), cells.max(0)] if window is None else window, float)
        box = box[:, ::-1] if longitude == 1 and np.abs(box[:, 0]).max() > 90 else box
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
        covariates = read_covariates(covariates, names, lambda x: (chart(x) - low) / sides, sides)
    return Pattern(chart(cells), low, high, mass, region, names, *chart, covariates, is_varying)
