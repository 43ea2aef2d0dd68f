"""The generalised Dickman function: the probability that a Dirichlet process has no large weight."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_levy.special.elementary import log1mexp, log_exprel
from numpyro_levy.special.quadrature import LOG_ZERO

# The grid on each unit interval. It is densest at the ends, where the function is least smooth.
OFFSETS = (1 - np.cos(np.linspace(0, np.pi, 513))) / 2


def _log_panels(logs: Array) -> Array:
    """The integral over each panel, exact for an exponential. A panel from or to 0 is a triangle."""
    left = logs[:-1]
    right = logs[1:]
    has_zero = jnp.minimum(left, right) < LOG_ZERO / 2
    curved = left + log_exprel(jnp.where(has_zero, 0.0, right - left))
    return jnp.where(has_zero, jnp.maximum(left, right) - np.log(2), curved) + np.log(
        np.diff(OFFSETS)
    )


def log_dickman(concentration: Array, t: Array, num_intervals: int) -> Array:
    """log P(largest weight < 1 / t) for one concentration θ, and NaN past `num_intervals` + 1.

    h(t) = t^(θ - 1) P solves t h(t) = θ ∫ h over (t - 1, t) (Watterson 1976). Each unit interval
    follows from the one before through integrals of positive terms, so nothing cancels.
    """
    theta = concentration

    def advance(log_tail: Array, start: Array) -> tuple[Array, Array]:
        # The tail is the integral of h from t - 1 up to the interval's start.
        log_t = jnp.log(start + OFFSETS)
        panels = _log_panels(log_tail - (theta + 1) * log_t)
        log_head = jnp.log(theta) + theta * log_t + jnp.append(LOG_ZERO, lax.cumlogsumexp(panels))
        log_h = jnp.log(theta) - log_t + jnp.logaddexp(log_tail, log_head)
        next_tail = jnp.append(lax.cumlogsumexp(_log_panels(log_h), reverse=True), LOG_ZERO)
        return next_tail, log_h - (theta - 1) * log_t

    inner = log1mexp(theta * np.log(OFFSETS[1:-1]))
    first = jnp.concatenate([jnp.zeros(1), inner, jnp.full(1, LOG_ZERO)]) - jnp.log(theta)
    table = lax.scan(advance, first, jnp.arange(1.0, num_intervals + 1))[1]

    def look_up(t: Array) -> Array:
        index = jnp.clip(jnp.floor(t), 1, num_intervals)
        return jnp.interp(t - index, OFFSETS, table[index.astype(jnp.int32) - 1])

    found = jnp.where(t <= 1, 0.0, jax.vmap(look_up)(t.reshape(-1)).reshape(t.shape))
    return jnp.where(t > num_intervals + 1, jnp.nan, found)
