"""Slice sampling of many independent coordinates at once (Neal 2003)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.random import fold_in

from numpyro_levy._arrays import Numeric
from numpyro_levy.random.bits import open_uniform

MAX_SHRINKS = 100


def slice_step(
    key: Array, log_density: Callable[[Array], Array], x: Array, width: Numeric
) -> Array:
    """One Markov step for each element of x, where `log_density` acts element by element.

    An interval of the given width is placed at random around x and shrunk. A generous width
    costs only its logarithm in extra evaluations, so nothing needs tuning.
    """

    # The first pass evaluates x itself, so the compiler sees the density only once.
    def shrink(state: tuple) -> tuple:
        value, level, low, high, waiting, tries = state
        first = tries == 0
        place, height = open_uniform(key, (2, *x.shape), tries)
        candidate = jnp.where(first, x, low + (high - low) * place)
        found = log_density(candidate)
        level = jnp.where(first, jnp.nan_to_num(found, nan=-jnp.inf) + jnp.log(height), level)
        accepted = waiting & ~first & (found >= level)
        low = jnp.where(first, x - width * place, jnp.where(candidate < x, candidate, low))
        high = jnp.where(first, low + width, jnp.where(candidate < x, high, candidate))
        return (
            jnp.where(accepted, candidate, value),
            level,
            low,
            high,
            waiting & ~accepted,
            tries + 1,
        )

    start = (x, x, x, x, jnp.ones(x.shape, bool), 0)
    return lax.while_loop(lambda state: state[4].any() & (state[5] < MAX_SHRINKS), shrink, start)[0]


def sweep_coordinates(
    key: Array, log_density: Callable[[Array], Array], x: Array, width: Numeric
) -> Array:
    """Slice each coordinate of the last axis in turn. `log_density` reduces that axis."""
    widths = jnp.broadcast_to(width, x.shape[-1:])

    def update(index: Array, x: Array) -> Array:
        def along(value: Array) -> Array:
            return log_density(x.at[..., index].set(value))

        moved = slice_step(fold_in(key, index), along, x[..., index], widths[index])
        return x.at[..., index].set(moved)

    return lax.fori_loop(0, x.shape[-1], update, x)
