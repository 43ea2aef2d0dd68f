"""Areas as a few weighted points each, and the distribution of the counts in them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Normal, constraints

from numpyro_levy._arrays import HIGHEST, Numeric, Shape, as_array, as_column, as_float, is_traced
from numpyro_levy._checks import count, finite_data, parameter, require
from numpyro_levy.distributions.law import Law
from numpyro_levy.fields.window import import_shapely
from numpyro_levy.measures.pytree import AttributeTree
from numpyro_levy.random.basic import log_gamma
from numpyro_levy.random.bits import split
from numpyro_levy.special.elementary import exp_excess, log_ratio, poisson_deviance, stirling_error

# By default all areas together have about this many pieces, and each side of one up to this many.
PIECES, MAX_SIDE = 1000, 4


def as_polygons(shapes: Any) -> np.ndarray:
    """Shapely geometries, from those, from GeoJSON or from well-known text. An error names the area."""
    shapely = import_shapely()
    found = np.empty(len(shapes), object)
    for place, (name, shape) in enumerate(
        shapes.items() if hasattr(shapes, "items") else enumerate(shapes)
    ):
        try:
            if isinstance(shape, str):
                shape = (
                    shapely.from_geojson(shape)
                    if shape.startswith("{")
                    else shapely.from_wkt(shape)
                )
            elif not isinstance(shape, shapely.Geometry):
                shape = shapely.geometry.shape(shape)
            problem = "is empty" if shape.is_empty else f"is a {shape.geom_type}"
        except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
            problem = f"has {shape!r:.40} as its geometry"
            shape = shapely.Point()
        if not shape.is_valid:
            problem = f"is invalid ({shapely.is_valid_reason(shape)})"
        if not (
            shape.is_valid
            and (shape.area > 0 or (shape.geom_type == "Point" and not shape.is_empty))
        ):
            raise ValueError(
                f"The area {name!r} {problem}: give a polygon with an inside, whose border does not "
                "cross itself (see shapely.make_valid), or a point."
            )
        found[place] = shapely.force_2d(shape)
    return found


class Pieces(NamedTuple):
    """Pieces by areas: each one's share of its area. Then for each axis, its centre and its variance."""

    shares: Any
    centres: Any
    variances: Any


def _moments(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each polygon's centre and its variance along each axis, by Green's theorem."""
    shapely = import_shapely()
    parts, owners = shapely.get_parts(pieces, return_index=True)
    rings, of_part = shapely.get_rings(parts, return_index=True)
    corners, of_ring = shapely.get_coordinates(rings, return_index=True)
    centres = np.zeros((len(pieces), 2))
    sizes = shapely.area(pieces)
    centres[sizes > 0] = shapely.get_coordinates(shapely.centroid(pieces[sizes > 0]))
    # The first ring of a part is its outside, and the others are holes.
    signs = np.where(np.diff(of_part, prepend=-1) > 0, 1, -1) * np.where(
        shapely.is_ccw(rings), 1, -1
    )
    owner = owners[of_part[of_ring]]
    a = corners[:-1] - centres[owner[:-1]]
    b = corners[1:] - centres[owner[:-1]]
    cross = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) * signs[of_ring[:-1]] * (np.diff(of_ring) == 0)
    sums = [np.bincount(owner[:-1], cross * x / 12, len(pieces)) for x in (a * a + a * b + b * b).T]
    return centres.T, np.maximum(sums, 0) / np.maximum(sizes, 1e-300)


@functools.lru_cache(maxsize=8)
def _cut(polygons: tuple, side: int) -> Pieces:
    """By a grid over each one's bounds. A model makes the same areas at every call."""
    shapely = import_shapely()
    shapes = np.array(polygons, object)
    x0, y0, x1, y1 = shapely.bounds(shapes).T
    x, y = np.linspace(x0, x1, side + 1), np.linspace(y0, y1, side + 1)
    boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).reshape(side**2, -1)
    pieces = shapely.intersection(shapes, boxes) if side > 1 else shapes[None]
    sizes = shapely.area(pieces)
    centres, variances = (x.reshape(2, *sizes.shape) for x in _moments(pieces.ravel()))
    centres = np.where(sizes > 0, centres, np.stack([x0, y0])[:, None])
    sizes[0] += sizes.sum(0) == 0  # a point
    return Pieces(sizes / sizes.sum(0), centres, variances)


