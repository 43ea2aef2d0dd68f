"""Poisson processes with a given intensity, on an interval or a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import Numeric, Shape, as_float
from numpyro_levy._checks import parameter, sound
from numpyro_levy.distributions.law import Law
from numpyro_levy.distributions.point_processes.patterns import (
    PatternSupport,
    box,
    buffer_size,
    points_in_box,
    require_buffer,
)
from numpyro_levy.distributions.point_processes.temporal import TemporalProcess
from numpyro_levy.random.bits import open_uniform, split
from numpyro_levy.random.ogata import FULL, UNBOUNDED, Events, require_resolution, thin
from numpyro_levy.special.quadrature import sobol_points, unit_legendre

Intensity = Callable[[Array], Array]
PANELS = 512
# With no bound given, the largest intensity at the quadrature's nodes times this.
BOUND_MARGIN = 1.3


def _unit_cube_rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    if dimension > 3:
        return sobol_points(2**15, dimension), np.full(2**15, 2.0**-15)
    panels = (PANELS, 16, 4)[dimension - 1]
    nodes, weights = unit_legendre(8)
    nodes = (np.arange(panels)[:, None] + nodes).ravel() / panels
    weights = np.tile(weights, panels) / panels
    points, products = (
        np.stack(np.meshgrid(*[x] * dimension), -1).reshape(-1, dimension) for x in (nodes, weights)
    )
    return points, products.prod(1)


def _thin_box(
    key: Array,
    function: Intensity,
    bound: Numeric,
    low: Array,
    high: Array,
    size: int,
    shape: Shape,
) -> Events:
    """The first coordinate serves as time, and the others as marks."""
    section = jnp.prod(high[1:] - low[1:])
    if bound is None:
        bound = (
            BOUND_MARGIN
            * jax.vmap(function)(low + (high - low) * as_float(_unit_cube_rule(len(low))[0])).max()
        )

    def candidate(key: Array, t: Array, _: None) -> tuple[Array, Array]:
        others = low[1:] + (high - low)[1:] * open_uniform(key, (len(low) - 1,))
        return section * function(jnp.append(t, others)), others

    window = (low[0], low[0], high[0])
    return thin(
        key,
        candidate,
        lambda *_: (section * bound, jnp.inf),
        lambda *_: None,
        None,
        window,
        size,
        shape,
    )


class PoissonProcess(TemporalProcess):
    """Events at the rate `intensity`, a number or a function of one time, whatever came before.

    The log density is Σ log λ(t_i) - ∫ λ. The integral uses 512 Gauss-Legendre panels, and so needs
    an intensity that is smooth on that scale. Draws are by thinning under `bound`, which by default
    is read off the same nodes. Values are as for :class:`HawkesProcess`, and a path whose bound
    fails is NaN too. For a box, see :meth:`on_box`. Reference: Lewis and Shedler (1979),
    Simulation of nonhomogeneous Poisson processes by thinning.

    >>> process = nl.PoissonProcess(lambda t: 2 * t, end=3.0)
    >>> round(float(process.log_prob([0.5, 2.0])), 3)  # log 4 - 9
    -7.614
    """

    pytree_data_fields = ("rate", "bound")
    pytree_aux_fields = ("_function",)

    def __init__(
        self,
        intensity: Numeric | Intensity,
        start: Numeric = 0.0,
        end: Numeric = None,
        max_events: int | None = None,
        *,
        bound: Numeric = None,
        validate_args: bool | None = None,
    ) -> None:
        self._function = intensity if callable(intensity) else None
        self.rate = 1.0 if callable(intensity) else parameter("intensity", intensity, closed=True)
        self.bound = None if bound is None else parameter("bound", bound)
        self._open(start, end, max_events, [jnp.shape(self.rate)], validate_args)
        if self._function is not None:
            require_resolution(self.start, self.end, 1)

    @staticmethod
    def on_box(
        intensity: Numeric | Intensity,
        low: Numeric,
        high: Numeric,
        max_events: int | None = None,
        *,
        bound: Numeric = None,
    ) -> "BoxPoissonProcess":
        """The process on the box from `low` to `high`, where `intensity` takes one point.

        A value has shape ``(max_events, d)``, with rows of inf as padding, in any order. The
        integral uses 128² nodes in two dimensions, 32³ in three, and 2^15 Sobol points beyond.

        >>> round(float(nl.PoissonProcess.on_box(3.0, [0, 0], [1, 2]).log_prob([[0.5, 0.5]])), 3)
        -4.901
        """
        return BoxPoissonProcess(intensity, low, high, max_events, bound)

    def _at(self, elapsed: Array) -> Array:
        rate = as_float(self.rate)[..., None] + jnp.zeros_like(elapsed)
        if self._function is None:
            return rate
        t = as_float(self.start)[..., None] + elapsed
        return rate * jax.vmap(self._function)(t.reshape(-1)).reshape(t.shape)

    def _intensity(self, t: Array, times: Array) -> Array:
        return self._at(t)

    def _integral(self, start: Array, end: Array) -> Array:
        nodes, weights = (
            as_float(part).reshape((-1,) + (1,) * end.ndim) for part in unit_legendre(8)
        )
        return (end - start) * (weights * self._at(start + (end - start) * nodes)).sum(0)

    def _log_intensities_and_increments(self, times: Array) -> tuple[Array, Array]:
        if self._function is None:
            increments = self._at(times) * jnp.diff(times, prepend=0.0)
        else:
            width = as_float(self.length)[..., None] / PANELS
            edges = jnp.broadcast_to(width * np.arange(PANELS + 1), (*self.batch_shape, PANELS + 1))
            panels = self._integral(edges[..., :-1], edges[..., 1:])
            before = jnp.broadcast_to(jnp.cumsum(panels, -1) - panels, (*times.shape[:-1], PANELS))
            panel = jnp.minimum(times / width, PANELS - 1).astype(jnp.int32)
            increments = jnp.diff(
                jnp.take_along_axis(before, panel, -1) + self._integral(panel * width, times),
                prepend=0.0,
            )
        rate = self._at(times)
        return jnp.where(rate > 0, jnp.log(jnp.where(rate > 0, rate, 1.0)), -jnp.inf), increments

    def _draw(
        self, key: Array, shape: Shape, past: Array | None, now: Array
    ) -> tuple[Array, Array]:
        def path(key: Array, rate: Array, start: Array, now: Array, length: Array) -> Events:
            def function(elapsed: Array) -> Array:
                return rate if self._function is None else rate * self._function(start + elapsed[0])

            return _thin_box(
                key, function, self.bound, now[None], length[None], self.max_events, paths
            )

        members = jnp.broadcast_shapes(self.batch_shape, jnp.shape(self.length))
        paths = shape[: len(shape) - len(members)]
        parameters = [
            jnp.broadcast_to(as_float(x), shape[len(paths) :]).reshape(-1)
            for x in (self.rate, self.start, now, self.length)
        ]
        flagged = jax.vmap(lambda *args: path(*args)[:4], out_axes=len(paths))(
            split(key, len(parameters[0])), *parameters
        )
        sound(flagged[3], UNBOUNDED)
        return flagged[0].reshape(*shape, -1), flagged[2].reshape(shape)


class BoxPoissonProcess(Law):
    """What :meth:`PoissonProcess.on_box` returns."""

    pytree_data_fields = ("rate", "low", "high", "bound")
    pytree_aux_fields = ("_function", "max_events")

    def __init__(
        self, intensity: Any, low: Numeric, high: Numeric, max_events: int | None, bound: Numeric
    ) -> None:
        self._function = intensity if callable(intensity) else None
        self.rate = 1.0 if callable(intensity) else parameter("intensity", intensity, closed=True)
        if jnp.ndim(self.rate):
            raise ValueError(
                f"intensity has shape {jnp.shape(self.rate)}: give one number or a function."
            )
        self.low, self.high = box(low, high)
        self.max_events = max_events
        self.bound = None if bound is None else parameter("bound", bound)
        require_resolution(self.low, self.high, 1)
        super().__init__((), (buffer_size(max_events), len(self.low)))

    @property
    def support(self) -> PatternSupport:
        return PatternSupport(self)

    def is_valid(self, value: Numeric) -> Array:
        return points_in_box(value, self.low, self.high)[2]

    def intensity(self, points: Numeric) -> Array:
        """λ at points shaped (..., d)."""
        function = self._function or (lambda _: jnp.ones(()))
        return self.rate * jnp.vectorize(function, signature="(d)->()")(as_float(points))

    def log_prob(self, value: Numeric) -> Array:
        points, present, valid = points_in_box(value, self.low, self.high)
        nodes, weights = _unit_cube_rule(len(self.low))
        integral = (
            jnp.prod(self.high - self.low)
            * (weights * self.intensity(self.low + (self.high - self.low) * nodes)).sum()
        )
        return jnp.where(
            valid,
            jnp.log(jnp.where(present, self.intensity(points), 1.0)).sum(-1) - integral,
            -jnp.inf,
        )

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        size = require_buffer(self.max_events)
        events = _thin_box(
            key,
            self.intensity,
            self.bound,
            as_float(self.low),
            as_float(self.high),
            size,
            tuple(sample_shape),
        )
        sound(events.overflow, FULL.format(size))
        sound(events.bound_failed, UNBOUNDED)
        first = events.times[..., None]
        return jnp.where(
            jnp.isfinite(first), jnp.concatenate([first, events.marks], axis=-1), first
        )
