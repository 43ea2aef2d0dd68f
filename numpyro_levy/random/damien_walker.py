"""Markov steps for truncated distributions, by one auxiliary variable (Damien and Walker 2001).

Each step is reversible for its distribution, and moves a point of the region to another one. They are not
independent draws: the truncated distributions' `sample` gives those.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_levy._arrays import HIGHEST, Numeric, as_float, float_info
from numpyro_levy._checks import bounds, covariance, parameter, require
from numpyro_levy.random.bits import fold_in, open_uniform, split
from numpyro_levy.random.rejection import truncated_exponential_quantile, until_accepted
from numpyro_levy.special.elementary import log_ratio
from numpyro_levy.special.matrices import invert_positive

OUTSIDE = "a Markov step must start inside the region."


def _start(x: Numeric, low: Numeric, high: Numeric) -> tuple[Array, Array, Array]:
    x, low, high = map(as_float, (x, *bounds(low, high)))
    require((x >= low) & (x <= high), "x", x, OUTSIDE)
    return x, low, high


def _power_law(share: Array, power: Numeric, low: Array, high: Array) -> Array:
    """A quantile of the density proportional to x^(power - 1) on [low, high]."""
    depth = truncated_exponential_quantile(share, as_float(power), -log_ratio(low, high))
    return jnp.clip(high * jnp.exp(-depth), jnp.maximum(low, float_info().tiny), high)


def damien_walker_gamma(
    key: Array,
    x: Numeric,
    concentration: Numeric,
    rate: Numeric = 1.0,
    low: Numeric = 0.0,
    high: Numeric = jnp.inf,
) -> Array:
    """One step for a truncated gamma distribution: Y ~ Uniform(0, e^(-rate x)), and then x given Y.

    The arguments broadcast against x. Reference: Damien and Walker (2001), Sampling truncated
    normal, beta, and gamma densities.

    >>> bool(1 <= nl.random.damien_walker_gamma(jax.random.key(0), 2.0, 0.57, low=1.0, high=3.0) <= 3)
    True
    """
    x, low, high = _start(x, low, high)
    height, share = open_uniform(key, (2, *x.shape))
    reach = x - jnp.log(height) / parameter("rate", rate)
    return _power_law(
        share, parameter("concentration", concentration), low, jnp.minimum(high, reach)
    )


def damien_walker_beta(
    key: Array,
    x: Numeric,
    concentration1: Numeric,
    concentration0: Numeric,
    low: Numeric = 0.0,
    high: Numeric = 1.0,
) -> Array:
    """One step for a truncated beta distribution: Y ~ Uniform(0, (1 - x)^(concentration0 - 1)), and then x.

    The arguments broadcast against x. Reference: Damien and Walker (2001).

    >>> bool(nl.random.damien_walker_beta(jax.random.key(0), 0.3, 0.2, 0.2, high=0.5) <= 0.5)
    True
    """
    x, low, high = _start(x, low, high)
    height, share = open_uniform(key, (2, *x.shape))
    power = as_float(parameter("concentration0", concentration0)) - 1
    edge = -jnp.expm1(jnp.log1p(-x) + jnp.log(height) / power)
    low = jnp.where(power < 0, jnp.maximum(low, edge), low)
    high = jnp.where(power > 0, jnp.minimum(high, edge), high)
    return jnp.minimum(
        _power_law(share, parameter("concentration1", concentration1), low, high),
        1 - float_info().epsneg,
    )


def damien_walker_normal(
    key: Array,
    x: Numeric,
    loc: Numeric,
    covariance_matrix: Numeric,
    low: Numeric = -jnp.inf,
    high: Numeric = jnp.inf,
    region: Callable[[Array], Array] | None = None,
) -> Array:
    """One step for a normal vector x on a box, and inside a convex `region` if one is given.

    The auxiliary variable cuts out an ellipsoid, and each coordinate in random order is then
    uniform on its chord. `region(x)` says whether a point belongs. Use `vmap` for batches.
    Reference: Damien and Walker (2001).

    >>> x = nl.random.damien_walker_normal(
    ...     jax.random.key(0), jnp.zeros(2), jnp.zeros(2), jnp.eye(2), region=lambda x: x @ x < 1)
    >>> bool(x @ x < 1)
    True
    """
    x, low, high = _start(x, low, high)
    loc = as_float(loc)
    precision = invert_positive(as_float(covariance("covariance_matrix", covariance_matrix, x)))
    low, high = jnp.broadcast_to(low, x.shape), jnp.broadcast_to(high, x.shape)
    if region is not None:
        require(region(x), "x", x, OUTSIDE)
    level_key, order_key, move_key = split(key, 3)

    def move(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        x, slack = state  # the slack is Y less the quadratic form at x
        offset = jnp.dot(precision[i], x - loc, precision=HIGHEST) / precision[i, i]
        radius = jnp.sqrt(offset**2 + slack / precision[i, i])
        first = jnp.maximum(low[i], x[i] - offset - radius)
        last = jnp.minimum(high[i], x[i] - offset + radius)

        def propose(share: Array) -> tuple[Array, Array]:
            value = first + (last - first) * share
            return value, jnp.array(False) if region is None else ~jnp.asarray(
                region(x.at[i].set(value))
            )

        # Staying put after many misses is reversible too: the probability of that is the same all
        # along the chord.
        value = until_accepted(fold_in(move_key, i), propose, ())
        step = jnp.where(jnp.isnan(value) & ~jnp.isnan(radius), x[i], value) - x[i]
        slack = jnp.maximum(slack - precision[i, i] * step * (step + 2 * offset), 0.0)
        return (x.at[i].set(jnp.where(step == 0, x[i], value)), slack), None

    start = (x, -2 * jnp.log(open_uniform(level_key, ())))
    return lax.scan(move, start, jax.random.permutation(order_key, len(x)))[0][0]