class Areas(AttributeTree):
    """Polygons or centroids as arrays, which can be an argument of `jit`. ``sizes`` are their areas.

    Each polygon is cut into `side` by `side` pieces, by default from 4 for a few areas down to 1 for
    thousands. A piece is replaced by a normal distribution of the same centre and variances.

    >>> nl.Areas(["POLYGON ((0 0, 2 0, 2 1, 0 0))"]).sizes.tolist()
    [1.0]
    """

    def __init__(self, polygons: Any, side: int | None = None) -> None:
        polygons = getattr(polygons, "geometry", polygons)
        if is_traced(polygons) or np.asarray(polygons).dtype.kind in "iuf":
            centres = as_float(finite_data("polygons", polygons))
            centres = centres.reshape(len(centres), -1).T[:, None]
            self.sizes: Any = jnp.ones(centres.shape[-1])
            self._pieces = Pieces(self.sizes[None], centres, 0 * centres)
            return
        shapes = as_polygons(polygons)
        side = side or int(np.clip(math.isqrt(PIECES // max(len(shapes), 1)), 1, MAX_SIDE))
        self._pieces = _cut(tuple(shapes), count("side", side))
        sizes = import_shapely().area(shapes)
        self.sizes = np.where(sizes > 0, sizes, 1.0)


def pieces_of(areas: Areas) -> Pieces:
    return areas._pieces


class AreaCounts(Law):
    """What :meth:`PoissonField.areas` returns: independent counts, one for each area."""

    support = constraints.nonnegative_integer
    pytree_data_fields = ("field", "pieces", "exposure", "additive", "concentration", "widths")
    pytree_aux_fields = ("max_width",)

    def __init__(
        self,
        field: Any,
        areas: Areas,
        exposure: Numeric,
        additive: Numeric,
        concentration: Numeric,
        widths: Numeric = 0,
        max_width: int | None = None,
    ) -> None:
        self.field = field
        self.pieces = pieces_of(areas)
        size = len(areas.sizes)
        self.exposure = parameter(
            "exposure", as_column(areas.sizes if exposure is None else exposure), closed=True
        )
        self.additive = parameter("additive", as_column(additive), closed=True)
        self.concentration = (
            None if concentration is None else parameter("concentration", concentration)
        )
        self.widths = parameter("widths", as_column(widths), closed=True)
        if max_width is None and is_traced(self.widths):
            raise ValueError(
                "widths is traced, so its largest value is unknown: give max_width too."
            )
        self.max_width = (
            int(np.max(self.widths)) if max_width is None else count("max_width", max_width, 0)
        )
        require(self.widths <= self.max_width, "widths", self.widths, "give a larger max_width.")
        for name in ("exposure", "additive", "concentration", "widths"):
            if (shape := np.shape(getattr(self, name))) not in ((), (size,)):
                raise ValueError(
                    f"{name} has shape {shape}: give one number for each of the {size} areas."
                )
        if len(self.pieces.centres) != len(field.low):
            raise ValueError(
                f"The areas have {len(self.pieces.centres)} coordinates, and the field has {len(field.low)}."
            )
        super().__init__((size,), validate_args=False)

    def kernels(self, locations: Array) -> Array:
        """Locations by pieces by areas: the kernel's mean over the piece."""
        field = self.field
        _, centres, variances = map(as_float, self.pieces)
        if field.kernel is not Normal:
            return jnp.exp(field.log_kernel(jnp.moveaxis(centres, 0, -1), locations[:, None, None]))
        scales = jnp.atleast_2d(field.scales(locations))
        precisions = [1 / (scales[:, j, None, None] ** 2 + x) for j, x in enumerate(variances)]
        squares = sum(
            (x - locations[:, j, None, None]) ** 2 * precisions[j] for j, x in enumerate(centres)
        )
        return jnp.exp(-squares / 2) * jnp.sqrt(math.prod(x / (2 * np.pi) for x in precisions))

    @property
    def weights(self) -> Array:
        """Each piece's share, times the field's covariate there."""
        if self.field.covariate.size == 1:
            return as_float(self.pieces.shares) * as_float(self.field.covariate).ravel()
        centres = jnp.moveaxis(as_float(self.pieces.centres), 0, -1)
        return self.pieces.shares * jnp.exp(self.field.log_covariate(centres))

    def rates_from(self, smooth: Array) -> Array:
        """From Σ mass · kernel at each piece."""
        return self.additive + (self.weights * (smooth + self.field.baseline)).sum(0)

    @property
    def rates(self) -> Array:
        """For each unit of exposure, without the areas' own factors."""
        locations, log_masses = self.field.sources()
        return self.rates_from(
            jnp.tensordot(jnp.exp(log_masses), self.kernels(locations), 1, precision=HIGHEST)
        )

    @property
    def mean(self) -> Array:
        return self.exposure * self.rates

    def check(self, value: Numeric) -> Array:
        """The counts as floats."""
        value = as_column(value)
        if value.shape[-1:] != self.batch_shape:
            raise ValueError(
                f"counts has shape {value.shape}: give one for each of the {self.batch_shape[0]} areas."
            )
        if not is_traced(value):
            cells = np.nan_to_num(np.asarray(as_array(value), float), posinf=-1)
            require(
                (cells >= 0) & (cells % 1 == 0), "counts", value, "give whole numbers from 0 up."
            )
            if not is_traced(self.exposure):
                is_possible = (cells == 0) | (np.asarray(self.exposure) > 0)
                require(
                    is_possible, "counts", value, "an area with cases needs an exposure above 0."
                )
        return as_float(value)

    def _log_widening(self, counts: Array, means: Array) -> Array:
        """log P(count ≤ Y ≤ count + width) - log P(Y = count), from the ratios of successive terms."""
        steps = np.arange(self.max_width)
        below = counts[..., None] + steps
        log_rates = jnp.log(jnp.maximum(means, 1e-30))[..., None]
        log_ratios = -jnp.log1p(below)
        if self.concentration is not None:
            size = as_float(self.concentration)[..., None]
            log_rates -= jnp.log1p(means[..., None] / size)
            log_ratios += jnp.log1p(below / size)
        terms = log_ratios.cumsum(-1) + (steps + 1) * log_rates
        terms = jnp.where(steps < as_float(self.widths)[..., None], terms, -1e30)
        return jnp.logaddexp(0.0, jax.nn.logsumexp(terms, -1))

    def log_kernel_of(self, counts: Array, means: Array) -> Array:
        """The part of each log probability that depends on the mean."""
        exact = self._log_kernel(counts, means)
        return exact + self._log_widening(counts, means) if self.max_width else exact

    def _log_kernel(self, counts: Array, means: Array) -> Array:
        """That of an exact count, less its largest value."""
        positive = jnp.maximum(counts, 1.0)
        size = self.concentration
        floored = jnp.maximum(means, 1e-30)
        if size is None:
            return jnp.where(counts > 0, -poisson_deviance(positive, floored), -means)
        # The count and the concentration share their sum in proportion to the mean and itself.
        log_share = log_ratio(size + positive, size + floored)
        log_of_count = log_ratio(floored, positive) + log_share
        # Those two nearly cancel if the concentration is small beside the count.
        step = size / (size + floored) * (floored - positive) / positive
        is_near = jnp.abs(step) < 0.5
        log_of_count = jnp.where(is_near, jnp.log1p(jnp.where(is_near, step, 0.0)), log_of_count)
        step = (positive - floored) / (size + floored)
        is_near = jnp.abs(step) < 0.5
        log_share = jnp.where(is_near, jnp.log1p(jnp.where(is_near, step, 0.0)), log_share)
        deviance = positive * exp_excess(log_of_count) + size * exp_excess(log_share)
        return jnp.where(counts > 0, -deviance, -size * jnp.log1p(means / size))

    def log_prob_at(self, value: Array, means: Array) -> Array:
        counts = jnp.nan_to_num(value)
        size = self.concentration
        positive = jnp.maximum(counts, 1.0)
        largest = -jnp.log(2 * np.pi * positive) / 2 - stirling_error(positive)
        if size is not None:
            largest += stirling_error(positive + size) - stirling_error(size)
            largest -= jnp.log1p(positive / size) / 2
        log_prob = jnp.where(counts > 0, largest, 0.0) + self.log_kernel_of(counts, means)
        return jnp.where(jnp.isnan(value), 0.0, log_prob)

    def log_prob(self, value: Numeric) -> Array:
        return self.log_prob_at(self.check(value), self.mean)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        own_key, count_key = split(key)
        shape = (*sample_shape, *self.batch_shape)
        means = self.mean
        if self.concentration is not None:
            means *= jnp.exp(log_gamma(own_key, self.concentration, shape)) / self.concentration
        return jax.random.poisson(count_key, means, shape)
