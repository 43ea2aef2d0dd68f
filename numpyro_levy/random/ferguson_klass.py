"""The largest jumps, by inverting the tail at the arrival times of a Poisson process."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import Shape
from numpyro_levy.measures import LevyMeasure
from numpyro_levy.random.bits import open_uniform
from numpyro_levy.special.interpolation import evaluate_in_bulk


def per_jump(method: Callable[[Array], Array], values: Array, batch_shape: Shape) -> Array:
    """Apply a measure's method to values whose last axis runs over jumps, not over its batch."""
    if not batch_shape:
        return method(values)
    shape = jnp.broadcast_shapes(values.shape[:-1], batch_shape) + values.shape[-1:]
    return jnp.moveaxis(method(jnp.moveaxis(jnp.broadcast_to(values, shape), -1, 0)), 0, -1)


def arrival_times(key: Array, shape: Shape) -> Array:
    """A unit-rate Poisson process along the last axis."""
    return jnp.cumsum(-jnp.log(open_uniform(key, shape)), axis=-1)


def log_jumps_at(levy: LevyMeasure, arrivals: Array) -> Array:
    """Decreasing log jumps for increasing arrival times along the last axis."""
    if levy.batch_shape:
        log_jumps = per_jump(levy.log_inverse_tail, arrivals, levy.batch_shape)
    else:
        log_jumps = evaluate_in_bulk(lambda x: levy.log_inverse_tail(jnp.exp(x)), jnp.log(arrivals))
    return _keep_order(jnp.minimum(log_jumps, jnp.log(levy.upper_bound)[..., None]))


@jax.custom_jvp
def _keep_order(values: Array) -> Array:
    """Rounding can swap two jumps that agree in nearly all their digits."""
    return lax.cummin(values, axis=values.ndim - 1)


_keep_order.defjvp(lambda primals, tangents: (_keep_order(*primals), tangents[0]))


@functools.partial(jax.jit, static_argnums=(2, 3))
def log_largest_jumps(key: Array, levy: LevyMeasure, num_jumps: int, shape: Shape = ()) -> Array:
    """Logs of the largest jumps, of shape ``shape + levy.batch_shape + (num_jumps,)``."""
    return log_jumps_at(levy, arrival_times(key, (*shape, *levy.batch_shape, num_jumps)))


@jax.jit
def count_below(key: Array, levy: LevyMeasure, log_cutoff: Array) -> Array:
    """The number of a finite measure's jumps below a cutoff, which is Poisson."""
    levy, log_cutoff = jax.lax.stop_gradient((levy, log_cutoff))
    mean = jnp.where(log_cutoff > -jnp.inf, levy.tail(0.0) - jnp.exp(levy.log_tail(log_cutoff)), 0)
    return jax.random.poisson(key, jnp.maximum(mean, 0), dtype=jnp.int32)
