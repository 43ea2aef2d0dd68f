"""What all point processes on an interval share."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_levy._arrays import (
    Numeric,
    Shape,
    array_module,
    as_array,
    as_column,
    as_float,
)
from numpyro_levy._checks import require, sound
from numpyro_levy.distributions.law import Law
from numpyro_levy.distributions.point_processes.patterns import (
    PatternSupport,
    buffer_size,
    require_buffer,
)
from numpyro_levy.random.ogata import FULL, require_resolution, window


def _padded(times: Numeric) -> Any:
    """One sequence, or several. A list of sequences of different lengths is padded with inf."""
    is_nested = isinstance(times, list | tuple) or getattr(times, "dtype", None) == np.dtype(object)
    if not (
        is_nested
        and hasattr(times, "__len__")
        and getattr(times, "ndim", 1)
        and len(times)
        and all(np.iterable(x) and not isinstance(x, str) for x in times)
    ):
        return as_column(times)
    rows = [_padded(row) for row in times]
    xp = array_module(rows)
    width = max(row.shape[-1] for row in rows)
    ends = [[(0, 0)] * (row.ndim - 1) + [(0, width - row.shape[-1])] for row in rows]
    return xp.stack(
        [
            xp.pad(1.0 * row, end, constant_values=np.inf)
            for row, end in zip(rows, ends, strict=True)
        ]
    )


class TemporalProcess(Law):
    """A value is the sorted event times, padded with inf. Inside, time runs from the window's start."""

    pytree_data_fields: tuple[str, ...] = ("start", "length")
    pytree_aux_fields: tuple[str, ...] = ("max_events",)
    max_events: Any

    def _open(
        self,
        start: Numeric,
        end: Numeric,
        max_events: int | None,
        shapes: list[Shape],
        validate_args: bool | None,
    ) -> None:
        self.start, end = window(start, end)
        self.length = end - self.start
        self.max_events = max_events
        batch_shape = jnp.broadcast_shapes(jnp.shape(self.length), *shapes)
        super().__init__(batch_shape, (buffer_size(max_events),), validate_args=validate_args)

    @property
    def end(self) -> Any:
        return self.start + self.length

    @property
    def support(self) -> PatternSupport:
        return PatternSupport(self)

    def _log_intensities_and_increments(self, times: Array) -> tuple[Array, Array]:
        """At each of the times, the log intensity and its integral since the time before."""
        raise NotImplementedError

    def _intensity(self, t: Array, times: Array) -> Array:
        """For a vector of times t, given events padded with inf."""
        raise NotImplementedError

    def _draw(
        self, key: Array, shape: Shape, past: Array | None, now: Array
    ) -> tuple[Array, Array]:
        """The events after `now` given those before, if it is a forecast, and which paths overflowed."""
        raise NotImplementedError

    def _elapsed(self, value: Numeric) -> tuple[Array, Array]:
        """The times since the start, and whether they are valid. Concrete ones must be."""
        value = _padded(value)
        if value.ndim == 0 or value.dtype.kind not in "iuf":
            raise ValueError(
                f"times has shape {value.shape} and type {value.dtype}: give a vector of numbers."
            )
        xp = array_module(value, self.start, self.length)
        value = xp.asarray(value)
        start = xp.asarray(self.start)[..., None]
        end = xp.asarray(self.end)[..., None]
        # On the host, double precision data lose their offset before they are rounded.
        if xp is jnp or value.dtype == np.float32:
            require_resolution(self.start, self.end, value.shape[-1])
        slack = (
            2
            * np.finfo(value.dtype if value.dtype.kind == "f" else float).eps
            * xp.maximum(abs(start), abs(end))
        )
        inside = ((value >= start - slack) & (value <= end + slack)) | (value == np.inf)
        require(
            inside,
            "times",
            value,
            f"it lies outside the window from {self.start} to {self.end}. Remove it, or widen the "
            "window.",
        )
        ordered = value >= xp.concatenate([value[..., :1], value[..., :-1]], axis=-1)
        require(
            ordered,
            "times",
            value,
            "it is earlier than the one before. Sort the times, with the padding last.",
        )
        elapsed = xp.where(value == np.inf, np.inf, xp.clip(value - start, 0, end - start))
        return as_float(elapsed), jnp.asarray((inside & ordered).all(-1))

    def is_valid(self, value: Numeric) -> Array:
        return self._elapsed(value)[1]

    def _terms(self, value: Numeric) -> tuple[Array, Array, Array, Array]:
        elapsed, valid = self._elapsed(value)
        shape = jnp.broadcast_shapes(elapsed.shape[:-1], self.batch_shape)
        padded = jnp.concatenate(
            [jnp.broadcast_to(elapsed, shape + elapsed.shape[-1:]), jnp.full((*shape, 1), jnp.inf)],
            -1,
        )
        present = jnp.isfinite(padded)
        return (
            *self._log_intensities_and_increments(
                jnp.where(present, padded, as_float(self.length)[..., None])
            ),
            present,
            valid,
        )

    def log_prob(self, value: Numeric) -> Array:
        """Σ log λ(t_i) - ∫ λ over the window, for one sequence, a padded array or a ragged list."""
        log_intensities, increments, present, valid = self._terms(value)
        return jnp.where(
            valid, (jnp.where(present, log_intensities, 0.0) - increments).sum(-1), -jnp.inf
        )

    def residuals(self, value: Numeric) -> Array:
        """∫ λ between successive events, with NaN for the padding.

        Under the model these are unit exponentials, but for the window's cut (Ogata 1988).
        """
        _, increments, present, _ = self._terms(value)
        return jnp.where(present, increments, jnp.nan)[..., :-1]

    def intensity(self, t: Numeric, history: Numeric = ()) -> Array:
        """λ at a vector of times t, given the events before each: shape ``batch + (len(t),)``."""
        elapsed = as_float(as_array(t).reshape(-1) - as_array(self.start)[..., None])
        return self._intensity(elapsed, self._elapsed(history)[0])

    def _finish(self, elapsed: Array, overflow: Array) -> Array:
        sound(overflow, FULL.format(self.max_events))
        times = jnp.minimum(
            as_float(self.start)[..., None] + elapsed, as_float(self.end)[..., None]
        )
        return jnp.where(
            overflow[..., None], jnp.nan, jnp.where(elapsed == jnp.inf, jnp.inf, times)
        )

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        require_resolution(self.start, self.end, require_buffer(self.max_events))
        return self._finish(
            *self._draw(key, (*sample_shape, *self.batch_shape), None, jnp.zeros(()))
        )

    def forecast(
        self,
        key: Array,
        history: Numeric,
        until: Numeric,
        sample_shape: Shape = (),
        max_events: int | None = None,
    ) -> Array:
        """Events from the window's end to `until`, given the events `history` of the window."""
        past = self._elapsed(history)[0]
        later = copy.copy(self)
        later.length = window(self.end, until)[1] - self.start
        later.max_events = require_buffer(max_events or self.max_events)
        require_resolution(later.start, later.end, later.max_events)
        shape = (
            *sample_shape,
            *jnp.broadcast_shapes(self.batch_shape, past.shape[:-1], jnp.shape(until)),
        )
        return later._finish(*later._draw(key, shape, past, as_float(self.length)))
