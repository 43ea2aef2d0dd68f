"""A study region: a polygon, which may have holes, or a mask over a grid."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, Shape, as_array, as_float, is_traced
from numpyro_levy._checks import finite_data

# A polygon's share of each cell is exact, and the kernel is taken as even within the cells that its
# border cuts. The grid has at least this many cells along each axis.
RESOLUTION = 80
# A point this close to the border, as a share of the region's size, is on it.
BORDER_TOLERANCE = 1e-6


class Window:
    """It holds no JAX array and compares by value, so it is a static part of a field."""

    key: Any

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Window) and self.key == other.key

    def coverage(self, cells: Shape) -> np.ndarray:
        """The region's share of each cell of a grid over the box that refines `cells`."""
        raise NotImplementedError

    def contains(self, points: Array) -> Array:
        """For points shaped (..., d), under `jit` too."""
        raise NotImplementedError

    def covers(self, points: np.ndarray) -> np.ndarray:
        """As `contains`, in double precision on the host, with the border inside."""
        raise NotImplementedError


class _Mask(Window):
    def __init__(self, mask: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        if mask.ndim != len(low) or not mask.any():
            raise ValueError(
                f"window is a mask of shape {mask.shape} with {mask.sum()} true cells: give one "
                f"with {len(low)} axes, over the box from low to high, that is true somewhere."
            )
        self.mask, self.low, self.high = mask, low, high
        self.key = (mask.shape, mask.tobytes(), *low, *high)

    def coverage(self, cells: Shape) -> np.ndarray:
        return refine(self.mask.astype(float), tuple(map(math.lcm, cells, self.mask.shape)))

    def _look_up(self, points: Any, xp: Any) -> Any:
        sizes = np.array(self.mask.shape)
        index = xp.clip((points - self.low) / (self.high - self.low) * sizes, 0, sizes - 1)
        return xp.asarray(self.mask)[tuple(xp.moveaxis(index.astype(int), -1, 0))]

    def contains(self, points: Array) -> Array:
        return self._look_up(points, jnp) & ((points >= self.low) & (points <= self.high)).all(-1)

    def covers(self, points: np.ndarray) -> np.ndarray:
        nudge = BORDER_TOLERANCE * (self.high - self.low)
        corners = np.array(list(np.ndindex((2,) * len(nudge)))) * 2 - 1
        return self._look_up(points[..., None, :] + corners * nudge, np).any(-1)


class _Polygon(Window):
    def __init__(self, geometry: Any, low: np.ndarray, high: np.ndarray) -> None:
        self.geometry, self.low, self.high = geometry, low, high
        self.key = (geometry.wkb, *low, *high)

    @functools.lru_cache(maxsize=16)  # noqa: B019 (a model makes an equal window at every call)
    def coverage(self, cells: Shape) -> np.ndarray:  # type: ignore[override]
        shapely = import_shapely()
        sizes = [size * -(-RESOLUTION // size) for size in cells]
        x, y = (
            np.linspace(low, high, size + 1)
            for low, high, size in zip(self.low, self.high, sizes, strict=True)
        )
        boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:])
        shapely.prepare(self.geometry)
        shares = shapely.contains(self.geometry, boxes).astype(float)
        cut = shapely.intersects(self.geometry, boxes) & (shares == 0)
        shares[cut] = shapely.area(shapely.intersection(self.geometry, boxes[cut])) / shapely.area(
            boxes[cut]
        )
        return shares

    def contains(self, points: Array) -> Array:
        # A point is inside if a ray from it crosses the rings an odd number of times.
        shapely = import_shapely()
        rings = shapely.get_rings(shapely.get_parts(self.geometry))
        corners = [shapely.get_coordinates(ring) - self.low for ring in rings]
        (x0, y0), (x1, y1) = (
            as_float(np.concatenate([ring[part] for ring in corners]).T)
            for part in (slice(-1), slice(1, None))
        )
        x, y = jnp.moveaxis(as_float(points - self.low), -1, 0)[..., None]
        spans = (y0 > y) != (y1 > y)
        crossing = x0 + (y - y0) * (x1 - x0) / jnp.where(spans, y1 - y0, 1.0)
        return jnp.sum(spans & (x < crossing), axis=-1) % 2 == 1

    def covers(self, points: np.ndarray) -> np.ndarray:
        rounding = np.finfo(points.dtype if points.dtype.kind == "f" else float).eps
        reach = BORDER_TOLERANCE * (self.high - self.low).max() + rounding * np.abs(self.high).max()
        return import_shapely().distance(self.geometry, import_shapely().points(points)) <= reach


def refine(values: Any, cells: Shape) -> Any:
    """Values on a grid, repeated onto a finer one."""
    for axis, size in enumerate(cells):
        values = values.repeat(size // values.shape[axis], axis)
    return values


def import_shapely() -> Any:
    try:
        import shapely
    except ImportError:
        raise ImportError(
            'A polygon window needs Shapely: install it with pip install "numpyro-levy[geometry]", '
            "or give window as a boolean mask."
        ) from None
    return shapely


def _from_geo_json(source: dict[str, Any]) -> Any:
    if "type" not in source:
        raise ValueError(f"window is a dict with the keys {list(source)}: GeoJSON has a type.")
    if parts := source.get("features") or source.get("geometries"):
        return import_shapely().union_all([as_polygon(part) for part in parts])
    return import_shapely().force_2d(
        import_shapely().geometry.shape(source.get("geometry") or source)
    )


def as_polygon(window: Any) -> Any:
    shapely = import_shapely()
    window = _from_geo_json(window) if isinstance(window, dict) else window
    if not isinstance(window, shapely.Geometry):
        vertices = np.asarray(finite_data("window", window), float)
        if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
            raise ValueError(
                f"window has shape {vertices.shape}: give three or more vertices as rows of (x, y), "
                "a Shapely polygon, or a mask of type bool."
            )
        window = shapely.Polygon(vertices)
    if (
        window.geom_type not in ("Polygon", "MultiPolygon")
        or not window.is_valid
        or not window.area
    ):
        raise ValueError(
            f"window is a {window.geom_type} ({shapely.is_valid_reason(window)}): give a polygon "
            "with an area, whose border does not cross itself. See shapely.make_valid."
        )
    return window


def make_window(window: Any, low: Numeric, high: Numeric) -> tuple[Window | None, Numeric, Numeric]:
    """The window, and the corners of its box, which are a polygon's bounds by default."""
    if window is not None and is_traced((window, low, high)):
        raise ValueError(
            "window, low or high is traced, but a region's geometry is worked out before the run. "
            "Let the model close over them, and do not pass them as arguments under jit."
        )
    is_mask = (
        window is not None and not hasattr(window, "geom_type") and as_array(window).dtype == bool
    )
    geometry = None if window is None or is_mask else as_polygon(window)
    if geometry is not None:
        bounds = np.reshape(geometry.bounds, (2, 2))
        low, high = (
            bound if end is None else end for end, bound in zip((low, high), bounds, strict=True)
        )
    if low is None or high is None:
        raise ValueError(
            "low or high is None: give the corners of the box, or a polygon as window."
        )
    if window is None:
        return None, low, high
    corners = np.broadcast_arrays(*(np.atleast_1d(np.asarray(end, float)) for end in (low, high)))
    if geometry is None:
        return _Mask(np.asarray(window), *corners), low, high
    corners = tuple(np.broadcast_to(corner, 2) for corner in corners)
    slack = BORDER_TOLERANCE * np.abs(bounds).max()
    if np.any(bounds[0] < corners[0] - slack) or np.any(bounds[1] > corners[1] + slack):
        raise ValueError(
            f"window reaches from {bounds[0]} to {bounds[1]}, beyond the box from {low} to {high}. "
            "Widen the box, or leave low and high out."
        )
    return _Polygon(geometry, *corners), corners[0], corners[1]
