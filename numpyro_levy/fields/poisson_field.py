"""Poisson processes whose intensity is a kernel smoothed over a random measure."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from numpyro.distributions import Distribution, Normal, constraints

from numpyro_levy._arrays import (
    HIGHEST,
    Numeric,
    Shape,
    as_array,
    as_column,
    as_float,
    float_info,
    is_traced,
)
from numpyro_levy._checks import count, finite_data, parameter, require, sound
from numpyro_levy.core.random_measure import RandomMeasure, require_random_measure
from numpyro_levy.distributions.law import Law
from numpyro_levy.distributions.point_processes.patterns import (
    PatternSupport,
    box,
    buffer_size,
    points_in_box,
    require_buffer,
)
from numpyro_levy.distributions.pointwise import log_terms, replicate
from numpyro_levy.distributions.wrappers import laws_in
from numpyro_levy.fields.areas import AreaCounts, Areas
from numpyro_levy.fields.window import Window, make_window, refine
from numpyro_levy.infer.block import offers
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.random.ogata import FULL, require_resolution
from numpyro_levy.special.elementary import log_poisson
from numpyro_levy.special.quadrature import LOG_ZERO
from numpyro_levy.special.sums import log_weighted_sum


class PoissonField(Law):
    """Points in a box with intensity λ(x) = covariate(x) · (baseline + ∫ k(x - s) g(ds)).

    The kernel k is a product over the d axes of ``kernel(0, scale)``, a symmetric NumPyro family
    with `cdf` and `icdf`. The atoms of `g` are locations, which may lie outside the box, and the
    integral of λ over the box is exact. `covariate` is a non-negative array with d axes, constant
    on the cells of an even grid over the box. A value has shape ``(max_events, d)``, with rows of
    inf as padding; on a line, with scalar `low` and `high`, it is a vector. `max_events` is needed
    only for drawing. Reference: Wolpert and Ickstadt (1998), Poisson/gamma random field models for
    spatial statistics.

    If the atoms are dicts of a ``"location"`` and a ``"scale"``, each atom's kernel is that many times
    as wide as `scale`. The map can then be sharp in one place and smooth in another (Wolpert, Clyde
    and Tu 2011).

    :param window: the study region, outside which λ is 0. It is a boolean mask over an even grid on
        the box, or a polygon: its vertices as rows, or a Shapely geometry, which may have holes.
        A polygon needs no `low` and `high`. Its integral uses each cell's exact share of the
        region, on a grid of at least 64 by 64.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     g = nl.crm("g", nl.GammaProcess(20.0, 0.2), dist.Uniform(jnp.zeros(2), 1), 100)
    >>> field = nl.PoissonField(g, 0.1, low=[0, 0], high=[1, 1], max_events=500)
    >>> field.sample(jax.random.key(1)).shape, field.counts((4, 4)).mean.shape
    ((500, 2), (4, 4))
    """

    pytree_data_fields = ("g", "scale", "low", "high", "baseline", "covariate")
    pytree_aux_fields = ("kernel", "max_events", "window")

    def __init__(
        self,
        g: RandomMeasure,
        scale: Numeric,
        low: Numeric = None,
        high: Numeric = None,
        *,
        window: Any = None,
        baseline: Numeric = 0.0,
        covariate: Numeric = None,
        kernel: Callable[[Any, Any], Distribution] = Normal,
        max_events: int | None = None,
    ) -> None:
        self.g = require_random_measure(g)
        self.kernel = kernel
        self.max_events = max_events
        self.window, low, high = make_window(window, low, high)
        self.low, self.high = box(low, high)
        size = len(self.low)
        self.scale = parameter("scale", scale)
        self.baseline = parameter("baseline", baseline, closed=True)
        self.covariate = (
            np.ones((1,) * size)
            if covariate is None
            else parameter("covariate", covariate, closed=True)
        )
        atoms = g.atoms
        if isinstance(atoms, dict) and set(atoms) == {"location", "scale"}:
            atoms = atoms["location"] if jnp.ndim(atoms["scale"]) == 1 else None
        atom_size = math.prod(getattr(atoms, "shape", (0, 0))[1:])
        for wrong, message in (
            (
                g.batch_shape or atom_size != size,
                f"g must be one measure whose atoms are locations with {size} coordinates, or "
                'dicts of such a "location" and one "scale".',
            ),
            (
                jnp.shape(self.scale) not in ((), (1,), (size,)),
                f"scale has shape {jnp.shape(self.scale)}: give one number, or one for each axis.",
            ),
            (
                jnp.ndim(self.baseline),
                f"baseline has shape {jnp.shape(self.baseline)}: give one number, and let a "
                "covariate vary it.",
            ),
            (
                jnp.ndim(self.covariate) != size,
                f"covariate has shape {jnp.shape(self.covariate)}: give an array with {size} axes.",
            ),
        ):
            if wrong:
                raise ValueError(message)
        require_resolution(self.low, self.high, 1)
        super().__init__(
            (), (buffer_size(max_events),) + ((size,) if np.ndim(low) + np.ndim(high) else ())
        )

    @property
    def support(self) -> PatternSupport:
        return PatternSupport(self)

    @property
    def _unit(self) -> Distribution:
        return self.kernel(0.0, 1.0)

    def as_rows(self, points: Numeric) -> Any:
        return as_column(points)[..., None] if self.event_dim == 1 else as_array(points)

    def is_valid(self, value: Numeric) -> Array:
        rows = self.as_rows(value)
        if self.window is not None and not is_traced(rows) and rows.shape[-1:] == self.low.shape:
            rows = np.asarray(rows)
            is_padding = (rows == np.inf).all(-1)
            inside = is_padding | self.window.covers(np.nan_to_num(rows, posinf=0.0))
            if not inside.all():
                index = tuple(np.argwhere(~inside)[0].tolist())
                raise ValueError(
                    f"points{list(index)} = {rows[index].tolist()} lies outside the window. Remove "
                    "it, or widen the window."
                )
        points, present, is_valid = points_in_box(rows, self.low, self.high)
        if self.window is None or not is_traced(rows):
            return is_valid
        # A traced point cannot be held to the border's last digits, so its cell is what counts.
        return is_valid & jnp.all(~present | (self._on_grid(self._coverage, points) > 0), axis=-1)

    @property
    def _coverage(self) -> np.ndarray:
        assert self.window is not None
        return self.window.coverage(self.covariate.shape)

    def _weights(self, cells: Shape) -> Array:
        """The covariate times the window's share, on a grid that refines these cells."""
        if self.window is None:
            return as_float(self.covariate)
        coverage = self.window.coverage(cells)
        return refine(as_float(self.covariate), coverage.shape) * as_float(coverage)

    def locations(self, atoms: Any) -> Array:
        """A row for each atom. If it has a scale of its own, that is a further column."""
        if isinstance(atoms, dict):
            return jnp.column_stack([self.locations(atoms["location"]), atoms["scale"]])
        return atoms.reshape(len(atoms), len(self.low))

    def scales(self, locations: Array) -> Array:
        """The kernel's, along each axis: one row, or one for each location."""
        scales = jnp.broadcast_to(as_float(self.scale), self.low.shape)
        size = len(self.low)
        return scales if locations.shape[-1] == size else scales * locations[..., size:]

    def sources(self) -> tuple[Array, Array]:
        """The locations and the log masses of the atoms, and of the points that hold the remainder."""
        g = self.g
        if g.log_rest is None:
            return self.locations(g.atoms), g.log_jumps
        pool, log_shares = g.pool()
        locations = jnp.concatenate([self.locations(g.atoms), self.locations(pool)])
        return locations, jnp.concatenate([g.log_jumps, g.log_rest + log_shares])

    def log_kernel(self, points: Array, locations: Array) -> Numeric:
        """log k(x - s), for arrays that broadcast but for their last axis."""
        scales = jnp.maximum(self.scales(locations), float_info().tiny ** 0.5)
        # Axis by axis, so that no array has a short last axis. Scaled before they are subtracted, two
        # places could round to one, which at a tiny scale would be a false peak.
        axes = range(len(self.low))
        offsets = ((points[..., j] - locations[..., j]) * (1 / scales[..., j]) for j in axes)
        return sum(map(self._unit.log_prob, offsets), -jnp.log(scales).sum(-1))

    def interval_mass(self, start: Array, end: Array) -> Array:
        """The unit kernel's mass between two points."""
        return self._masses_between(jnp.stack([start, end]))[0]

    def _masses_between(self, edges: Array) -> Array:
        """The unit kernel's mass between neighbours of the first axis, from tails to keep its digits."""
        if self.kernel is Normal:  # NumPyro's cdf would evaluate both erf and erfc.
            tails = erfc(jnp.where(edges > 0, edges, -edges) / math.sqrt(2)) / 2
        else:
            tails = self._unit.cdf(jnp.where(edges > 0, -edges, edges))
        # This is the cdf less 1 above 0. The barrier keeps XLA from computing each edge twice.
        signed = jax.lax.optimization_barrier(jnp.where(edges > 0, -tails, tails))
        return jnp.diff(signed, axis=0) + ((edges[1:] > 0) & (edges[:-1] <= 0))

    def _cell_shares(self, locations: Array, cells: Shape) -> list[Array]:
        """For each axis, the kernel's mass in each slab: locations by slabs."""
        scales = self.scales(locations)
        shares = []
        for j, size in enumerate(cells):
            edges = jnp.linspace(self.low[j], self.high[j], size + 1)[:, None]
            shares.append(self._masses_between((edges - locations[:, j]) / scales[..., j]).T)
        return shares

    def exposure(self, locations: Array) -> Array:
        """∫ covariate(x) k(x - s) dx over the region: the expected points for a unit jump at s."""
        weights = self._weights(self.covariate.shape)
        shares = self._cell_shares(locations, weights.shape)
        # With the locations along the last axis, nothing has to be transposed.
        total = jnp.tensordot(weights, shares[-1].T, 1, precision=HIGHEST)
        for share in shares[-2::-1]:
            total = (total * share.T).sum(-2)
        return total

    def exposure_on_grid(self, ticks: Array) -> Array:
        """In the plane, the exposure at every pair of an x and a y from the columns of `ticks`."""
        weights = self._weights(self.covariate.shape)
        across, up = self._cell_shares(ticks, weights.shape)
        return jnp.linalg.multi_dot([across, weights, up.T], precision=HIGHEST).reshape(-1)

    @property
    def baseline_exposure(self) -> Array:
        return jnp.prod(as_float(self.high - self.low)) * self._weights(self.covariate.shape).mean()

    @property
    def expected_count(self) -> Array:
        """∫ λ over the region."""
        locations, log_masses = self.sources()
        return (
            self.baseline * self.baseline_exposure
            + (jnp.exp(log_masses) * self.exposure(locations)).sum()
        )

    def _on_grid(self, values: Numeric, points: Array) -> Array:
        """The value of each point's cell, in an even grid over the box."""
        cells = np.array(values.shape)
        places = (points - self.low) / (self.high - self.low) * cells
        index = jnp.clip(places.astype(jnp.int32), 0, cells - 1)
        return as_float(values)[tuple(jnp.moveaxis(index, -1, 0))]

    def log_covariate(self, points: Array) -> Array:
        return jnp.log(self._on_grid(self.covariate, points))

    def _log_intensity(self, points: Array) -> Array:
        locations, log_masses = self.sources()
        flat = points.reshape(-1, len(self.low))
        log_smooth = log_weighted_sum(
            jnp.maximum(log_masses, LOG_ZERO), self.log_kernel(flat, locations[:, None])
        )
        log_sum = jnp.logaddexp(log_smooth, jnp.log(as_float(self.baseline)))
        return self.log_covariate(points) + log_sum.reshape(points.shape[:-1])

    def intensity(self, points: Numeric) -> Array:
        """λ at points shaped (..., d), or (...) on a line."""
        rows = as_float(self.as_rows(points))
        intensity = jnp.exp(self._log_intensity(rows))
        return intensity if self.window is None else intensity * self.window.contains(rows)

    def log_prob(self, value: Numeric) -> Array:
        is_valid = self.is_valid(value)
        points, present, _ = points_in_box(self.as_rows(value), self.low, self.high)
        return jnp.where(
            is_valid,
            jnp.where(present, self._log_intensity(points), 0.0).sum(-1) - self.expected_count,
            -jnp.inf,
        )

    def cell_masses(self, locations: Array, masses: Array, cells: Shape) -> Array:
        """Σ mass · kernel, integrated over each cell of the grid that :meth:`means_from` takes."""
        fine = cells if self.window is None else self.window.coverage(cells).shape
        shares = self._cell_shares(locations, fine)
        axes = list(range(1, len(cells) + 1))
        operands = [item for j, share in enumerate(shares) for item in (share, [0, j + 1])]
        return jnp.einsum(masses, [0], *operands, axes, precision=HIGHEST)

    def means_from(self, smooth: Array, cells: Shape, baseline: Numeric) -> Array:
        """The expected points in each of these cells."""
        volume = jnp.prod(as_float(self.high - self.low)) / smooth.size
        means = self._weights(cells) * (smooth + baseline * volume)
        pairs = zip(cells, smooth.shape, strict=True)
        nested = [size for coarse, fine in pairs for size in (coarse, fine // coarse)]
        return means.reshape(nested).sum(tuple(range(1, len(nested), 2)))

    def cell_means(self, cells: Shape) -> Array:
        locations, log_masses = self.sources()
        return self.means_from(
            self.cell_masses(locations, jnp.exp(log_masses), cells), cells, self.baseline
        )

    def areas(
        self,
        polygons: Any,
        exposure: Numeric = None,
        *,
        additive: Numeric = 0.0,
        concentration: Numeric = None,
        widths: Numeric = 0,
        max_width: int | None = None,
    ) -> AreaCounts:
        """The distribution of the counts in areas, whose means are exposure · (additive + the mean of
        λ there).

        A count of NaN is a missing value. Counts in areas that overlap are taken as independent, as
        those of two surveys are. The box and the window do not cut an area. Reference: Best, Ickstadt
        and Wolpert (2000), Spatial Poisson regression for health and exposure data.

        :param polygons: Shapely or GeoJSON polygons, rows of centroids, or :class:`Areas`.
        :param exposure: such as each area's population, times exp(x · effects) for covariates that
            multiply the rate. By default it is the area's size, and 1 for a centroid.
        :param additive: a further rate in each area, such as x · effects for covariates that add to it.
        :param concentration: each area's rate also has a Gamma(concentration, concentration) factor of
            its own, which makes its count negative binomial.
        :param widths: for suppressed counts, which lie between the given value and that plus the width.
            So "<10" is a count of 0 with a width of 9. If they are traced, give `max_width` too.
        """
        areas = polygons if isinstance(polygons, Areas) else Areas(polygons)
        return AreaCounts(self, areas, exposure, additive, concentration, widths, max_width)

    def counts(self, cells: int | Sequence[int]) -> "CellCounts":
        """The distribution of the counts in an even grid of cells, which is the covariate's grid if it
        has one.
        """
        return CellCounts(
            self, tuple(count("cells", size) for size in np.atleast_1d(cells).tolist())
        )

    def _draw(self, key: Array, size: int, window: Window | None) -> tuple[Array, Array]:
        """Each point takes a source, then a cell of the covariate, then its place in that cell."""
        count_key, source_key, cell_key, place_key = split(key, 4)
        locations, log_masses = self.sources()
        cells = self.covariate.shape
        dimension = len(self.low)
        weights = jnp.append(
            jnp.exp(log_masses) * self.exposure(locations), self.baseline * self.baseline_exposure
        )
        source = jax.random.choice(source_key, len(weights), (size,), p=weights)
        flat = (source == len(locations))[:, None]
        centres = locations[jnp.minimum(source, len(locations) - 1)]
        shares = [jnp.where(flat, 1.0, share) for share in self._cell_shares(centres, cells)]

        scales = self.scales(centres)
        centres = centres[:, :dimension]

        def pick_cell(key: Array, *shares: Array) -> Array:
            chances = self.covariate * math.prod(jnp.meshgrid(*shares, indexing="ij", sparse=True))
            return jnp.stack(
                jnp.unravel_index(
                    jax.random.choice(key, math.prod(cells), p=chances.reshape(-1)), cells
                )
            )

        index = jax.lax.map(
            lambda inputs: pick_cell(*inputs),
            (split(cell_key, size), *shares),
            batch_size=min(size, 256),
        )
        width = (self.high - self.low) / np.array(cells)
        place = open_uniform(place_key, (size, dimension))
        start, end = ((self.low + (index + side) * width - centres) / scales for side in (0, 1))
        sign = jnp.where(start + end > 0, -1.0, 1.0)
        mass = self.interval_mass(start, end)
        quantile = self._unit.cdf(jnp.minimum(sign * start, sign * end)) + place * mass
        smooth = centres + scales * jnp.clip(sign * self._unit.icdf(quantile), start, end)
        points = jnp.clip(
            jnp.where(flat, self.low + (index + place) * width, smooth), self.low, self.high
        )
        total = jax.random.poisson(count_key, weights.sum())
        is_kept = jnp.arange(size) < total
        if window is not None:
            is_kept &= window.contains(points)
        points = jnp.where(is_kept[:, None], points, jnp.inf)
        return jnp.where(total > size, jnp.nan, points[jnp.argsort(points[:, 0])]), total > size

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        size = require_buffer(self.max_events)
        field = copy.copy(self)
        if (
            self.window is not None
        ):  # Draw in the cells that the window meets, and keep what is inside.
            meets = self._coverage > 0
            field.window = None
            field.covariate = refine(as_float(self.covariate), meets.shape) * meets
        points, overflow = _draw_many(field, split(key, math.prod(sample_shape)), size, self.window)
        sound(overflow, FULL.format(size))
        return points.reshape(*sample_shape, *self.event_shape)

    def offer_moves(self) -> tuple[Callable[..., Any], ...]:
        return offers(self)


@jax.jit(static_argnums=(2, 3))
def _draw_many(field: PoissonField, keys: Array, size: int, window: Window | None) -> Any:
    return jax.vmap(lambda key: field._draw(key, size, window))(keys)


class CellCounts(Law):
    """What :meth:`PoissonField.counts` returns: independent Poisson counts with the cells' exact means."""

    pytree_data_fields = ("field",)

    def __init__(self, field: PoissonField, cells: Shape) -> None:
        grid = field.covariate.shape
        if len(cells) != len(grid) or any(
            size not in (1, wanted) for size, wanted in zip(grid, cells, strict=True)
        ):
            raise ValueError(
                f"cells = {cells}: give a number for each of the {len(grid)} axes, in the "
                "covariate's shape if there is one."
            )
        self.field = field
        super().__init__((), cells)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.nonnegative_integer, self.event_dim)

    @property
    def mean(self) -> Array:
        return self.field.cell_means(self.event_shape)

    variance = mean

    def check(self, value: Numeric) -> Any:
        value = finite_data("counts", value)
        if value.shape[value.ndim - self.event_dim :] != self.event_shape:
            raise ValueError(
                f"counts has shape {value.shape}: give one count for each of the "
                f"{self.event_shape} cells."
            )
        if not is_traced(value):
            require(
                (np.asarray(value) >= 0) & (np.asarray(value) % 1 == 0),
                "counts",
                value,
                "give whole numbers from 0 up.",
            )
        return value

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return jax.random.poisson(key, self.mean, (*sample_shape, *self.event_shape))

    def log_prob(self, value: Numeric) -> Array:
        each = log_poisson(as_float(self.check(value)), self.mean)
        return each.sum(tuple(range(-self.event_dim, 0)))


def field_of(site: dict[str, Any]) -> PoissonField | None:
    """The field that a model's site observes, by its points or by counts."""
    laws = laws_in(site["fn"]) if site["type"] == "sample" else ()
    return next((law for law in laws if isinstance(law, PoissonField)), None)


@log_terms.register
def _(field: PoissonField, value: Numeric) -> Array:
    """Each point's log intensity, less an equal share of the expected count."""
    points, present, _ = points_in_box(field.as_rows(value), field.low, field.high)
    share = field.expected_count / present.sum(-1, keepdims=True)
    return jnp.where(present, field._log_intensity(points) - share, 0.0)


@replicate.register
def _(field: PoissonField, key: Array, value: Numeric) -> Array:
    """As many points as were seen, from the normalised intensity."""
    draw_key, pick_key = split(key)
    size = len(value)
    roomy = copy.copy(field)
    roomy.max_events = 4 * size + 100
    roomy._event_shape = (roomy.max_events, *field.event_shape[1:])
    points = roomy.sample(draw_key)
    count = jnp.isfinite(field.as_rows(points)[:, 0]).sum()
    # The points come sorted, so they are taken evenly, from a random start.
    places = (jnp.arange(size) + open_uniform(pick_key, ())) * count / size
    return jnp.where(count > 0, points[places.astype(jnp.int32)], jnp.nan)
