"""Point patterns in buffers padded with inf: their checks and their sizes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_levy._arrays import Numeric, array_module, as_array
from numpyro_levy._checks import bounds, count, parameter, require


def buffer_size(max_events: int | None) -> int:
    """Without `max_events` the event shape is 1, which broadcasts against data of any length."""
    return 1 if max_events is None else count("max_events", max_events, 0)


def require_buffer(max_events: int | None) -> int:
    if not max_events:
        raise ValueError(
            f"max_events = {max_events}: drawing needs a buffer, so give a number above the "
            "likely count."
        )
    return max_events


def box(low: Numeric, high: Numeric) -> tuple[Any, Any]:
    """The corners of a bounded box, as vectors."""
    low, high = bounds(parameter("low", low, low=-np.inf), parameter("high", high, low=-np.inf))
    xp = array_module(low, high)
    low, high = xp.broadcast_arrays(xp.atleast_1d(low), xp.atleast_1d(high))
    if low.ndim > 1:
        raise ValueError(f"low and high have shape {low.shape}: give the two corners of one box.")
    return low, high


def points_in_box(value: Numeric, low: Numeric, high: Numeric) -> tuple[Array, Array, Array]:
    """Points shaped (..., n, d) with a stand-in for the padding, which are present, and validity."""
    value = as_array(value)
    if value.ndim < 2 or value.shape[-1] != len(low):
        raise ValueError(
            f"The points have shape {value.shape}: give one row of {len(low)} coordinates for each."
        )
    xp = array_module(value, low, high)
    value, low, high = map(xp.asarray, (value, low, high))
    present = ~(value == np.inf).all(-1)
    narrow = (
        jnp.result_type(float) if value.dtype != np.float32 else np.float32
    )  # an edge rounds as the points do
    inside = (
        (value.astype(narrow) >= low.astype(narrow)) & (value.astype(narrow) <= high.astype(narrow))
    ) | ~xp.asarray(present)[..., None]
    require(
        inside,
        "points",
        value,
        f"it lies outside the window from {low} to {high}. Remove it, or widen the window.",
    )
    return (
        jnp.where(present[..., None], value, low),
        jnp.asarray(present),
        jnp.asarray(inside.all((-2, -1))),
    )


class PatternSupport(constraints.Constraint):
    """What a point process's `is_valid` accepts."""

    def __init__(self, law: Any) -> None:
        self.law = law

    @property
    def event_dim(self) -> int:
        return self.law.event_dim

    def __call__(self, value: Numeric) -> Array:
        try:
            return self.law.is_valid(value)
        except ValueError:  # concrete data are refused with a message, traced ones with a flag
            return jax.jit(type(self.law).is_valid)(self.law, value)

    def __repr__(self) -> str:
        return "points_in_window"

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full(jnp.shape(prototype), jnp.inf)

    def tree_flatten(self) -> tuple:
        return (self.law,), (("law",), {})
