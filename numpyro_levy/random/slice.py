"""Slice sampling of many independent coordinates at once (Neal 2003)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import Numeric, select
from numpyro_levy._native import stored
from numpyro_levy.random.bits import fold_in, open_uniform

MAX_SHRINKS = 100


def _slice(
    key: Array,
    log_density: Callable[[Array], Array],
    x: Array,
    width: Numeric,
    known: Array | None = None,
    is_known: Numeric = False,
) -> tuple[Array, Array]:
    """The new x and its log density. If the old one's is known, an evaluation is saved."""

    def around(uniforms: Array, log_x: Array) -> tuple[Array, Array, Array]:
        low = x - width * uniforms[0]
        return jnp.nan_to_num(log_x, nan=-jnp.inf) + jnp.log(uniforms[1]), low, low + width

    # The first pass evaluates x itself, so the compiler sees the density only once.
    def shrink(state: tuple) -> tuple:
        value, log_value, (level, low, high), waiting, tries = state
        first = tries == 0
        uniforms = open_uniform(key, (2, *x.shape), tries)
        candidate = jnp.where(first, x, low + (high - low) * uniforms[0])
        found = stored(log_density(candidate))
        accepted = waiting & ~first & (found >= level)
        is_left = candidate < x
        shrunk = level, jnp.where(is_left, candidate, low), jnp.where(is_left, high, candidate)
        return (
            *select(accepted | first, (candidate, found), (value, log_value)),
            select(first, around(uniforms, found), shrunk),
            waiting & ~accepted,
            tries + 1,
        )

    bounds = (x, x, x) if known is None else around(open_uniform(key, (2, *x.shape)), known)
    start = (x, x if known is None else known, bounds, jnp.ones(x.shape, bool), jnp.int32(is_known))
    return lax.while_loop(lambda s: s[3].any() & (s[4] < MAX_SHRINKS), shrink, start)[:2]


def slice_step(
    key: Array, log_density: Callable[[Array], Array], x: Array, width: Numeric
) -> Array:
    """One Markov step for each element of x, where `log_density` acts element by element.

    An interval of the given width is placed at random around x and shrunk. A generous width
    costs only its logarithm in extra evaluations, so nothing needs tuning.
    """
    return _slice(key, log_density, x, width)[0]


def sweep_coordinates(
    key: Array, log_density: Callable[[Array], Array], x: Array, width: Numeric
) -> Array:
    """Slice each coordinate of the last axis in turn. `log_density` reduces that axis."""
    widths = jnp.broadcast_to(width, x.shape)

    def update(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, known = state

        def along(value: Array) -> Array:
            return log_density(x.at[..., index].set(value))

        moved, known = _slice(
            fold_in(key, index), along, x[..., index], widths[..., index], known, index > 0
        )
        return x.at[..., index].set(moved), known

    return lax.fori_loop(0, x.shape[-1], update, (x, jnp.zeros(x.shape[:-1])))[0]
